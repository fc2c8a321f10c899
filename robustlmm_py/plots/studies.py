"""The forest and the funnel of a meta-analysis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._arrays import Bools, Floats
from ..display.labels import figure_text, figure_texts
from .style import BLUE, GREY, RED, axes_or_new, figure_of

_MOST_NAMED = 60
_MOST_STRAYS_NAMED = 8


@dataclass(frozen=True)
class Studies:
    response: str
    names: pd.Index
    effects: Floats
    errors: Floats
    fitted: Floats
    is_stray: Bools
    pooled: pd.Series  # a row of `Prediction.summary_frame`, at the moderators' means
    alpha: float

    @property
    def has_moderators(self) -> bool:
        return bool(np.ptp(self.fitted) > 0)

    @property
    def kinds(self) -> list[tuple[Bools, str, str]]:
        """The rows, colour and marker of the studies kept, and of the strays."""
        return [(~self.is_stray, BLUE, "s"), (self.is_stray, RED, "D")]


def forest_plot(studies: Studies, ax: Axes | None) -> Figure:
    count = len(studies.effects)
    has_room = count <= _MOST_NAMED
    ax = axes_or_new(ax, (6.5, 1.8 + 0.2 * count if has_room else 8))
    heights = np.arange(count, 0, -1) if has_room else np.argsort(np.argsort(studies.effects)) + 1
    reach = -ndtri(studies.alpha / 2) * studies.errors
    sizes = (8 + 50 * studies.errors.min() / studies.errors) / (1 if has_room else 6)
    for rows, colour, marker in studies.kinds:
        effects = studies.effects[rows]
        ax.hlines(heights[rows], effects - reach[rows], effects + reach[rows], color=colour, linewidth=1)
        ax.scatter(effects, heights[rows], sizes[rows], color=colour, marker=marker, zorder=3)
    if studies.has_moderators:
        ax.plot(studies.fitted, heights, "|", color="black", zorder=4)
    pooled = studies.pooled
    step = max(count / 40, 1)
    corners = pooled[["mean_ci_lower", "mean", "mean_ci_upper", "mean"]]
    ax.fill(corners, step * np.array([-0.5, -0.15, -0.5, -0.85]), color="black")
    ax.hlines(-1.5 * step, pooled["obs_ci_lower"], pooled["obs_ci_upper"], color=GREY, linewidth=4)
    ax.axvline(pooled["mean"], color=GREY, linewidth=1, linestyle=":")
    named = np.arange(count) if has_room else np.flatnonzero(studies.is_stray)[:_MOST_STRAYS_NAMED]
    title = "Pooled, at the mean" if studies.has_moderators else "Pooled"
    labels = [*figure_texts(studies.names[named]), title, "A new study"]
    ax.set_yticks([*heights[named], -0.5 * step, -1.5 * step], labels)
    strays = "; strays in red" if studies.is_stray.any() else ""
    ax.set_xlabel(f"{figure_text(studies.response)}, with {100 * (1 - studies.alpha):g}% intervals{strays}")
    return figure_of(ax)


def funnel_plot(studies: Studies, ax: Axes | None) -> Figure:
    """With moderators, each study is moved to their means."""
    ax = axes_or_new(ax, (6, 4.5))
    pooled = studies.pooled
    effects = studies.effects - studies.fitted + pooled["mean"]
    deepest = 1.05 * studies.errors.max()
    reach = -ndtri(studies.alpha / 2) * deepest
    ax.fill(pooled["mean"] + np.array([-reach, 0, reach]), [deepest, 0, deepest], color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(pooled["mean"], color="black", linewidth=1, label="pooled")
    for limit, label in (("obs_ci_lower", "interval of a new study"), ("obs_ci_upper", None)):
        ax.axvline(pooled[limit], color=GREY, linewidth=1, linestyle="--", label=label)
    for rows, colour, marker in studies.kinds:
        ax.scatter(effects[rows], studies.errors[rows], 20, color=colour, marker=marker, zorder=3)
    for row in np.flatnonzero(studies.is_stray)[:_MOST_STRAYS_NAMED]:
        where = (effects[row], studies.errors[row])
        ax.annotate(figure_text(studies.names[row]), where, xytext=(0, 5), textcoords="offset points", ha="center")
    at_mean = ", at the moderators' means" if studies.has_moderators else ""
    ax.set(xlabel=figure_text(studies.response) + at_mean, ylabel="standard error", ylim=(deepest, 0))
    ax.legend(frameon=False)
    return figure_of(ax)
