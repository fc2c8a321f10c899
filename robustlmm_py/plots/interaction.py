"""Means with their intervals, as one line for each level of other factors."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.labels import figure_text, figure_texts

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv<>P"


def interaction_plot(table: pd.DataFrame, along: str, ylabel: str, ax: Axes | None) -> Figure:
    """`table` has the columns estimate, lower and upper; its index has the level `along`, and those of the lines."""
    if ax is None:
        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    others = [name for name in table.index.names if name != along]
    places, levels = pd.factorize(table.index.get_level_values(along))
    lines, keys = pd.factorize(table.index.droplevel(along)) if others else (np.zeros(len(table), dtype=int), [""])
    numeric = levels.dtype.kind in "if"
    x = np.asarray(levels, dtype=float) if numeric else np.arange(len(levels), dtype=float)
    dodge = min(0.08, 0.5 / len(keys)) * (np.diff(np.sort(x)).min() if len(x) > 1 else 1)
    handles = []
    for number in range(len(keys)):
        own, at = table[lines == number], x[places[lines == number]] + dodge * (number - (len(keys) - 1) / 2)
        reach = np.abs(own[["lower", "upper"]].to_numpy().T - own["estimate"].to_numpy())
        style = {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}
        handles.append(ax.errorbar(at, own["estimate"].to_numpy(), reach, capsize=3, linewidth=1.3, **style))  # type: ignore[arg-type]
    if len(x) <= 15 or not numeric:
        ticks = figure_texts(levels)
        ax.set_xticks(x, ticks, rotation=30 * (sum(map(len, ticks)) > 50))
    if others:
        ax.legend(handles, figure_texts(keys), title=figure_text(", ".join(map(str, others))), frameon=False)
    ax.set(xlabel=figure_text(along), ylabel=ylabel.replace("$", r"\$"))
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.figure
    return figure if isinstance(figure, Figure) else figure.figure  # type: ignore[return-value]
