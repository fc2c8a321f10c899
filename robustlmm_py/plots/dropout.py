"""Patterns of dropout, and tipping points."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..display.labels import figure_text, figure_texts
from .style import BLUE, COLOURS, GREY, RED, axes_or_new, figure_of, labelled_legend

# With more cells than this, a map's p-values are not written in.
_MOST_WRITTEN = 100


def missing_plot(table: pd.DataFrame, labels: pd.Index, time: str, response: str) -> Figure:
    """`table` has a row for each visit that was due: its `time`, its `value`, the `arm`, and the `last` time seen."""
    arms = list(table.groupby("arm", observed=True))
    figure, axes = plt.subplots(1, 1 + len(arms), figsize=(3.6 * (1 + len(arms)), 3.6), layout="constrained")
    handles = []
    for ax, colour, (arm, rows) in zip(axes[1:], COLOURS, arms, strict=False):
        staying = (rows["last"] >= rows["time"]).groupby(rows["time"]).mean()
        handles += axes[0].plot(staying.index, staying, marker="o", color=colour)
        for last, leavers in rows[rows["last"] >= 0].groupby("last"):
            means = leavers.groupby("time")["value"].mean().dropna()
            ax.plot(means.index, means, "-o" if last == len(labels) - 1 else "--o", color=colour, markersize=4)
            count = f" {(leavers['time'] == last).sum():,}"
            ax.annotate(
                count, (means.index[-1], means.iloc[-1]), xytext=(3, 0), textcoords="offset points", va="center"
            )
        ax.set(title=figure_text(arm), ylabel=f"mean {figure_text(response)}, by last visit")
        if ax is not axes[1]:
            ax.sharey(axes[1])
    axes[0].set(ylabel="still in the study", ylim=(0, 1.03))
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    labelled_legend(axes[0], handles, figure_texts([arm for arm, _ in arms]), "")
    step = len(labels) // 12 + 1
    for ax in axes:
        axes_or_new(ax, (0, 0)).set_xticks(range(0, len(labels), step), figure_texts(labels[::step]))
        ax.set(xlabel=figure_text(time), xlim=(-0.3, len(labels) - 0.5))
    return figure


def tipping_curve(table: pd.DataFrame, term: str, crossings: Sequence[float], ax: Axes | None) -> Figure:
    ax = axes_or_new(ax, (5.5, 4))
    shifts = table.index.to_numpy(dtype=float)
    ax.fill_between(shifts, *table[["lower", "upper"]].to_numpy().T, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(shifts, table["estimate"], marker="o", color=BLUE)
    ax.axhline(0, color=GREY, linewidth=1)
    for shift in crossings:
        ax.axvline(shift, color=RED, linestyle="--", linewidth=1)
    ax.set(xlabel=f"shift of the imputed values in {figure_text(table.index.name)}", ylabel=figure_text(term))
    return figure_of(ax)


def tipping_map(table: pd.DataFrame, term: str, alpha: float, ax: Axes | None) -> Figure:
    ax = axes_or_new(ax, (6, 4.5))
    pvalues = table["pvalue"].unstack(0)
    colours = TwoSlopeNorm(alpha, 0, 1)
    mesh = ax.pcolormesh(pvalues.columns, pvalues.index, pvalues, cmap="RdBu_r", norm=colours, alpha=0.7)
    figure_of(ax).colorbar(mesh, ax=ax, label=f"p-value of {figure_text(term)}")
    if min(pvalues.shape) > 1 and np.ptp(1 * (pvalues.to_numpy() < alpha)):
        ax.contour(pvalues.columns, pvalues.index, pvalues, [alpha], colors="black", linewidths=1)
    if len(table) <= _MOST_WRITTEN:
        for (x, y), pvalue in table["pvalue"].items():
            ax.text(x, y, f"{pvalue:.3f}", ha="center", va="center", fontsize=8)
    first, second = figure_texts(table.index.names)
    ax.set(xlabel=f"shift in {first}", ylabel=f"shift in {second}")
    return figure_of(ax)
