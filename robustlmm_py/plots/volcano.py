"""The volcano plot of many responses."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.labels import figure_text, figure_texts
from .style import GREY, RED, axes_or_new, figure_of

_LEVEL = 0.05
_NAMED = 6


def volcano_plot(table: pd.DataFrame, term: str, ax: Axes | None) -> Figure:
    """`table` has `estimate`, `pvalue` and `qvalue` by response. The strongest findings are named."""
    ax = axes_or_new(ax, (5.5, 4.2))
    estimates = table["estimate"].to_numpy()
    heights = -np.log10(np.maximum(table["pvalue"].to_numpy(), 1e-300))
    found = table["qvalue"].to_numpy() < _LEVEL
    crowded = len(table) > 2000
    for chosen, colour, label in ((~found, GREY, "others"), (found, RED, f"q < {_LEVEL:g}")):
        ax.scatter(
            estimates[chosen],
            heights[chosen],
            s=6 if crowded else 14,
            color=colour,
            alpha=0.6,
            linewidths=0,
            rasterized=crowded,
            label=f"{label} ({chosen.sum():,})",
        )
    strongest = np.flatnonzero(found)[np.argsort(-heights[found])[:_NAMED]]
    for row, name in zip(strongest, figure_texts(table.index[strongest]), strict=True):
        ax.annotate(name, (estimates[row], heights[row]), xytext=(3, 2), textcoords="offset points", fontsize=9)
    ax.set(xlabel=f"estimate of {figure_text(term)}", ylabel="−log10 p", ylim=(0, None))
    ax.legend(frameon=False, loc="upper center")
    return figure_of(ax)
