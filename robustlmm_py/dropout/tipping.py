"""A coefficient and its test over a grid of shifts in the imputed values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..display.frames import ResultTable, ShownAsTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TippingPoint(ShownAsTable):
    """How a conclusion depends on the imputed values. `Imputations.tipping_point` makes it.

    Attributes
    ----------
    table : ResultTable
        The columns of a pooled table, by the shift in each arm.
    shifts : list of float
        For one arm, where the p-value crosses alpha, by interpolation.
    """

    def __init__(self, table: pd.DataFrame, term: str, alpha: float, notes: Sequence[str]) -> None:
        self._term = term
        self._alpha = alpha
        self.shifts: list[float] = []
        is_significant = table["pvalue"] < alpha
        finding = f"At the {100 * alpha:g}% level, {is_significant.sum()} of these {len(table)} are significant."
        if table.index.nlevels == 1:
            table = table.set_axis(table.index.get_level_values(0))
            self.shifts = _crossings(table, alpha)
        if self.shifts:
            places = " and ".join(f"{shift:.3g}" for shift in self.shifts)
            finding = f"At the {100 * alpha:g}% level, the conclusion changes at a shift of about {places}."
        self.table = ResultTable.of(table, f"{term}, with the imputed values shifted", [finding, *notes])

    def _shown_table(self) -> ResultTable:
        return self.table

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the estimate and its interval against the shift; or for two arms, a map of the p-value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> shifts = {"therapy": {"drug": [0, 4, 8]}}
        >>> figure = fit.impute(n=5).tipping_point("change ~ therapy", "therapy", shifts, "visit == 7").plot()
        """
        from ..plots.dropout import tipping_curve, tipping_map

        if self.table.index.nlevels == 1:
            return tipping_curve(self.table, self._term, self.shifts, ax)
        return tipping_map(self.table, self._term, self._alpha, ax)


def _crossings(table: pd.DataFrame, alpha: float) -> list[float]:
    """The signed normal score of the p-value is nearly linear in the shift."""
    shifts = table.index.to_numpy(dtype=float)
    scores = -np.sign(table["estimate"].to_numpy()) * ndtri(np.maximum(table["pvalue"].to_numpy(), 1e-300) / 2)
    found = []
    for side in (1, -1):
        excess = side * scores + ndtri(alpha / 2)
        for place in np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0)):
            share = excess[place] / (excess[place] - excess[place + 1])
            found.append(float(shifts[place] + share * (shifts[place + 1] - shifts[place])))
    return sorted(found)
