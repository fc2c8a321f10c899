"""What all figures share."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE = "#2166ac"
RED = "#b2182b"
GREY = "#8c8c8c"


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
