"""What the iteration carries from step to step, and the weighted Gaussian model that it stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ...._arrays import Bools, Floats, Ints, semidefinite_root
from ...._caching import cached_property
from ....design.core import Design
from ....design.groupings import Grouping, groupings_of, series_of
from ....design.terms import Correlated, Shift
from ....gaussian import Gaussian, Sigma, Weighting
from ...starts import has_full_rank
from ..constants import TUNING


class GroupingFactor:
    """One grouping of the rows, with the columns of its levels' effects."""

    def __init__(self, design: Design, grouping: Grouping) -> None:
        self.grouping = grouping
        self.codes = grouping.codes
        self.count = grouping.count
        self.terms = [design.structure.terms[index] for index in grouping.terms]
        self.width = sum(term.width for term in self.terms)
        self.spans = [design.structure.spans[index] for index in grouping.terms]
        series = series_of(design)
        # A spread scales whole series, so a factor that cuts through them has none.
        holds_series = series is None or Grouping(series).is_inside(grouping)
        self.has_spreads = holds_series and TUNING.levels_for_spreads <= self.count < len(self.codes)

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
                matrices.append(block_diag(*blocks))
        return np.reshape(matrices, (-1, self.width, self.width))

    @cached_property
    def params(self) -> Ints:
        """Where its terms' parameters are in gamma."""
        return np.concatenate([np.arange(span.start, span.stop) for span in self.spans])

    def level_df(self, probabilities: Floats) -> float:
        """Of a new level's t law: the levels that belong, less one for their mean and one for each effect."""
        widest = max(term.width if isinstance(term, Correlated) else 1 for term in self.terms)
        return max(float(probabilities.sum()) - 1 - widest, TUNING.least_df)

    def freeing_covariances(self, gamma: Floats, precision: float = 1.0) -> list[Floats]:
        """For each term, M = G + I / (precision of a mean level): about the covariance of a level's own estimate.

        A level of probability b gets G + (1 / b - 1) M, so it keeps the share b of its weight even where G is singular.
        """
        found = []
        for term, span in zip(self.terms, self.spans, strict=True):
            root = semidefinite_root(term.covariance(gamma[span]))
            found.append(root @ root.T + np.eye(term.width) * self.count / (precision * len(self.codes)))
        return found


def with_group_shifts(design: Design) -> Design:
    """The design, with a `Shift` if its groups have no effects of their own, so that a group can be a stray."""
    if groupings_of(design)[0].terms or design.n_groups < TUNING.levels_for_spreads:
        return design
    shift = Shift(np.zeros(len(design.y), dtype=np.int64), np.ones((len(design.y), 1)))
    structure = replace(design.structure, terms=(*design.structure.terms, shift))
    return replace(design, structure=structure, cache=design.cached("cache with shifts", dict))


def factors_of(design: Design) -> list[GroupingFactor]:
    return design.cached(
        "adaptive factors", lambda: [GroupingFactor(design, grouping) for grouping in groupings_of(design)]
    )


@dataclass(frozen=True)
class State:
    cells: Floats  # (N,) a, each cell's probability of not being a stray
    levels: tuple[Floats, ...]  # for each factor, b likewise
    log_precisions: tuple[Floats, ...]  # for each factor, log h of its levels
    consistency: float  # by which the cells' squares are divided
    gamma: Floats
    eta: float

    @classmethod
    def of_rows(cls, design: Design, keep: Bools, gamma: Floats, eta: float) -> State:
        """These rows belong and the others are strays. All levels belong, and are equally noisy."""
        ones = tuple(np.ones(factor.count) for factor in factors_of(design))
        return cls(keep.astype(float), ones, tuple(np.log(one) for one in ones), 1.0, gamma, eta)

    def parts(self) -> list[Floats]:
        consistency = np.array([self.consistency])
        return [self.cells, *self.levels, *self.log_precisions, consistency, np.log([self.eta]), self.gamma]

    def as_vector(self) -> Floats:
        return np.concatenate(self.parts())

    def from_vector(self, vector: Floats) -> State:
        """A state of this one's shape, with the probabilities put back in their range."""
        *pieces, consistency, log_eta, gamma = np.split(vector, np.cumsum([len(part) for part in self.parts()[:-1]]))
        count = 1 + len(self.levels)
        cells, *levels = (piece.clip(0, 1) for piece in pieces[:count])
        # Copies, since a view would keep the whole vector in memory.
        log_precisions = tuple(piece.copy() for piece in pieces[count:])
        eta = float(np.exp(log_eta[0]))
        return State(cells, tuple(levels), log_precisions, min(max(consistency[0], 0.3), 1.0), gamma.copy(), eta)


class WeightedModel:
    """The Gaussian model of a state. Cell i has the precision a_i h_i, where h_i multiplies those of its levels.

    Correlated residuals cannot be weighted one by one, so there a is 0 or 1.
    """

    def __init__(self, design: Design, state: State) -> None:
        self.design = design
        self.state = state
        self.factors = factors_of(design)
        self.keep: Bools = state.cells > TUNING.least_cell
        self._precisions = np.where(self.keep, state.cells, 1)
        for factor, log_precisions in zip(self.factors, state.log_precisions, strict=True):
            self._precisions *= np.exp(log_precisions).take(factor.codes)
        self.odds = [1 / np.maximum(levels, TUNING.least_level) - 1 for levels in state.levels]
        correlation = design.structure.residual.correlation
        of_sums = correlation.variance_of_sums(state.gamma[design.structure.correlation_span]) if correlation else 1.0
        self.extra = [factor.freeing_covariances(state.gamma, 1 / of_sums) for factor in self.factors]
        self.weighting = weighting_of(self._precisions, self.factors, self.odds, self.extra)
        self.sigma = Gaussian(design, self.keep, self.weighting).at(state.gamma)

    @cached_property
    def is_spanned(self) -> bool:
        """Whether the rows kept span the fixed effects."""
        return self.sigma.gaussian.count == len(self.keep) or has_full_rank(self.design.x, self.keep)

    def with_higher_odds(self, number: int, rise: Floats) -> Sigma:
        """Sigma, if the levels of that factor were a little more likely strays."""
        odds = list(self.odds)
        odds[number] = odds[number] + rise
        weighting = weighting_of(self._precisions, self.factors, odds, self.extra)
        return Gaussian(self.design, self.keep, weighting).at(self.state.gamma)


def weighting_of(
    precisions: Floats, factors: list[GroupingFactor], odds: list[Floats], extra: list[list[Floats]]
) -> Weighting:
    """From each factor's odds and its terms' M."""
    by_term = {}
    for factor, level_odds, matrices in zip(factors, odds, extra, strict=True):
        for index, matrix in zip(factor.grouping.terms, matrices, strict=True):
            by_term[index] = (factor.codes, level_odds, matrix)
    # A linked term has no odds.
    none = (factors[0].codes, np.zeros(0), np.zeros(0))
    in_order = [by_term.get(index, none) for index in range(max(by_term, default=-1) + 1)]
    return Weighting(precisions, *(tuple(parts[place] for parts in in_order) for place in range(3)))
