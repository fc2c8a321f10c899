"""The grouping factors whose levels may be strays or have spreads, and how a stray level's effects are freed."""

from __future__ import annotations

from copy import copy

import numpy as np

from ..._arrays import Bools, Floats, Ints, block_diagonal, semidefinite_root
from ..._caching import cached_property
from ...design.core import Design
from ...design.groupings import Grouping, groupings_of, series_of
from ...design.terms import Correlated
from ...gaussian import Weighting
from .constants import TUNING


class GroupingFactor:
    """One grouping of the rows, with the columns of its levels' effects."""

    def __init__(self, design: Design, grouping: Grouping) -> None:
        self.grouping = grouping
        self.codes = grouping.codes
        self.count = grouping.count
        # Of many responses, each may lack some levels, which then count for nothing.
        self.present: Bools | bool = True
        self.n_present: Ints | int = grouping.count
        self.terms = [design.structure.terms[index] for index in grouping.terms]
        self.width = sum(term.width for term in self.terms)
        self.spans = [design.structure.spans[index] for index in grouping.terms]
        series = series_of(design)
        # A spread scales whole series, so a factor that cuts through them has none.
        holds_series = series is None or Grouping(series).is_inside(grouping)
        self.has_spreads = holds_series and TUNING.levels_for_spreads <= self.count < len(self.codes)

    def on_rows(self, present: Bools) -> GroupingFactor:
        """For many responses that have these (R, N) rows."""
        other = copy(self)
        has_rows = self.grouping.totals(present) > 0
        other.present = has_rows
        other.n_present = has_rows.sum(axis=-1)
        return other

    @cached_property
    def first_rows(self) -> Ints:
        """Of each level. They increase, since levels are numbered by their first rows."""
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))

    @cached_property
    def basis(self) -> Floats:
        """(J, w, w) the G_j of its terms, for a level's effects side by side."""
        matrices = []
        for place, term in enumerate(self.terms):
            blocks = [np.zeros((other.width, other.width)) for other in self.terms]
            for matrix in term.basis:
                blocks[place] = matrix
                matrices.append(block_diagonal(*blocks))
        return np.reshape(matrices, (-1, self.width, self.width))

    @cached_property
    def params(self) -> Ints:
        """Where its terms' parameters are in gamma."""
        return np.concatenate([np.arange(span.start, span.stop) for span in self.spans])

    def level_df(self, probabilities: Floats) -> Floats:
        """Of a new level's t law: the levels that belong, less one for their mean and one for each effect."""
        widest = max(term.width if isinstance(term, Correlated) else 1 for term in self.terms)
        return np.maximum(probabilities.sum(axis=-1) - 1 - widest, TUNING.least_df)

    def freeing_covariances(self, gamma: Floats, precision: float = 1.0) -> list[Floats]:
        """For each term, M = G + I / (precision of a mean level): about the covariance of a level's own estimate.

        A level of probability b gets G + (1 / b - 1) M, so it keeps the share b of its weight even where G is singular.
        """
        found = []
        for term, span in zip(self.terms, self.spans, strict=True):
            root = semidefinite_root(term.covariance(gamma[span]))
            found.append(root @ root.T + np.eye(term.width) * self.count / (precision * len(self.codes)))
        return found


def factors_of(design: Design) -> list[GroupingFactor]:
    return design.cached(
        "adaptive factors", lambda: [GroupingFactor(design, grouping) for grouping in groupings_of(design)]
    )


def weighting_of(
    precisions: Floats, factors: list[GroupingFactor], odds: list[Floats], extra: list[list[Floats]]
) -> Weighting:
    """From each factor's odds and its terms' M."""
    by_term = {}
    for factor, of_levels, of_terms in zip(factors, odds, extra, strict=True):
        for index, matrix in zip(factor.grouping.terms, of_terms, strict=True):
            by_term[index] = (factor.codes, of_levels, matrix)
    # A linked term has no odds.
    none = (factors[0].codes, np.zeros(0), np.zeros(0))
    in_order = [by_term.get(index, none) for index in range(max(by_term, default=-1) + 1)]
    levels, level_odds, matrices = (tuple(parts[place] for parts in in_order) for place in range(3))
    return Weighting(precisions, levels, level_odds, matrices)
