"""Whether a variable's effect varies between levels. Each slope is tried by likelihood ratio."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Floats, Ints, pair_codes, symmetric, triangle
from ...design.groupings import Grouping, groupings_of
from ...design.limits import MAX_BLOCK
from ...design.terms import Correlated, Given
from ...hypotheses.likelihood_ratio import chi_square_tail
from .baseline import MOST_CANDIDATES, Baseline, Candidate, Finding, new_directions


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
    parts = [effect for effect in written if effect != "Intercept"]
    if "Intercept" not in written:
        parts.insert(0, "0")
    effects = " + ".join([*parts, code])
    return f"Use re_formula={'~' + effects!r}" if part.side == "block" else f"Write ({effects} | {names.grouping})"


def _slope_candidates(baseline: Baseline) -> Iterator[tuple[int, Candidate, Floats]]:
    """A term to widen, a variable that varies within its levels, and the columns to add."""
    terms = baseline.design.structure.terms
    correlation = baseline.design.structure.residual.correlation
    if (correlation is not None and correlation.is_linear) or any(isinstance(term, Given) for term in terms):
        return
    for grouping in groupings_of(baseline.design):
        widenable = [
            index for index in grouping.terms if isinstance(terms[index], Correlated) or terms[index].width == 1
        ]
        if not widenable:
            continue
        known = np.hstack([terms[index].columns for index in grouping.terms])
        for variable in baseline.variables:
            if variable.is_factor and variable.values.max() >= 3:
                continue
            added = new_directions(known, variable.columns)
            width = known.shape[1] + added.shape[1]
            if known.shape[1] < width <= MAX_BLOCK and _is_replicated(grouping, variable, width):
                yield widenable[0], variable, added


def _is_replicated(grouping: Grouping, variable: Candidate, width: int) -> bool:
    """Whether enough levels have several values of the variable, and rows to spare after their effects."""
    cells: Ints = pair_codes(grouping.codes, np.unique(variable.values, return_inverse=True)[1])
    distinct = np.bincount(Grouping(cells).parents(grouping.codes))
    return bool(((distinct > 1) & (grouping.sizes > width)).sum() >= max(4, grouping.count // 10))
