"""A variable's fitted curve or means, with a band, over the data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arrays import Floats
from ..display.escaping import on_one_line
from ..display.labels import figure_text, figure_texts
from ..reading.values import lookup
from .style import COLOURS, GREY, axes_or_new, figure_of, labelled_legend

_MOST_POINTS = 3000
# The share of the data that may lie off the scale at either end, so that a wild value does not flatten the curves.
_OFF_SCALE = 0.02


def effect_plot(table: pd.DataFrame, is_curve: bool, data: pd.DataFrame | None, label: str, ax: Axes | None) -> Figure:
    """The first level of the table's index runs along the axis, and the others make the lines.

    `data` has the columns "x", "y" and "side", which is not zero where a value is censored, and maybe "line".
    """
    ax = axes_or_new(ax, (5.5, 4))
    along, *others = table.index.names
    places, levels = pd.factorize(table.index.get_level_values(0))
    lines, keys = (
        pd.factorize(table.index.droplevel(0)) if others else (np.zeros(len(table), dtype=int), pd.Index([""]))
    )
    dodges = (
        0.0 * np.arange(len(keys))
        if is_curve
        else min(0.15, 0.6 / len(keys)) * (np.arange(len(keys)) - (len(keys) - 1) / 2)
    )
    x = np.asarray(levels)[places] if is_curve else places + dodges[lines]
    handles = []
    for number in range(len(keys)):
        colour = COLOURS[number % len(COLOURS)]
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[lines == number].T
        at = x[lines == number]
        if is_curve:
            ax.fill_between(at, lower, upper, color=colour, alpha=0.2, linewidth=0)
        else:
            ax.vlines(at, lower, upper, color=colour, linewidth=2.5, zorder=3)
        handles += ax.plot(at, estimate, "-" if is_curve else "o", color=colour, linewidth=2, zorder=4)
    if data is not None:
        data = data.iloc[:: 1 + len(data) // _MOST_POINTS]
        of_line = lookup(keys, pd.Index(data["line"])) if "line" in data else np.full(len(data), -bool(others))
        at = data["x"].to_numpy()
        if not is_curve:
            at = lookup(levels, pd.Index(at)) + dodges[of_line] + 0.12 * ((np.arange(len(at)) * 0.618) % 1 - 0.5)
        colours = np.where(of_line >= 0, np.array(COLOURS)[of_line % len(COLOURS)], GREY)
        _draw_data(ax, at, data["y"].to_numpy(), data["side"].to_numpy(), colours)
    if not is_curve:
        ticks = figure_texts(levels)
        ax.set_xticks(np.arange(len(levels)), ticks, rotation=30 if sum(map(len, ticks)) > 40 else 0)
    if others and not is_curve:
        # Room for the legend.
        ax.set_xlim(-0.5, 1.25 * len(levels) - 0.5)
    if others:
        labelled_legend(ax, handles, figure_texts(keys), figure_text(", ".join(others)))
    ax.set(xlabel=figure_text(along), ylabel=on_one_line(label).replace("$", r"\$"))
    return figure_of(ax)


def _draw_data(ax: Axes, x: Floats, y: Floats, sides: Floats, colours: Floats) -> None:
    """A censored value is a hollow triangle that points to its side, and one off the scale a full one at the edge."""
    low, high = np.quantile(y, [_OFF_SCALE, 1 - _OFF_SCALE])
    inside = y.clip(2 * low - high, 2 * high - low) if high > low else y
    kinds = {"o": (sides == 0) & (y == inside), "^": y > inside, "v": y < inside}
    for marker, rows in kinds.items():
        ax.scatter(x[rows], inside[rows], s=14, c=colours[rows], marker=marker, alpha=0.35, linewidths=0)
    for marker, rows in (("v", sides < 0), ("^", sides > 0)):
        if rows.any():
            ax.scatter(
                x[rows],
                inside[rows],
                s=26,
                marker=marker,
                facecolors="none",
                edgecolors=colours[rows].tolist(),
                label="censored",
            )
            ax.set_title("Hollow triangles are censored", loc="right", fontsize="small")
