"""What all figures share."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._typing import Foreign

BLUE = "#2166ac"
RED = "#b2182b"
GREY = "#8c8c8c"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The user's axes, or those of a new figure of this size in inches."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    """The whole figure, even if the axes lie in a part of one."""
    figure = ax.figure
    return figure if isinstance(figure, Figure) else figure.figure  # type: ignore[return-value]


def labelled_legend(ax: Axes, handles: list[Foreign], texts: list[str], title: str) -> None:
    # Some versions of matplotlib leave out an entry that is given a label starting with an underscore.
    legend = ax.legend(handles, ["level"] * len(texts), title=title, frameon=False)
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set_text(text)
