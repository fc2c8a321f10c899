"""The levels of a factor in the order of their effects, each with its interval."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.labels import figure_text, figure_texts
from .style import BLUE, GREY, RED, axes_or_new, figure_of

# With more levels than this, only the strays and the two ends are named.
_MOST_NAMED = 40
_MOST_DRAWN = 1000
_MOST_STRAYS_NAMED = 6


def caterpillar_plot(table: pd.DataFrame, factor: str, effect: str, ax: Axes | None) -> Figure:
    table = table.sort_values("rank")
    ranks = table["rank"].to_numpy()
    is_stray = table["stray"].to_numpy()
    has_room = len(table) <= _MOST_NAMED
    ax = axes_or_new(ax, (5.5, 1.3 + 0.2 * len(table) if has_room else 5.5))
    is_drawn = is_stray | (ranks % (1 + len(table) // _MOST_DRAWN) == 0)
    for rows, colour, marker in ((is_drawn & ~is_stray, BLUE, "o"), (is_stray, RED, "D")):
        part = table[rows]
        ax.hlines(part["rank"], part["lower"], part["upper"], color=colour, linewidth=1.3, alpha=1 if has_room else 0.4)
        ax.plot(part["estimate"], part["rank"], marker, color=colour, markersize=5 if has_room else 2.5)
    ax.axvline(0, color=GREY, linewidth=1)
    if has_room:
        ax.set_yticks(ranks, figure_texts(table.index))
    else:
        strays = np.flatnonzero(is_stray)
        named = strays[np.argsort(-table["estimate"].abs().to_numpy()[strays])[:_MOST_STRAYS_NAMED]]
        for place in {0, len(table) - 1, *named.tolist()}:
            where = (table["estimate"].iloc[place], ranks[place])
            ax.annotate(figure_text(table.index[place]), where, xytext=(0, 4), textcoords="offset points", ha="center")
    strays_are = "; strays in red" if is_stray.any() else ""
    ax.set(
        xlabel=f"{figure_text(effect)}, with its interval{strays_are}",
        ylabel=figure_text(factor if has_room else f"rank of {factor}"),
    )
    return figure_of(ax)
