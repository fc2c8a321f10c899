"""Checks of the covariance model. Each tries a few larger models by likelihood ratio, with Bonferroni's adjustment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ..._arrays import Floats, Ints, pair_codes, places_within, symmetric, triangle
from ...design.correlations import Autoregressive
from ...design.groupings import Grouping, groupings_of
from ...design.limits import MAX_BLOCK
from ...design.terms import Correlated, Given
from ...exceptions import listing
from ...hypotheses.likelihood_ratio import chi_square_tail
from ...reading.times import Clock
from .baseline import ALPHA, MOST_CANDIDATES, Baseline, Finding, Variable, new_directions, standardised

# A number with so few values may also act as a factor.
_FEW_VALUES = 12
# Rows that a variance of their own needs.
_ROWS_PER_VARIANCE = 5
_FITTED = "the fitted value"


def spread(baseline: Baseline) -> Finding | None:
    """Does the residual variance change with time, a variable or the fitted value? Adds terms one by one."""
    structure = baseline.design.structure
    deviance, start = baseline.plain_fit
    candidates = _spread_candidates(baseline)
    chosen = []
    first = None
    while True:
        scale = structure.residual.scale
        trials = []
        for variable in candidates:
            if count := (added := new_directions(_with_constant(scale), variable.columns)).shape[1]:
                larger = replace(structure, residual=replace(structure.residual, scale=np.hstack([scale, added])))
                lowered = baseline.deviance(
                    larger, np.append(start.gamma, np.zeros(larger.n_params - len(start.gamma)))
                )
                trials.append((chi_square_tail(deviance - lowered, count, False), lowered, variable.code, larger))
        if not trials:
            break
        if first is None:
            first = min(min(trial[0] for trial in trials) * len(trials), 1)
        # A formula cannot name the fitted value, so any variable that explains the spread comes before it.
        named = [trial for trial in trials if trial[2] != _FITTED and trial[0] * len(trials) < ALPHA]
        pvalue, deviance, code, structure = min(named or trials, key=lambda trial: trial[:2])
        # The advice goes a little further than the flag, so that following it leaves nothing to flag.
        if first >= ALPHA or pvalue * len(trials) >= 5 * ALPHA:
            break
        chosen.append(code)
    if first is None:
        return None
    recipe = baseline.problem.recipe
    written = [] if recipe is None else [":".join(term) for term in recipe.sides["scale"] if term]
    terms = [code for code in chosen if code != _FITTED]
    if not terms:
        terms = [name for name in baseline.problem.names.terms if name != "Intercept"]
    formula = "~" + " + ".join(dict.fromkeys(written + terms))
    transform = " Or transform the response, by its logarithm say." if _FITTED in chosen else ""
    return Finding(first, f"The spread changes with {' and '.join(chosen)}. Add scale_formula={formula!r}.{transform}")


def _with_constant(columns: Floats) -> Floats:
    return np.column_stack([np.ones(len(columns)), columns])


def _spread_candidates(baseline: Baseline) -> list[Variable]:
    """Time, the variables (those of few values also as factors), and the fitted value."""
    design = baseline.design
    time = baseline.time
    correlation = baseline.design.structure.residual.correlation
    found = {variable.code: variable for variable in (*([time] if time else []), *baseline.variables)}
    for variable in list(found.values()):
        if not variable.is_factor and 2 < len(np.unique(variable.values)) <= _FEW_VALUES:
            found.setdefault(f"C({variable.code})", Variable(f"C({variable.code})", variable.values, True))
    by_time = time is not None and correlation is not None and correlation.is_variance.any()

    def is_useful(variable: Variable) -> bool:
        if (
            by_time
            and time is not None
            and len(np.unique(np.column_stack([time.values, variable.values]), axis=0)) == len(np.unique(time.values))
        ):
            return False
        counts = np.unique(variable.values[baseline.keep], return_counts=True)[1]
        return not variable.is_factor or (len(counts) <= _FEW_VALUES and counts.min() >= _ROWS_PER_VARIANCE)

    useful = [variable for variable in found.values() if is_useful(variable)][:MOST_CANDIDATES]
    fitted = baseline.problem.mean(design.beta_map @ baseline.reweighted.beta)[design.order]
    return useful + [Variable(_FITTED, fitted, False)] * (design.x.shape[1] > 2)


def serial(baseline: Baseline) -> Finding | None:
    """Do residuals that are near in time correlate? Without `time`, it tries the variables that could be one."""
    design = baseline.design
    deviance, start = baseline.plain_fit
    trials = []
    structure = design.structure
    series = groupings_of(design)[-1]
    if (
        design.crossed
        or structure.residual.correlation is not None
        or any(isinstance(t, Given) for t in structure.terms)
    ):
        return None
    for argument, times in _possible_times(baseline, series) if np.median(series.sizes[series.codes]) > 2 else ():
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
    arguments = "correlation='ar1'" + argument + ", re_formula='1'" * by_default
    return Finding(min(pvalue * len(trials), 1), f"Residuals that are near in time correlate. Add {arguments}.")


def _possible_times(baseline: Baseline, series: Grouping) -> Iterator[tuple[str, Floats]]:
    """The argument to add and the times: `time`; else numbers that differ within every series, and the rows' order."""
    design = baseline.design
    recipe = baseline.problem.recipe

    def can_be(values: Floats) -> bool:
        return bool(pair_codes(series.codes, np.unique(values, return_inverse=True)[1]).max() + 1 == len(values))

    if baseline.time is not None and can_be(baseline.time.values):
        yield _given_times(baseline)
        return
    columns = (
        {}
        if recipe is None
        else {name: recipe.table[name] for code in recipe.codes("fixed") for name in recipe.columns_in(code)}
    )
    numbers = {
        name: column.to_numpy(dtype=float)[design.order]
        for name, column in columns.items()
        if column.dtype.kind in "if"
    }
    usable = sorted((name for name in numbers if can_be(numbers[name])), key=lambda name: len(np.unique(numbers[name])))
    order = np.lexsort((design.order, series.codes))
    position = np.empty(len(order))
    position[order] = np.arange(len(order)) - np.searchsorted(series.codes[order], series.codes[order])
    yield from ((f", time={name!r}", numbers[name]) for name in usable[:2])
    same_series = np.diff(series.codes[order]) == 0
    if not any((np.diff(numbers[name][order])[same_series] > 0).all() for name in usable):
        yield ", time=<each row's position in its group, from groupby(...).cumcount()>", position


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


def slopes(baseline: Baseline) -> Finding | None:
    """Does the effect of a variable vary between the levels of a grouping factor?"""
    deviance, start = baseline.plain_fit
    structure = baseline.design.structure
    trials = []
    for index, variable, added in list(_slope_candidates(baseline))[:MOST_CANDIDATES]:
        term = structure.terms[index]
        span = structure.spans[index]
        width = term.width + added.shape[1]
        block = np.eye(width) * 0.1
        block[: term.width, : term.width] = symmetric(start.gamma[span], term.width)
        terms = list(structure.terms)
        terms[index] = Correlated(term.levels, np.hstack([term.columns, added]))
        gamma = np.concatenate([start.gamma[: span.start], block[triangle(width)], start.gamma[span.stop :]])
        lowered = baseline.deviance(replace(structure, terms=tuple(terms)), gamma)
        trials.append((chi_square_tail(deviance - lowered, len(gamma) - len(start.gamma), True), index, variable.code))
    if not trials:
        return None
    pvalue, index, code = min(trials)
    grouping = baseline.problem.names.random[index].grouping
    change = _with_slope(baseline, index, code)
    advice = f"The effect of {code} varies between the levels of {grouping}. {change}."
    return Finding(min(pvalue * len(trials), 1), advice)


def _with_slope(baseline: Baseline, index: int, code: str) -> str:
    """The change to the call that widens this random term by a slope."""
    recipe = baseline.problem.recipe
    names = baseline.problem.names.random[index]
    if recipe is None:
        return f"Add {code} to exog_re"
    part = recipe.parts[index]
    written = list(names.columns)
    if part.column is None and not part.by_level:
        written = [":".join(term) or "Intercept" for term in recipe.sides[part.side]]
    effects = " + ".join(
        ["0"] * ("Intercept" not in written) + [effect for effect in written if effect != "Intercept"] + [code]
    )
    return f"Use re_formula={'~' + effects!r}" if part.side == "block" else f"Write ({effects} | {names.grouping})"


def _slope_candidates(baseline: Baseline) -> Iterator[tuple[int, Variable, Floats]]:
    """A term to widen, a variable that varies within its levels, and the columns to add."""
    design = baseline.design
    structure = baseline.design.structure
    if structure.residual.correlation is not None and structure.residual.correlation.is_linear:
        return
    for grouping in groupings_of(design):
        widenable = [
            index
            for index in grouping.terms
            if isinstance(structure.terms[index], Correlated) or structure.terms[index].width == 1
        ]
        if not widenable or any(isinstance(term, Given) for term in structure.terms):
            continue
        known = np.hstack([structure.terms[index].columns for index in grouping.terms])
        for variable in (
            candidate for candidate in baseline.variables if not candidate.is_factor or candidate.values.max() < 3
        ):
            added = new_directions(
                known, standardised(variable.values)[:, None] if not variable.is_factor else variable.columns
            )
            if 0 < added.shape[1] <= MAX_BLOCK - known.shape[1] and _is_replicated(
                grouping, variable, known.shape[1] + added.shape[1]
            ):
                yield widenable[0], variable, added


def _is_replicated(grouping: Grouping, variable: Variable, width: int) -> bool:
    """Whether enough levels have several values of the variable, and rows to spare after their effects."""
    cells: Ints = pair_codes(grouping.codes, np.unique(variable.values, return_inverse=True)[1])
    distinct = np.bincount(Grouping(cells).parents(grouping.codes))
    return bool(((distinct > 1) & (grouping.sizes > width)).sum() >= max(4, grouping.count // 10))
