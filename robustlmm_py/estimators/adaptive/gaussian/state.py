"""What the passes for a Gaussian response hand on, and the weighted Gaussian model that it stands for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._arrays import Bools, Floats
from ...._caching import cached_property
from ....design.core import Design
from ....design.groupings import groupings_of
from ....design.terms import Shift
from ....gaussian import Gaussian, Sigma
from ...starts import has_full_rank
from ..constants import TUNING
from ..factors import factors_of, weighting_of
from ..weights import Levels, Weights

# No share of strays trims the squares by more.
_LEAST_CONSISTENCY = 0.3


def with_group_shifts(design: Design) -> Design:
    """The design, with a `Shift` if its groups have no effects of their own, so that a group can be a stray."""
    if groupings_of(design)[0].terms or design.n_groups < TUNING.levels_for_spreads:
        return design
    shift = Shift(np.zeros(len(design.y), dtype=np.int64), np.ones((len(design.y), 1)))
    structure = replace(design.structure, terms=(*design.structure.terms, shift))
    return replace(design, structure=structure, cache=design.cached("cache with shifts", dict))


@dataclass(frozen=True)
class GaussianState(Weights):
    consistency: float  # by which the cells' squares are divided
    gamma: Floats
    eta: float

    @classmethod
    def of_rows(cls, design: Design, keep: Bools, gamma: Floats, eta: float) -> GaussianState:
        """These rows belong and the others are strays. All levels belong, and are equally noisy."""
        ones = tuple(np.ones(factor.count) for factor in factors_of(design))
        return cls(keep.astype(float), ones, tuple(0 * one for one in ones), 1.0, gamma, eta)

    def others(self) -> list[Floats]:
        return [np.array([self.consistency]), np.log([self.eta]) / 2]

    def parameters(self) -> Floats:
        return self.gamma

    def _with_parts(self, shared: tuple[Floats, Levels, Levels], others: list[Floats], last: Floats) -> GaussianState:
        (consistency,), (log_deviation,) = others
        return GaussianState(*shared, min(max(consistency, _LEAST_CONSISTENCY), 1.0), last, math.exp(2 * log_deviation))


class WeightedModel:
    """The Gaussian model of a state. Cell i has the precision a_i h_i, where h_i multiplies those of its levels.

    Correlated residuals cannot be weighted one by one, so there a is 0 or 1.
    """

    def __init__(self, design: Design, state: GaussianState) -> None:
        self.design = design
        self.state = state
        self.factors = factors_of(design)
        self.keep: Bools = state.cells > TUNING.least_cell
        self._precisions = np.where(self.keep, state.cells, 1)
        if any(log_precisions.any() for log_precisions in state.log_precisions):
            self._precisions *= np.exp(state.log_precisions_of_rows(self.factors))
        self.odds = state.odds()
        correlation = design.structure.residual.correlation
        self.is_serial = correlation is not None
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
