"""Whether residuals that are near in time correlate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ..._arrays import Floats, pair_codes, places_within
from ...design.correlations import Autoregressive
from ...design.groupings import Grouping, groupings_of
from ...design.terms import Given
from ...exceptions import listing
from ...hypotheses.likelihood_ratio import chi_square_tail
from ...reading.times import Clock
from .baseline import Baseline, Finding


def serial(baseline: Baseline) -> Finding | None:
    """Do residuals that are near in time correlate? Without `time`, it tries the variables that could be one."""
    design = baseline.design
    deviance, start = baseline.plain_fit
    trials = []
    structure = design.structure
    series = groupings_of(design)[-1]
    if (
        not design.has_independent_groups
        or structure.residual.correlation is not None
        or any(isinstance(t, Given) for t in structure.terms)
    ):
        return None
    if np.median(series.sizes[series.codes]) <= 2:
        return None
    for argument, times in _possible_times(baseline, series):
        correlation = cast(Autoregressive, Autoregressive.on(series.codes, design.group, times.astype(float)))
        larger = replace(structure, residual=replace(structure.residual, correlation=correlation))
        lowered = baseline.deviance(
            larger, np.insert(start.gamma, structure.n_ratios, correlation.start * 0.5 ** (1 / correlation.usual_lag))
        )
        trials.append((chi_square_tail(deviance - lowered, 1, bool(np.isfinite(correlation.lower[0]))), argument))
    if not trials:
        return None
    pvalue, argument = min(trials)
    recipe = baseline.problem.recipe
    by_default = recipe is not None and "block" in recipe.sides and recipe.arguments["re_formula"] is None
    arguments = "correlation='ar1'" + argument
    if by_default:
        arguments += ", re_formula='1'"
    return Finding(min(pvalue * len(trials), 1), f"Residuals that are near in time correlate. Add {arguments}.")


def _possible_times(baseline: Baseline, series: Grouping) -> Iterator[tuple[str, Floats]]:
    """The argument to add and the times: `time`, or else numbers that differ within every series."""
    design = baseline.design
    recipe = baseline.problem.recipe

    def can_be(values: Floats) -> bool:
        return bool(pair_codes(series.codes, np.unique(values, return_inverse=True)[1]).max() + 1 == len(values))

    if baseline.time is not None and can_be(baseline.time.values):
        yield _given_times(baseline)
        return
    numbers = {}
    if recipe is not None:
        for code in recipe.codes("fixed"):
            for name in recipe.columns_in(code):
                if recipe.table[name].dtype.kind in "if":
                    numbers[name] = recipe.table[name].to_numpy(dtype=float)[design.order]
    usable = sorted((name for name in numbers if can_be(numbers[name])), key=lambda name: len(np.unique(numbers[name])))
    yield from ((f", time={name!r}", numbers[name]) for name in usable[:2])


def _given_times(baseline: Baseline) -> tuple[str, Floats]:
    """The model's own `time`. Labels have no order, so they are tried in that of the rows, and must be given one."""
    design = baseline.design
    labels = baseline.problem.time_labels
    occasions = design.structure.occasions
    assert labels is not None and occasions is not None
    clock = Clock.of(labels, None, groupings_of(design)[-1].codes, occasions)
    if clock is not None:
        return "", clock.positions(labels, labels)[occasions]
    places = design.to_user_order(groupings_of(design)[-1].codes)
    usual_place = np.bincount(occasions, places_within(places)[design.order]) / np.maximum(np.bincount(occasions), 1)
    order = np.argsort(usual_place, kind="stable")
    title = baseline.problem.names.time
    categories = listing(labels[order], 40)
    return f", time=pd.Categorical(data[{title!r}], [{categories}], ordered=True)", np.argsort(order)[occasions]
