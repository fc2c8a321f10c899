"""The means behind `plot_effect`, and the data that lie under them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import NameOrNames
from ..observation.transformations import Unknown
from ..prediction.scales import Scale
from ..results.fit import Fit
from ..results.noise import stray_cells
from .grid_variables import GridVariables, listed
from .marginal_effects import what_is_shown
from .means import MarginalMeans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 50
# A number in `by` with more values than this is shown at these quantiles.
_FEW_LINES = 5
_QUANTILES = (0.1, 0.5, 0.9)


def plot_effect(fit: Fit, variable: str, by: NameOrNames | None, scale: str | None, ax: Axes | None) -> Figure:
    from ..plots.effect import effect_plot

    observation = fit.observation
    if scale is None:
        scale = "link" if isinstance(observation.transformation, Unknown) else "response"
    chosen = Scale(fit, scale)
    grid = GridVariables(fit.problem, [], None, None)
    name, *lines = map(grid.column_meant, [variable, *listed(by)])
    used = ~stray_cells(fit) | (not fit.record.robustness.n_leverage)
    at = {}
    for other in lines:
        column = grid.columns[other]
        if grid.is_covariate(other):
            at[other] = np.unique(column if column.nunique() <= _FEW_LINES else column.quantile(_QUANTILES, "nearest"))
    column = grid.columns[name][used]
    is_curve = grid.is_covariate(name) and column.nunique() > 2
    if is_curve:
        at[name] = column.min() + (column.max() - column.min()) * pd.Series(np.linspace(0, 1, _CURVE_POINTS))
    table = MarginalMeans(fit, name, lines, at, None, 0.05, "equal", chosen.name).table
    data = None
    if not chosen.by_category() and (observation.has_scale or not chosen.is_link):
        y = fit.problem.y if chosen.is_link else observation.observed(fit.problem.y)
        sides = getattr(observation, "sides", 0) * (
            1 if chosen.is_link or observation.transformation.is_increasing else -1
        )
        data = pd.DataFrame({"x": grid.columns[name], "y": y, "side": sides})
        if len(lines) == 1:
            data["line"] = grid.columns[lines[0]]
        data = data[used]
    return effect_plot(table, is_curve, data, what_is_shown(chosen).removeprefix("the "), ax)
