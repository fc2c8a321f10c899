"""A pilot's layout with more or fewer levels of a grouping factor, which copy its own and keep its balance."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Ints, stable_order
from ..design.groupings import Grouping
from ..reading.factors import Levels
from ..reading.problem import Problem
from ..reading.values import combine, factorise


def grouping_columns(problem: Problem) -> list[str]:
    """The columns whose values are labels of random levels, those of the groups first."""
    recipe = problem.recipe
    assert recipe is not None
    names = [*recipe.sources.get("groups", ()), *(name for part in recipe.parts for name in part.grouping)]
    for part in recipe.parts:
        if part.by_level:
            names += [name for code in recipe.encoder(part.side).factors for name in recipe.columns_in(code)]
    of_zeros = grouping_columns(problem.zeros) if problem.zeros else []
    return list(dict.fromkeys(map(str, [*names, *problem.series_columns, *of_zeros])))


def resized(layout: pd.DataFrame, problem: Problem, factor: str, count: int) -> pd.DataFrame:
    """`problem` is the model on this layout. The labels of factors that are nested in this one are made new too."""
    columns = grouping_columns(problem)
    codes = _levels_of(layout, problem, factor)
    levels = Grouping(codes)
    chosen = np.resize(_balanced_order(levels, problem, [name for name in columns if name != factor], layout), count)
    members = np.split(stable_order(codes), np.cumsum(levels.sizes)[:-1])
    frame = layout.iloc[np.concatenate([members[level] for level in chosen])].reset_index(drop=True)
    new = np.repeat(np.arange(count), levels.sizes[chosen])
    for name in columns:
        inner = Grouping(factorise(layout[name])[0])
        if name != factor and inner.count > levels.count and inner.is_inside(levels):
            frame[name] = combine([pd.Series(new), frame[name]])[0]
    frame[factor] = new
    return frame


def count_levels(layout: pd.DataFrame, problem: Problem, factor: str) -> int:
    return int(_levels_of(layout, problem, factor).max()) + 1


def _levels_of(layout: pd.DataFrame, problem: Problem, factor: str) -> Ints:
    """Where its labels are reused within an outer factor, each of their combinations is a level."""
    for name, (codes, _) in problem.groupings.items():
        if name.split(":")[-1] == factor:
            return codes
    return factorise(layout[factor])[0]


def _balanced_order(levels: Grouping, problem: Problem, others: list[str], layout: pd.DataFrame) -> Ints:
    """The levels in an order of which any first few hold each arm, and each outer level, in its proportion."""
    assert problem.recipe is not None
    labelled = [factorise(layout[name])[0] for name in others]
    for value in problem.recipe.encoder("fixed").values.values():
        codes = value.codes if isinstance(value, Levels) else factorise(value[:, 0])[0]
        labelled.append(codes)
    between = [
        codes for codes in labelled if 2 * (codes.max() + 1) <= levels.count and levels.is_inside(Grouping(codes))
    ]
    strata = (
        combine([pd.Series(levels.parents(codes)) for codes in between])[0]
        if between
        else np.zeros(levels.count, dtype=int)
    )
    # Shuffled, since the pilot's own order may follow a covariate or the groups' sizes.
    shuffled = np.random.default_rng(0).permutation(levels.count)
    places = pd.Series(strata[shuffled]).groupby(strata[shuffled]).cumcount().to_numpy()
    return shuffled[np.lexsort((strata[shuffled], (places + 0.5) / np.bincount(strata)[strata[shuffled]]))]
