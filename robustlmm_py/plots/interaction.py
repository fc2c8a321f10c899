"""Means with their intervals, as one line for each level of other factors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.escaping import on_one_line
from ..display.labels import figure_text, figure_texts
from .style import COLOURS, axes_or_new, figure_of, labelled_legend

_MARKERS = "os^Dv<>P"


def interaction_plot(table: pd.DataFrame, along: str, ylabel: str, ax: Axes | None) -> Figure:
    """`table` has the columns estimate, lower and upper; its index has the level `along`, and those of the lines."""
    ax = axes_or_new(ax, (5.5, 4))
    others = [name for name in table.index.names if name != along]
    places, levels = pd.factorize(table.index.get_level_values(along))
    lines = np.zeros(len(table), dtype=int)
    keys = [""]
    if others:
        lines, keys = pd.factorize(table.index.droplevel(along))
    is_numeric = levels.dtype.kind in "if"
    x = np.asarray(levels, dtype=float) if is_numeric else np.arange(len(levels), dtype=float)
    least_gap = np.diff(np.sort(x)).min() if len(x) > 1 else 1
    dodge = min(0.08, 0.5 / len(keys)) * least_gap
    handles = []
    for number in range(len(keys)):
        line = table[lines == number]
        estimates = line["estimate"].to_numpy()
        bars = ax.errorbar(
            x[places[lines == number]] + dodge * (number - (len(keys) - 1) / 2),
            estimates,
            np.abs(line[["lower", "upper"]].to_numpy().T - estimates),
            capsize=3,
            linewidth=1.3,
            color=COLOURS[number % len(COLOURS)],
            marker=_MARKERS[number % len(_MARKERS)],
        )
        handles.append(bars)
    if len(x) <= 15 or not is_numeric:
        ticks = figure_texts(levels)
        ax.set_xticks(x, ticks, rotation=30 if sum(map(len, ticks)) > 50 else 0)
    if others:
        labelled_legend(ax, handles, figure_texts(keys), figure_text(", ".join(others)))
    ax.set(xlabel=figure_text(along), ylabel=on_one_line(ylabel).replace("$", r"\$"))
    return figure_of(ax)
