"""Figures of outliers, trajectories and residuals, made to stay readable from a few groups to thousands."""

from __future__ import annotations

from typing import Any, Protocol

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri, ndtri

from .._arrays import Bools, Floats, Ints
from ..display.labels import figure_text, figure_texts
from ..estimators.base import FactorNoise
from ..estimators.options import choice, whole_number
from ..exceptions import OptionError, SizeLimitError, listing
from ..reading.values import lookup
from ..results.fit import Fit
from ..results.noise import spreads_by_grouping

_BLUE, _RED, _GREY = "#2166ac", "#b2182b", "#8c8c8c"
_MOST_COLUMNS = 60
_MOST_POINTS = 5000
_MOST_LEVELS = 400
_MOST_PANELS = 200
_MOST_LINES = 1000


class Outliers(Protocol):
    """What the figures need of `fit.outliers()`."""

    level: float

    @property
    def all_cells(self) -> pd.DataFrame: ...

    @property
    def all_rows(self) -> pd.DataFrame: ...


def _flagged(cells: pd.DataFrame) -> Bools:
    return cells["marginal"].to_numpy() | cells["conditional"].to_numpy()


def _abscissa(fit: Fit, name: str | None = None) -> tuple[Floats, str, list[str] | None]:
    """What runs along a group: a chosen column, time, the random slope, or the position. With labels if not numbers."""
    problem = fit.problem
    occasions = fit.problem.structure.occasions
    if name is None and occasions is not None and (labels := problem.time_labels) is not None:
        if labels.dtype.kind in "if":
            return labels.to_numpy(dtype=float)[occasions], problem.names.time, None
        return occasions.astype(float), problem.names.time, figure_texts(labels)
    columns = dict(zip(problem.names.fixed, problem.exog.T, strict=True))
    if problem.recipe is not None:
        columns |= {
            key: values.to_numpy(dtype=float)
            for key, values in problem.recipe.table.items()
            if values.dtype.kind in "if"
        }
    if name is not None:
        return columns[choice("x", name, columns)], name, None
    for title, values in zip(problem.names.block, problem.structure.loadings().T, strict=False):
        if len(np.unique(values)) > 2:
            return values, title, None
    position = pd.Series(problem.groups).groupby(problem.groups).cumcount().to_numpy()
    return position + 1.0, "position in group", None


def _numbers(values: Floats) -> list[str]:
    """With as many digits as tell them apart."""
    spellings = (
        [f"{value:.{digits}g}" if value % 1 else f"{value:.0f}" for value in values] for digits in range(4, 18)
    )
    return next(texts for texts in spellings if len(set(texts)) == len(texts))


def _worst_first(fit: Fit, outliers: Outliers) -> Ints:
    counts = np.bincount(fit.problem.groups, _flagged(outliers.all_cells))
    return np.lexsort((-(outliers.all_rows["distance"] / outliers.all_rows["size"]).to_numpy(), -counts))


def _map_columns(fit: Fit, outliers: Outliers) -> tuple[Ints, list[str], str]:
    """Each row's column of the map, or -1; the columns' labels; and their title."""
    problem = fit.problem
    for name, (codes, levels) in problem.groupings.items() if problem.crossed else ():
        if not np.array_equal(codes, problem.groups):
            shares = np.bincount(codes, _flagged(outliers.all_cells)) / np.bincount(codes)
            worst = np.argsort(-shares, kind="stable")[:_MOST_COLUMNS]
            places = np.full(len(levels), -1)
            places[worst] = np.arange(len(worst))
            return places[codes], figure_texts(levels[worst]), f"{name}, worst first"
    x, title, labels = _abscissa(fit)
    distinct, column = np.unique(x, return_inverse=True)
    ticks = [
        labels[int(v)] if labels else text
        for v, text in zip(distinct, _numbers(distinct[:_MOST_COLUMNS]), strict=False)
    ]
    if len(distinct) > _MOST_COLUMNS:
        count = int(np.clip(2 * np.median(np.bincount(problem.groups)), 8, _MOST_COLUMNS))
        edges = np.unique(np.quantile(x, np.arange(count) / count, method="lower"))
        column = np.searchsorted(edges, x, side="right") - 1
        title = f"{title} (binned)"
        ticks = [labels[int(v)] for v in edges] if labels else _numbers(edges)
    return column, ticks, title


def plot_outliers(fit: Fit, outliers: Outliers, max_groups: int) -> Figure:
    """One square for each group and occasion, coloured by its worst residual, under each column's share flagged."""
    problem = fit.problem
    cells = outliers.all_cells
    column, ticks, title = _map_columns(fit, outliers)
    marginal = np.sign(problem.y - problem.mean(fit.record.beta)) * np.sqrt(cells["distance"].to_numpy())
    given = cells["conditional_resid"].to_numpy()
    z = np.where(np.abs(given) > np.abs(marginal), given, marginal)
    shown = _worst_first(fit, outliers)[: whole_number("max_groups", max_groups, 1)]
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
    marked[line[problem.groups[rows]], column[rows]] = _flagged(cells)[rows]

    size = (max(6.5, 3 + 0.13 * len(ticks)), 2.6 + 0.17 * len(shown))
    figure, (top, main) = plt.subplots(
        2, 1, figsize=size, sharex=True, layout="constrained", height_ratios=[0.8, 0.17 * len(shown) + 0.5]
    )
    top.bar(
        np.arange(len(ticks)),
        100 * np.bincount(column + 1, _flagged(cells))[1:] / np.bincount(column + 1)[1:],
        color=_GREY,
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
    main.set_yticks(
        np.arange(len(shown)),
        [label + " *" * bool(far) for label, far in zip(figure_texts(problem.group_labels[shown]), whole, strict=True)],
        fontsize=8,
    )
    step = 1 if problem.crossed else -(-len(ticks) // 15)
    main.set_xticks(
        np.arange(0, len(ticks), step),
        ticks[::step],
        rotation=90 if problem.crossed else 45 * (max(map(len, ticks)) > 4),
        fontsize=8,
    )
    part = f"the worst {len(shown)} of {len(line):,}" if len(shown) < len(line) else "worst first"
    main.set(xlabel=figure_text(title), ylabel=f"{figure_text(problem.names.groups)}, {part} (* whole group flagged)")
    figure.colorbar(image, ax=main, label="standardised residual (grey: no observation)", extend="both", aspect=35)
    return figure


def plot_groups(fit: Fit, outliers: Outliers, groups: Any, x: str | None, max_groups: int) -> Figure:
    """One panel for each group: its values, its own fit and the population's."""
    problem = fit.problem
    cells = outliers.all_cells
    along, title, labels = _abscissa(fit, x)
    if groups is None:
        shown = _worst_first(fit, outliers)[: whole_number("max_groups", max_groups, 1)]
    else:
        wanted = pd.Index(list(groups) if pd.api.types.is_list_like(groups) else [groups])
        shown = lookup(problem.group_labels, wanted)
        if not len(shown) or (shown < 0).any():
            raise OptionError(
                f"The fit has no group {listing(wanted[shown < 0])}. Its groups are {listing(problem.group_labels)}."
            )
    if len(shown) > _MOST_PANELS:
        raise SizeLimitError(
            f"{len(shown):,} groups are too many for one figure; the limit is {_MOST_PANELS}. Choose some with "
            "groups=, or see more at once with plot_outliers()."
        )
    across = min(len(shown), 6 if len(shown) > 12 else 4)
    down = -(-len(shown) // across)
    figure, axes = plt.subplots(
        down,
        across,
        figsize=(max(6, 1 + 1.9 * across), 1.2 + 1.6 * down),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    fitted = cells["fitted"].to_numpy()
    population = problem.mean(fit.record.beta)
    flagged = _flagged(cells)
    for ax, code, name in zip(axes.flat, shown, figure_texts(problem.group_labels[shown]), strict=False):
        rows = np.flatnonzero(problem.groups == code)
        rows = rows[np.argsort(along[rows], kind="stable")]
        few = rows[:: -(-len(rows) // 1000)]
        single = "_" if len(rows) == 1 else ""
        ax.plot(along[few], population[few], "--", color=_GREY, linewidth=1, marker=single)
        ax.plot(along[few], fitted[few], color=_BLUE, linewidth=1.4, marker=single, zorder=3)
        bulk = np.concatenate([fitted[rows], population[rows], problem.y[rows[~flagged[rows]]]])
        reach = 3 * max(np.ptp(bulk), np.sqrt(fit.scaled.eta))
        _points(ax, along[rows], problem.y[rows], flagged[rows], (bulk.min() - reach, bulk.max() + reach))
        ax.set_title(name, fontsize=9)
        ax.tick_params(labelsize=8)
        if labels:
            step = -(-len(labels) // 6)
            ax.set_xticks(np.arange(0, len(labels), step), labels[::step], rotation=45)
    for ax in axes.flat[len(shown) :]:
        ax.set_visible(False)
    keys = [
        Line2D([], [], color=_BLUE),
        Line2D([], [], color=_GREY, linestyle="--"),
        *(Line2D([], [], color=_RED, marker=m, linestyle="") for m in "x^"),
    ]
    part = (
        f"The worst {len(shown)} of {len(problem.group_labels):,} groups"
        if groups is None and len(shown) < len(problem.group_labels)
        else None
    )
    figure.legend(
        keys,
        ["group's fit", "population", "flagged", "off the scale"],
        loc="outside upper center",
        ncols=4,
        frameon=False,
        title=part,
    )
    figure.supxlabel(figure_text(title), fontsize=10)
    figure.supylabel(figure_text(problem.names.response), fontsize=10)
    return figure


def _points(ax: Any, x: Floats, y: Floats, flagged: Bools, window: tuple[float, float]) -> None:
    """Flagged points in red. One wild value must not flatten the rest, so it is drawn at the window's edge."""
    step = -(-len(x) // _MOST_POINTS)
    inside = y.clip(*window)
    crowded = len(x) > 300
    for rows, style in (
        (
            ~flagged & (y == inside),
            {"marker": "o", "color": "#333333", "linewidths": 0, "alpha": 0.35 if crowded else 0.8},
        ),
        (
            flagged & (y == inside),
            {"marker": "x", "color": _RED, "linewidths": 0.6 if len(x) > 2000 else 1.2},
        ),
        (y > inside, {"marker": "^", "color": _RED}),
        (y < inside, {"marker": "v", "color": _RED}),
    ):
        chosen = np.flatnonzero(rows)
        chosen = chosen[:: step if len(chosen) > 1000 else 1]
        ax.scatter(x[chosen], inside[chosen], s=9 if crowded else 18, rasterized=crowded, **style)


def plot_diagnostics(fit: Fit, outliers: Outliers, weights: Floats) -> Figure:
    """Residuals against fitted values, QQ plots of cells and of groups, the weights, and any spreads."""
    cells = outliers.all_cells
    groups = outliers.all_rows
    z = cells["conditional_resid"].to_numpy()
    flagged = _flagged(cells)
    limit = np.sqrt(chdtri(1, 1 - outliers.level))
    spreads = spreads_by_grouping(fit) if fit.record.factor_noise else {}
    figure = plt.figure(figsize=(9, 7 + 2.6 * len(spreads)), layout="constrained")
    grid = figure.add_gridspec(2 + len(spreads), 2, height_ratios=[3.5, 3.5] + [2.6] * len(spreads))
    spread, normal, whole, weight = (figure.add_subplot(grid[row, column]) for row in (0, 1) for column in (0, 1))
    for row, (name, values) in enumerate(spreads.items(), 2):
        _plot_spreads(figure.add_subplot(grid[row, :]), name, values, fit.record.factor_noise[name])
    fitted = cells["fitted"].to_numpy()
    low, high = np.quantile(fitted[~flagged] if not flagged.all() else fitted, [0, 1])
    _points(spread, fitted.clip(2 * low - high, 2 * high - low), z, flagged, (-12, 12))
    for height, style in ((0, "-"), (limit, ":"), (-limit, ":")):
        spread.axhline(height, color=_BLUE, linewidth=1, linestyle=style)
    spread.set(
        title="Residuals",
        xlabel=f"fitted {figure_text(fit.problem.names.response)}",
        ylabel="residual given the rest of the group",
    )
    # The cube root of a chi-square is nearly normal, whatever the group's size.
    size = groups["size"].to_numpy()
    roots = (np.cbrt(groups["distance"].to_numpy() / size) - 1 + 2 / (9 * size)) * np.sqrt(4.5 * size)
    for ax, values, far, title, label in (
        (normal, z, flagged, "Normal QQ plot of cells", "standardised residual"),
        (
            whole,
            roots,
            groups["pvalue"].to_numpy() < 1 - outliers.level,
            "Normal QQ plot of groups",
            "distance, as a normal score",
        ),
    ):
        order = np.argsort(values)
        _points(ax, ndtri((np.arange(len(values)) + 0.5) / len(values)), values[order], far[order], (-12, 12))
        ax.axline((0, 0), slope=1, color=_BLUE, linewidth=1)
        ax.set(title=title, xlabel="normal quantile", ylabel=label)
    weight.hist(
        [weights[~flagged], weights[flagged]],
        np.linspace(0, 1, 21).tolist(),
        stacked=True,
        color=[_GREY, _RED],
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
    ax.plot(places + 1, values, "o", color=_BLUE, markersize=4 if len(shown) < 80 else 2)
    ax.axhline(1, color=_GREY, linewidth=1, linestyle="--")
    ax.set_yscale("log")
    ticks = [tick for tick in (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 20, 50) if tick < 2 * values.max()]
    limits = (min(ax.get_ylim()[0], 0.7), max(ax.get_ylim()[1], 1.5))
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set(ylim=limits, title=f"Spreads by {figure_text(name)}, with 80% intervals", ylabel="SD over the typical one")
    if len(order) <= _MOST_COLUMNS:
        ax.set_xticks(places + 1, figure_texts(spreads.index[shown]), rotation=90, fontsize=8)
    ax.set_xlabel(f"{figure_text(name)}, from quiet to noisy")
