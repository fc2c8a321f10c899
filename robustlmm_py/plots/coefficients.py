"""Figures with one line for each coefficient: estimates with their intervals, and the levels that move them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arrays import Floats, Ints
from ..display.labels import figure_text, figure_texts
from ..display.numbers import shown_beside
from .style import BLUE, GREY, RED, axes_or_new, figure_of

_MOST_LINES = 40
_MOST_POINTS = 2000
_STYLES = ({"color": BLUE, "marker": "o"}, {"color": RED, "marker": "s"}, {"color": RED, "marker": "D", "mfc": "white"})
# A second fit's interval may stretch a line's scale this far. Beyond, it runs off the edge.
_STRETCH = 4


def coefficient_plot(fits: Mapping[str, pd.DataFrame], ax: Axes | None) -> Figure:
    """Each frame has `estimate`, and may have `lower` and `upper`. Coefficients differ in units, so each line has
    its own scale, with zero in the middle and the first fit's numbers at the side."""
    tables = [table.reindex(columns=["estimate", "lower", "upper"]) for table in fits.values()]
    first = tables[0]
    errors = ((first["upper"] - first["lower"]) / 4).to_numpy()
    reference = tables[1]["estimate"] if len(tables) > 1 else 0
    lines = _chosen_lines(((first["estimate"] - reference).abs() / errors).to_numpy())
    reach = [np.nan_to_num(table.abs().to_numpy()[lines]).max(axis=1) for table in tables]
    scales = np.minimum(np.max(reach, axis=0), _STRETCH * np.where(reach[0] > 0, reach[0], np.inf)) + 1e-300
    ax = axes_or_new(ax, (5.8, 1.4 + len(lines) * (0.2 + 0.1 * len(tables))))
    heights = np.arange(len(lines))
    for number, (name, table, style) in enumerate(zip(fits, tables, _STYLES, strict=False)):
        estimate, lower, upper = (table.to_numpy()[lines] / scales[:, None]).clip(-1.04, 1.04).T
        at = heights + 0.22 * (number - (len(tables) - 1) / 2)
        ax.hlines(at, lower, upper, color=style["color"], linewidth=1.5)
        off_scale = np.abs(estimate) >= 1.04
        ax.plot(np.where(off_scale, np.nan, estimate), at, linestyle="", markersize=5, label=name, **style)  # type: ignore[arg-type]
        for sign, marker in ((1, ">"), (-1, "<")):
            beyond = off_scale & (sign * estimate > 0)
            ax.plot(estimate[beyond], at[beyond], marker, color=style["color"], markersize=6)
    ax.axvline(0, color=GREY, linewidth=1)
    _label_lines(ax, first.index, lines)
    ax.set_xticks([0], ["0"])
    ax.set(xlim=(-1.1, 1.1), xlabel="estimate and 95% interval, each line on its own scale")
    texts = []
    for row, error in zip(first.to_numpy()[lines], errors[lines], strict=True):
        value, low, high = (shown_beside(number, error) for number in row)
        if np.isnan(row[0]):
            texts.append("not estimable")
        else:
            texts.append(value if np.isnan(error) else f"{value} ({low} to {high})")
    side = ax.secondary_yaxis("right")
    side.set_yticks(heights, texts, fontsize=9, color=BLUE)
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    if len(tables) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9, columnspacing=1)
    return figure_of(ax)


def influence_plot(dfbetas: pd.DataFrame, factor: str, ax: Axes | None) -> Figure:
    """One point for each level and coefficient. Those beyond half a standard error are red, and the last are named."""
    values = dfbetas.to_numpy()
    sizes = np.nan_to_num(np.abs(values))
    lines = _chosen_lines(sizes.max(axis=0))
    ax = axes_or_new(ax, (5.8, 1.3 + 0.5 * len(lines)))
    for height, column in enumerate(lines):
        order = np.argsort(-sizes[:, column], kind="stable")
        shown = np.union1d(order[:100], order[:: 1 + len(order) // _MOST_POINTS])
        jitter = 0.3 * ((shown * 0.618) % 1 - 0.5)
        colours = np.where(sizes[shown, column] > 0.5, RED, GREY)
        ax.scatter(values[shown, column], height + jitter, s=14, c=colours, alpha=0.7, linewidths=0)
        known = np.nan_to_num(values[:, column])
        for level in {int(known.argmin()), int(known.argmax())}:
            if sizes[level, column] > 0.3 * sizes.max():
                where = (known[level], height + 0.3 * ((level * 0.618) % 1 - 0.5))
                name = figure_text(dfbetas.index[level])
                ax.annotate(name, where, xytext=(0, 4), textcoords="offset points", ha="center", fontsize=9)
    ax.axvline(0, color=BLUE, linewidth=1)
    ax.margins(x=0.1)
    _label_lines(ax, dfbetas.columns, lines)
    ax.set_xlabel(f"estimate less that without the {figure_text(factor)}, in standard errors")
    return figure_of(ax)


def _chosen_lines(importance: Floats) -> Ints:
    """All coefficients, or the most important of too many, in their own order."""
    return np.sort(np.argsort(-np.nan_to_num(importance), kind="stable")[:_MOST_LINES])


def _label_lines(ax: Axes, names: pd.Index, lines: Ints) -> None:
    ax.set_yticks(np.arange(len(lines)), figure_texts(names[lines]), fontsize=9)
    ax.set_ylim(len(lines) - 0.4, -0.6)
    if len(lines) < len(names):
        ax.set_ylabel(f"the {len(lines)} of {len(names)} coefficients that stand out most")
