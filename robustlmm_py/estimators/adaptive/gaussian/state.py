"""What the passes for a Gaussian response hand on: the weights, and the variances that move with them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._arrays import Bools, Floats, as_column
from ....design.core import Design
from ..factors import factors_of
from ..weights import Levels, Weights

# No share of strays trims the squares by more.
_LEAST_CONSISTENCY = 0.3


@dataclass(frozen=True)
class GaussianState(Weights):
    consistency: Floats | float  # by which the cells' squares are divided
    gamma: Floats
    eta: Floats | float

    @classmethod
    def of_rows(cls, design: Design, keep: Bools, gamma: Floats, eta: Floats | float) -> GaussianState:
        """These rows belong and the others are strays. All levels belong, and are equally noisy."""
        ones = tuple(np.ones((*keep.shape[:-1], factor.count)) for factor in factors_of(design))
        return cls(keep.astype(float), ones, tuple(0 * one for one in ones), np.ones(keep.shape[:-1]), gamma, eta)

    def others(self) -> list[Floats]:
        return [as_column(self.consistency), as_column(np.log(self.eta) / 2)]

    def parameters(self) -> Floats:
        return self.gamma

    def _with_parts(self, shared: tuple[Floats, Levels, Levels], others: list[Floats], last: Floats) -> GaussianState:
        consistency, log_deviation = others
        return GaussianState(
            *shared, consistency.clip(_LEAST_CONSISTENCY, 1)[..., 0], last, np.exp(2 * log_deviation[..., 0])
        )
