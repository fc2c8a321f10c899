"""Means with their intervals, as one line for each level of other factors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.escaping import on_one_line
from ..display.labels import figure_text, figure_texts
from .style import axes_or_new, figure_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv<>P"


def interaction_plot(table: pd.DataFrame, along: str, ylabel: str, ax: Axes | None) -> Figure:
    """`table` has the columns estimate, lower and upper; its index has the level `along`, and those of the lines."""
    ax = axes_or_new(ax, (6, 4))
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
            color=_COLOURS[number % len(_COLOURS)],
            marker=_MARKERS[number % len(_MARKERS)],
        )
        handles.append(bars)
    if len(x) <= 15 or not is_numeric:
        ticks = figure_texts(levels)
        ax.set_xticks(x, ticks, rotation=30 if sum(map(len, ticks)) > 50 else 0)
    if others:
        # Some versions of matplotlib leave out an entry that is given a label starting with an underscore.
        legend = ax.legend(handles, ["level"] * len(keys), title=figure_text(", ".join(others)), frameon=False)
        for entry, text in zip(legend.get_texts(), figure_texts(keys), strict=True):
            entry.set_text(text)
    ax.set(xlabel=figure_text(along), ylabel=on_one_line(ylabel).replace("$", r"\$"))
    return figure_of(ax)
