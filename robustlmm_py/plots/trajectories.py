"""One panel for each group, with its values and fitted lines."""

from __future__ import annotations

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._typing import Label
from ..display.labels import figure_text, figure_texts
from ..estimators.options import whole_number
from ..exceptions import OptionError, SizeLimitError, listing
from ..reading.values import lookup
from ..results.fit import Fit
from .cells import FlaggedCells, abscissa, draw_points, flagged_cells, ring_censored, worst_first
from .style import BLUE, GREY, RED

_MOST_PANELS = 200


def plot_groups(
    fit: Fit, outliers: FlaggedCells, groups: Label | Sequence[Label] | None, x: str | None, max_groups: int
) -> Figure:
    """One panel for each group: its values, its own fit and the population's."""
    problem = fit.problem
    cells = outliers.all_cells
    along, title, labels = abscissa(fit, x)
    if groups is None:
        shown = worst_first(fit, outliers)[: whole_number("max_groups", max_groups, 1)]
    else:
        wanted = pd.Index(list(groups) if pd.api.types.is_list_like(groups) else [groups])  # type: ignore[call-overload]
        shown = lookup(problem.group_labels, wanted)
        if not len(shown) or (shown < 0).any():
            raise OptionError(
                f"The fit has no group {listing(wanted[shown < 0])}. Its groups are {listing(problem.group_labels)}."
            )
    if len(shown) > _MOST_PANELS:
        raise SizeLimitError(
            f"{len(shown):,} groups are too many for one figure; the limit is {_MOST_PANELS}. Choose some with "
            "groups=, or see more at once with plot_outliers()."
        )
    across = min(len(shown), 6 if len(shown) > 24 else 3)
    down = math.ceil(len(shown) / across)
    figure, axes = plt.subplots(
        down,
        across,
        figsize=(max(5.5, 0.8 + 1.7 * across), 1.2 + 1.6 * down),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    fitted = cells["fitted"].to_numpy()
    values = cells["value"].to_numpy()
    population = problem.mean(fit.record.beta)
    is_turned_back = not np.array_equal(values, problem.y) or not fit.observation.has_scale
    if is_turned_back:
        population = fit.observation.expected(population)
    is_censored = ~np.broadcast_to(fit.observation.is_exact, len(values))
    flagged = flagged_cells(cells)
    for ax, code, name in zip(axes.flat, shown, figure_texts(problem.group_labels[shown]), strict=False):
        rows = np.flatnonzero(problem.groups == code)
        rows = rows[np.argsort(along[rows], kind="stable")]
        few = rows[:: math.ceil(len(rows) / 1000)]
        single = "_" if len(rows) == 1 else ""
        ax.plot(along[few], population[few], "--", color=GREY, linewidth=1, marker=single)
        ax.plot(along[few], fitted[few], color=BLUE, linewidth=1.4, marker=single, zorder=3)
        bulk = np.concatenate([fitted[rows], population[rows], values[rows[~flagged[rows]]]])
        reach = 3 * max(np.ptp(bulk), 0 if is_turned_back else np.sqrt(fit.scaled.eta))
        draw_points(ax, along[rows], values[rows], flagged[rows], (bulk.min() - reach, bulk.max() + reach))
        ring_censored(ax, along[rows], values[rows], is_censored[rows])
        ax.set_title(name, fontsize=9)
        ax.tick_params(labelsize=9)
        if labels:
            step = math.ceil(len(labels) / 6)
            ax.set_xticks(np.arange(0, len(labels), step), labels[::step], rotation=45)
    for ax in axes.flat[len(shown) :]:
        ax.set_visible(False)
    keys = [
        Line2D([], [], color=BLUE),
        Line2D([], [], color=GREY, linestyle="--"),
        *(Line2D([], [], color=RED, marker=m, linestyle="") for m in "x^"),
    ]
    if is_censored.any():
        keys.append(Line2D([], [], color=BLUE, marker="o", markerfacecolor="none", linestyle=""))
    part = None
    if groups is None and len(shown) < len(problem.group_labels):
        part = f"The worst {len(shown)} of {len(problem.group_labels):,} groups"
    figure.legend(
        keys,
        ["group's fit", "population", "flagged", "off the scale", "censored"][: len(keys)],
        loc="outside upper center",
        ncols=3,
        frameon=False,
        title=part,
    )
    figure.supxlabel(figure_text(title), fontsize=10)
    figure.supylabel(figure_text(problem.names.response), fontsize=10)
    return figure
