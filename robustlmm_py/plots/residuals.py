"""Residuals, normal quantile plots, weights and spreads. They stay readable from a few groups to thousands."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri, ndtri

from .._arrays import Floats
from ..display.labels import figure_text, figure_texts
from ..estimators.base import FactorNoise
from ..results.fit import Fit
from ..results.noise import spreads_by_grouping
from .cells import FlaggedCells, draw_points, flagged_cells, ring_censored
from .style import BLUE, GREY, RED

_MOST_LEVELS = 400
_MOST_LABELS = 60


def plot_diagnostics(fit: Fit, outliers: FlaggedCells, weights: Floats) -> Figure:
    """Residuals against fitted values, QQ plots of cells and of groups, the weights, and any spreads."""
    cells = outliers.all_cells
    groups = outliers.all_rows
    z = cells["conditional_resid"].to_numpy()
    flagged = flagged_cells(cells)
    limit = np.sqrt(chdtri(1, 1 - outliers.level))
    spreads = (
        spreads_by_grouping(fit)
        if fit.record.robustness.factor_noise and getattr(fit.observation, "has_spreads", True)
        else {}
    )
    figure = plt.figure(figsize=(6.2, 5.8 + 2.2 * len(spreads)), layout="constrained")
    grid = figure.add_gridspec(2 + len(spreads), 2, height_ratios=[2.9, 2.9] + [2.2] * len(spreads))
    spread, normal, whole, weight = (figure.add_subplot(grid[row, column]) for row in (0, 1) for column in (0, 1))
    for row, (name, values) in enumerate(spreads.items(), 2):
        _plot_spreads(figure.add_subplot(grid[row, :]), name, values, fit.record.robustness.factor_noise[name])
    fitted = cells["fitted"].to_numpy()
    low, high = np.quantile(fitted[~flagged] if not flagged.all() else fitted, [0, 1])
    draw_points(spread, fitted.clip(2 * low - high, 2 * high - low), z, flagged, (-12, 12))
    is_censored = ~np.broadcast_to(fit.observation.is_exact, len(z))
    ring_censored(spread, fitted.clip(2 * low - high, 2 * high - low), z.clip(-12, 12), is_censored)
    for height, style in ((0, "-"), (limit, ":"), (-limit, ":")):
        spread.axhline(height, color=BLUE, linewidth=1, linestyle=style)
    spread.set(
        title="Residuals (censored: ringed)" if is_censored.any() else "Residuals",
        xlabel=f"fitted {figure_text(fit.problem.names.response)}",
        ylabel="residual given the rest of the group",
    )
    # The cube root of a chi-square is nearly normal, whatever the group's size.
    size = groups["size"].to_numpy()
    roots = (np.cbrt(groups["distance"].to_numpy() / size) - 1 + 2 / (9 * size)) * np.sqrt(4.5 * size)
    for ax, values, far, title, label in (
        (normal, z, flagged, "QQ plot of cells", "standardised residual"),
        (
            whole,
            roots,
            groups["pvalue"].to_numpy() < 1 - outliers.level,
            "QQ plot of groups",
            "distance, as a normal score",
        ),
    ):
        order = np.argsort(values)
        draw_points(ax, ndtri((np.arange(len(values)) + 0.5) / len(values)), values[order], far[order], (-12, 12))
        ax.axline((0, 0), slope=1, color=BLUE, linewidth=1)
        ax.set(title=title, xlabel="normal quantile", ylabel=label)
    weight.hist(
        [weights[~flagged], weights[flagged]],
        np.linspace(0, 1, 21).tolist(),
        stacked=True,
        color=[GREY, RED],
        label=["not flagged", "flagged"],
    )
    weight.set(title="Robustness weights", xlabel="weight", ylabel="observations")
    weight.yaxis.set_major_locator(MaxNLocator(integer=True))
    weight.legend(frameon=False, loc="upper center")
    return figure


def _plot_spreads(ax: Axes, name: str, spreads: pd.Series, noise: FactorNoise) -> None:
    """The levels from quiet to noisy, each with the central 80% of its spread's posterior law."""
    order = np.argsort(spreads.to_numpy(), kind="stable")
    places = np.unique(np.linspace(0, len(order) - 1, min(len(order), _MOST_LEVELS)).astype(int))
    shown = order[places]
    values = spreads.to_numpy()[shown]
    if np.isfinite(noise.kappa):
        df = noise.kappa + noise.dof[shown]
        lower = values * np.sqrt(df / chdtri(df, 0.1))
        upper = values * np.sqrt(df / chdtri(df, 0.9))
        ax.vlines(places + 1, lower, upper, color="#c8c8c8", linewidth=1)
    ax.plot(places + 1, values, "o", color=BLUE, markersize=4 if len(shown) < 80 else 2)
    ax.axhline(1, color=GREY, linewidth=1, linestyle="--")
    ax.set_yscale("log")
    ticks = [tick for tick in (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 20, 50) if tick < 2 * values.max()]
    limits = (min(0.9 * ax.dataLim.ymin, 0.7), max(1.1 * ax.dataLim.ymax, 1.5))
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set(ylim=limits, title=f"Spreads by {figure_text(name)}, with 80% intervals", ylabel="SD over the typical one")
    if len(order) <= _MOST_LABELS:
        ax.set_xticks(places + 1, figure_texts(spreads.index[shown]), rotation=90, fontsize=9)
    ax.set_xlabel(f"{figure_text(name)}, from quiet to noisy")
