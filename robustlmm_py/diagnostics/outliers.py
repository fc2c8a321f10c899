"""Cells, couples and rows (whole groups) that are far from the fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, erfc

from .._arrays import Bools, Floats, Ints
from ..design.couples import couples_of
from ..design.pairing import count_couples
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.composite.couple_distances import CoupleDistances
from ..prediction.effects import Effects
from ..prediction.scales import shown_responses, shown_values
from ..results.fit import Fit
from ..results.noise import rows_in_stray_levels, rows_set_aside, set_aside_in_words
from .level_distances import group_distances, level_tables


class Outliers(ShownAsTable):
    """What is far from the fit. `fit.outliers` makes it.

    A cell is one observation, a couple is two from one group, and a row is a whole group. A distance is a squared
    Mahalanobis distance. In large groups only the sampled couples are examined.

    Attributes
    ----------
    level : float
        The quantile beyond which a distance is flagged.
    """

    def __init__(self, fit: Fit, effects: Effects, level: float) -> None:
        self._fit = fit
        self._effects = effects
        self.level = level

    def _groups(self, codes: Ints) -> ArrayLike:
        return self._fit.problem.group_labels.to_flat_index()[codes].array

    def _times(self, rows: Ints, suffix: str = "") -> dict[str, ArrayLike]:
        occasions = self._fit.problem.structure.occasions
        labels = self._fit.problem.time_labels
        if occasions is None or labels is None:
            return {}
        return {f"time{suffix}": labels.to_flat_index()[occasions[rows]].array}

    @cached_property
    def all_cells(self) -> pd.DataFrame:
        """Every observation, by itself (`distance`) and given the rest of its group (`conditional_resid`)."""
        fit = self._fit
        problem = self._fit.problem
        given = self._effects.conditional
        distance = fit.design.to_user_order(
            fit.standardised**2 / fit.design_with_spreads.structure.row_variances(fit.scaled.gamma)
        )
        limit = chdtri(1, 1 - self.level)
        columns = {
            "group": self._groups(problem.groups),
            **self._times(np.arange(len(given))),
            "value": shown_responses(fit),
            "fitted": shown_values(fit, self._effects.fitted),
            "distance": distance,
            "pvalue": erfc(np.sqrt(distance / 2)),
            "conditional_resid": given,
            "conditional_pvalue": erfc(np.abs(given) / 2**0.5),
            "marginal": distance > limit,
            "conditional": given**2 > limit,
        }
        return pd.DataFrame(columns, index=problem.index)

    @cached_property
    def cells(self) -> ResultTable:
        """The observations that either test flags."""
        return ResultTable.of(self.all_cells[self._flagged], f"Cells flagged at level {self.level:g}")

    @cached_property
    def set_aside(self) -> ResultTable:
        """The rows that the fit set aside, alone or `with_level`. It is no test, and does not depend on `level`."""
        fit = self._fit
        columns = [name for name in ("group", "time", "value", "fitted") if name in self.all_cells]
        table = self.all_cells[columns].assign(
            weight=fit.record.robustness.weights, with_level=rows_in_stray_levels(fit)
        )
        return ResultTable.of(table[rows_set_aside(fit)], "Rows set aside")

    @cached_property
    def _far_couples(self) -> tuple[Ints, Ints, Floats]:
        fit = self._fit
        design = self._fit.design_with_spreads
        couples = couples_of(design, fit.options.max_partners, fit.options.seed)
        units = CoupleDistances(design.with_response(fit.standardised), couples)
        distance = units.distances(np.zeros(design.x.shape[1]), fit.scaled.gamma)[0]
        far = np.flatnonzero(distance > chdtri(2, 1 - self.level))
        first, second = np.sort(design.order[np.stack([couples.first[far], couples.second[far]])], axis=0)
        order = np.lexsort((second, first))
        return first[order], second[order], distance[far][order]

    @cached_property
    def couples(self) -> ResultTable:
        """Pairs of observations of one group; `first` and `second` are their row labels."""
        first, second, distance = self._far_couples
        problem = self._fit.problem
        labels = problem.index.to_flat_index()
        columns = {
            "group": self._groups(problem.groups[first]),
            "first": labels[first].array,
            "second": labels[second].array,
        }
        columns |= self._times(first, "_first") | self._times(second, "_second")
        table = pd.DataFrame(columns | {"distance": distance, "pvalue": np.exp(-distance / 2)})
        return ResultTable.of(table, f"Couples flagged at level {self.level:g}")

    def _group_distances(self) -> Floats:
        return group_distances(self._fit, self._effects)

    @cached_property
    def all_rows(self) -> pd.DataFrame:
        """Every group, or every level of the first crossed factor, in the order of the labels."""
        fit = self._fit
        distance = self._group_distances()
        size = np.bincount(fit.problem.groups)
        columns = {"group": self._groups(np.arange(len(size))), "size": size, "distance": distance}
        return pd.DataFrame(
            columns | {"pvalue": chdtrc(size, distance)},
            fit.problem.group_labels.set_names([None] * fit.problem.group_labels.nlevels),
        )

    @cached_property
    def rows(self) -> ResultTable:
        """Whole groups, which the paper calls rows."""
        flagged = self.all_rows["pvalue"].to_numpy() < 1 - self.level
        return ResultTable.of(self.all_rows[flagged], f"Groups flagged at level {self.level:g}")

    @cached_property
    def levels(self) -> ResultTable:
        """The levels of any grouping `factor` whose random effects are far out, or whose cells mostly do not fit."""
        table = level_tables(self._fit, self._effects, 1 - self.level)
        return ResultTable.of(table, f"Levels flagged at level {self.level:g}")

    @property
    def _flagged(self) -> Bools:
        return self.all_cells["marginal"].to_numpy() | self.all_cells["conditional"].to_numpy()

    def summary(self) -> ResultTable:
        """Count what is flagged.

        Returns
        -------
        ResultTable
            How many are `flagged`, of what `total`, and in how many `groups`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
        >>> int(fit.outliers().summary().loc["cells", "flagged"])
        3
        """
        fit = self._fit
        groups = self._fit.problem.groups
        found = {
            "cells": (groups[self._flagged], len(groups)),
            "cells, marginal": (groups[self.all_cells["marginal"].to_numpy()], len(groups)),
            "cells, conditional": (groups[self.all_cells["conditional"].to_numpy()], len(groups)),
        }
        if fit.observation.is_linear:
            found["couples"] = (groups[self._far_couples[0]], count_couples(fit.design, fit.options.max_partners))
        found["rows"] = (np.arange(len(self.rows)), len(self.all_rows))
        if fit.problem.crossed:
            for name, (_, labels) in fit.problem.groupings.items():
                found[f"levels of {name}"] = np.arange((self.levels["factor"] == name).sum()), len(labels)
        counts = []
        for groups_hit, total in found.values():
            counts.append((len(groups_hit), total, 100 * len(groups_hit) / max(total, 1), len(np.unique(groups_hit))))
        table = pd.DataFrame(counts, list(found), ["flagged", "total", "percent", "groups"])
        table = table.round(1).rename_axis(columns=f"level {self.level:g}")
        notes = [] if fit.method.is_classical else [f"These are tests. In the fit itself, {set_aside_in_words(fit)}"]
        return ResultTable.of(table, f"Outliers at level {self.level:g}", notes)

    def _shown_table(self) -> ResultTable:
        return self.summary()
