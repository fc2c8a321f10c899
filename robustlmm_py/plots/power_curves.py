"""Power against the number of groups, with a line for each estimator."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..display.labels import figure_text, figure_texts
from .style import COLOURS, GREY, axes_or_new, figure_of, labelled_legend


def power_plot(table: pd.DataFrame, factor: str, term: str, target: float, ax: Axes | None) -> Figure:
    ax = axes_or_new(ax, (5.5, 4))
    sizes = table.index.unique("n_groups")
    x = np.asarray(sizes, dtype=float) if sizes.dtype.kind in "if" else np.arange(len(sizes))
    names = table.index.unique("estimator")
    handles = []
    for number, name in enumerate(names):
        line = table.xs(name, level="estimator")
        colour = COLOURS[number % len(COLOURS)]
        ax.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(x, line["power"], marker="os^Dv"[number % 5], color=colour)
    ax.axhline(target, color=GREY, linewidth=1, linestyle="--")
    ax.set_xticks(x, figure_texts(sizes))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylim=(0, 1.02), xlabel=f"number of {figure_text(factor)}", ylabel=f"power for {figure_text(term)}")
    labelled_legend(ax, handles, figure_texts(names), "")
    return figure_of(ax)
