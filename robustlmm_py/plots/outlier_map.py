"""A map of the residuals, with one line for each of the worst groups."""

from __future__ import annotations

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._arrays import Floats, Ints
from ..display.labels import figure_text, figure_texts
from ..estimators.options import whole_number
from ..exceptions import SizeLimitError
from ..results.fit import Fit
from .cells import FlaggedCells, abscissa, flagged_cells, worst_first
from .style import GREY

_MOST_COLUMNS = 60
_MOST_LINES = 1000


def _numbers(values: Floats) -> list[str]:
    """With as many digits as tell them apart."""
    for digits in range(4, 18):
        texts = [f"{value:.{digits}g}" if value % 1 else f"{value:.0f}" for value in values]
        if len(set(texts)) == len(texts):
            break
    return texts


def _map_columns(fit: Fit, outliers: FlaggedCells) -> tuple[Ints, list[str], str]:
    """Each row's column of the map, or -1; the columns' labels; and their title."""
    problem = fit.problem
    for name, (codes, levels) in problem.outer_groupings.items():
        if not np.array_equal(codes, problem.groups):
            shares = np.bincount(codes, flagged_cells(outliers.all_cells)) / np.bincount(codes)
            worst = np.argsort(-shares, kind="stable")[:_MOST_COLUMNS]
            places = np.full(len(levels), -1)
            places[worst] = np.arange(len(worst))
            return places[codes], figure_texts(levels[worst]), f"{name}, worst first"
    x, title, labels = abscissa(fit)
    distinct, column = np.unique(x, return_inverse=True)
    shown = distinct[:_MOST_COLUMNS]
    ticks = [labels[int(place)] for place in shown] if labels else _numbers(shown)
    if len(distinct) > _MOST_COLUMNS:
        count = int(np.clip(2 * np.median(np.bincount(problem.groups)), 8, _MOST_COLUMNS))
        edges = np.unique(np.quantile(x, np.arange(count) / count, method="lower"))
        column = np.searchsorted(edges, x, side="right") - 1
        title = f"{title} (binned)"
        ticks = [labels[int(v)] for v in edges] if labels else _numbers(edges)
    return column, ticks, title


def plot_outliers(fit: Fit, outliers: FlaggedCells, max_groups: int) -> Figure:
    """One square for each group and occasion, coloured by its worst residual, under each column's share flagged."""
    problem = fit.problem
    cells = outliers.all_cells
    column, ticks, title = _map_columns(fit, outliers)
    marginal = np.sign(problem.y - problem.mean(fit.record.beta)) * np.sqrt(cells["distance"].to_numpy())
    given = cells["conditional_resid"].to_numpy()
    z = np.where(np.abs(given) > np.abs(marginal), given, marginal)
    shown = worst_first(fit, outliers)[: whole_number("max_groups", max_groups, 1)]
    if len(shown) > _MOST_LINES:
        raise SizeLimitError(f"{len(shown):,} groups are too many for one map; the limit is {_MOST_LINES:,}.")
    line = np.full(len(problem.group_labels), -1)
    line[shown] = np.arange(len(shown))
    # Where cells share a square, the most extreme is written last.
    rows = np.flatnonzero((line[problem.groups] >= 0) & (column >= 0))
    rows = rows[np.argsort(np.abs(z[rows]))]
    grid = np.full((len(shown), len(ticks)), np.nan)
    marked = np.zeros((len(shown), len(ticks)), dtype=bool)
    grid[line[problem.groups[rows]], column[rows]] = z[rows]
    marked[line[problem.groups[rows]], column[rows]] = flagged_cells(cells)[rows]

    size = (max(5.8, 3 + 0.13 * len(ticks)), 2.6 + 0.17 * len(shown))
    figure, (top, main) = plt.subplots(
        2, 1, figsize=size, sharex=True, layout="constrained", height_ratios=[0.8, 0.17 * len(shown) + 0.5]
    )
    top.bar(
        np.arange(len(ticks)),
        100 * np.bincount(column + 1, flagged_cells(cells))[1:] / np.bincount(column + 1)[1:],
        color=GREY,
    )
    top.set(
        ylabel="% flagged,\nall groups",
        ylim=(0, None),
        title=f"Cells flagged (×) at level {outliers.level:g}",
    )
    image = main.imshow(
        grid.clip(-7, 7),
        cmap=plt.get_cmap("RdBu_r").with_extremes(bad="#c8c8c8"),
        vmin=-7,
        vmax=7,
        aspect="auto",
        interpolation="nearest",
    )
    down, across = np.nonzero(marked)
    main.scatter(
        across,
        down,
        marker="x",
        s=22,
        linewidths=1.1,
        c=np.where(np.abs(grid[marked]) > 4.5, "white", "black"),
    )
    whole = (outliers.all_rows["pvalue"].to_numpy() < 1 - outliers.level)[shown]
    names = figure_texts(problem.group_labels[shown])
    main.set_yticks(np.arange(len(shown)), np.where(whole, [f"{name} *" for name in names], names), fontsize=9)
    are_levels = len(problem.outer_groupings) > 1
    step = 1 if are_levels else math.ceil(len(ticks) / 15)
    rotation = 45 if max(map(len, ticks)) > 4 else 0
    main.set_xticks(np.arange(0, len(ticks), step), ticks[::step], rotation=90 if are_levels else rotation, fontsize=9)
    part = f"the worst {len(shown)} of {len(line):,}" if len(shown) < len(line) else "worst first"
    main.set(xlabel=figure_text(title), ylabel=f"{figure_text(problem.names.groups)}, {part} (* whole group flagged)")
    figure.colorbar(image, ax=main, label="standardised residual (grey: no observation)", extend="both", aspect=35)
    return figure
