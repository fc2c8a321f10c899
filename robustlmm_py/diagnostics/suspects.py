"""The cells and levels that a robust fit distrusts. Only these may be blamed for its gap from REML."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._typing import Label
from ..prediction.effects import Effects
from ..reading.values import lookup
from ..results.fit import Fit
from ..results.noise import stray_cells
from .level_distances import level_tables

# In typical standard deviations, of a cell given the rest of its group: the two-sided 0.999 quantile.
_FAR = 3.29
_LEVEL_ALPHA = 0.001
# A level whose residuals are so many times as spread as the typical ones has under a quarter of the usual weight.
_NOISY = 2.0


@dataclass(frozen=True)
class Suspect:
    """One row, or one level of the grouping `factor`. `place` is the row's position, or the level's code."""

    factor: str | None
    place: int


class Suspects:
    """`cells` holds the distrusted rows' positions, and `levels` the codes of each grouping's distrusted levels."""

    def __init__(self, fit: Fit, effects: Effects) -> None:
        self._problem = fit.problem
        spreads = 1 if fit.precisions is None else np.maximum(fit.precisions**-0.5, 1)
        is_far = np.abs(effects.conditional) * spreads > _FAR
        if fit.method.reweights:
            is_far |= stray_cells(fit) & (np.abs(effects.conditional) > 2)
        self.cells: Ints = np.flatnonzero(is_far)
        self.levels: dict[str, Ints] = {}
        flagged = level_tables(fit, effects, _LEVEL_ALPHA)
        for name, (codes, labels) in fit.problem.all_groupings.items():
            if len(labels) < 2:
                continue
            is_stray = np.zeros(len(labels), dtype=bool)
            is_stray[lookup(labels, pd.Index(flagged.loc[flagged["factor"] == name, "level"]))] = True
            is_noisy = np.zeros(len(labels), dtype=bool)
            if fit.method.reweights:
                is_stray |= np.bincount(codes, stray_cells(fit)) == np.bincount(codes)
            if name in fit.record.robustness.factor_noise:
                is_stray |= fit.record.robustness.factor_noise[name].probabilities < 0.5
                is_noisy = fit.record.robustness.factor_noise[name].precisions < _NOISY**-2
            self.levels[name] = np.flatnonzero(is_stray | is_noisy)
        # What each row would lose, were it put where the robust fit expects it: by itself, or with its level.
        self.cell_errors: Floats = fit.problem.y - effects.fitted
        self.level_errors: Floats = fit.problem.y - fit.problem.mean(fit.record.beta)

    def rows_of(self, suspects: list[Suspect]) -> Bools:
        """(N,) in the user's order."""
        rows = np.zeros(len(self._problem.y), dtype=bool)
        for suspect in suspects:
            if suspect.factor is None:
                rows[suspect.place] = True
            else:
                rows |= self._problem.all_groupings[suspect.factor][0] == suspect.place
        return rows

    def label_of(self, suspect: Suspect) -> Label:
        labels = self._problem.index if suspect.factor is None else self._problem.all_groupings[suspect.factor][1]
        label: Label = labels[[suspect.place]].tolist()[0]
        return label
