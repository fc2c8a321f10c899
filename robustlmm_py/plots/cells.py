"""What the figures of a fit's cells share: which are flagged, what runs along a group, and how points are drawn."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._arrays import Bools, Floats, Ints
from ..display.labels import figure_texts
from ..estimators.options import choice
from ..results.fit import Fit
from .style import BLUE, RED

_MOST_POINTS = 5000


class FlaggedCells(Protocol):
    """What the figures need of `fit.outliers()`."""

    level: float

    @property
    def all_cells(self) -> pd.DataFrame: ...

    @property
    def all_rows(self) -> pd.DataFrame: ...


def flagged_cells(cells: pd.DataFrame) -> Bools:
    return cells["marginal"].to_numpy() | cells["conditional"].to_numpy()


def abscissa(fit: Fit, name: str | None = None) -> tuple[Floats, str, list[str] | None]:
    """What runs along a group: a chosen column, time, the random slope, or the position. With labels if not numbers."""
    problem = fit.problem
    occasions = fit.problem.structure.occasions
    if name is None and occasions is not None and (labels := problem.time_labels) is not None:
        if labels.dtype.kind in "if":
            return labels.to_numpy(dtype=float)[occasions], problem.names.time, None
        return occasions.astype(float), problem.names.time, figure_texts(labels)
    columns = dict(zip(problem.names.fixed, problem.exog.T, strict=True))
    if problem.recipe is not None:
        for key, values in problem.recipe.table.items():
            if values.dtype.kind in "if":
                columns[key] = values.to_numpy(dtype=float)
    if name is not None:
        return columns[choice("x", name, columns)], name, None
    for title, values in zip(problem.names.block, problem.structure.loadings().T, strict=False):
        if len(np.unique(values)) > 2:
            return values, title, None
    position = pd.Series(problem.groups).groupby(problem.groups).cumcount().to_numpy()
    return position + 1.0, "position in group", None


def worst_first(fit: Fit, outliers: FlaggedCells) -> Ints:
    counts = np.bincount(fit.problem.groups, flagged_cells(outliers.all_cells))
    return np.lexsort((-(outliers.all_rows["distance"] / outliers.all_rows["size"]).to_numpy(), -counts))


def draw_points(ax: Axes, x: Floats, y: Floats, flagged: Bools, window: tuple[float, float]) -> None:
    """Flagged points in red. One wild value must not flatten the rest, so it is drawn at the window's edge."""
    step = math.ceil(len(x) / _MOST_POINTS)
    inside = y.clip(*window)
    crowded = len(x) > 300
    for rows, style in (
        (
            ~flagged & (y == inside),
            {"marker": "o", "color": "#333333", "linewidths": 0, "alpha": 0.35 if crowded else 0.8},
        ),
        (
            flagged & (y == inside),
            {"marker": "x", "color": RED, "linewidths": 0.6 if len(x) > 2000 else 1.2},
        ),
        (y > inside, {"marker": "^", "color": RED}),
        (y < inside, {"marker": "v", "color": RED}),
    ):
        chosen = np.flatnonzero(rows)
        chosen = chosen[:: step if len(chosen) > 1000 else 1]
        ax.scatter(x[chosen], inside[chosen], s=9 if crowded else 18, rasterized=crowded, **style)


def ring_censored(ax: Axes, x: Floats, y: Floats, is_censored: Bools) -> None:
    rows = np.flatnonzero(is_censored)[:: math.ceil(len(x) / _MOST_POINTS)]
    if rows.size:
        ax.scatter(x[rows], y[rows], s=45, facecolors="none", edgecolors=BLUE, linewidths=0.7, label="censored")
