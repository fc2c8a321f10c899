"""A problem without some of its rows, made without reading the formula again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Bools, Ints
from .factors import Levels
from .from_formula import rare_levels
from .problem import Problem
from .refusals import checked


def without_rows(problem: Problem, dropped: Bools) -> Problem | None:
    """None if reading the smaller data could give other columns, levels or labels.

    It could where a term learns from its rows, as center() does, or where a level, a group or an occasion is lost.
    """
    recipe = problem.recipe
    structure = problem.structure
    if recipe is None or structure.residual.correlation is not None or not problem.observation.is_linear:
        return None
    rows = np.flatnonzero(~dropped)
    factors = [recipe.factor(code) for code in recipe.codes(*recipe.sides)]
    if not all(factor.is_plain_column for factor in factors):
        return None
    labelled = [factor.fitted.codes for factor in factors if isinstance(factor.fitted, Levels)]
    labelled += [problem.groups, *(term.levels for term in structure.terms)]
    labelled += [codes for codes, _ in problem.groupings.values()]
    if structure.occasions is not None:
        labelled.append(structure.occasions)
    if problem.crossed or any(_loses_a_level(codes, rows) for codes in labelled):
        return None
    table = recipe.table.iloc[rows].reset_index(drop=True)
    index = problem.index[rows]
    fewer = replace(recipe, table=table, index=index)
    fewer.built["checked"] = set(recipe.sides)
    for factor in factors:
        fewer.built[factor.code] = factor.on_rows(rows, table, index)
    smaller = replace(
        problem,
        y=problem.y[rows],
        exog=problem.exog[rows],
        structure=structure.take(rows),
        groups=problem.groups[rows],
        index=index,
        recipe=fewer,
        n_dropped=problem.n_dropped + int(dropped.sum()),
        rare_levels=rare_levels(fewer.encoder("fixed"), problem.groups[rows]),
        offset=None if problem.offset is None else problem.offset[rows],
    )
    return checked(smaller)


def _loses_a_level(codes: Ints, rows: Ints) -> bool:
    return bool(np.count_nonzero(np.bincount(codes[rows])) < np.count_nonzero(np.bincount(codes)))
