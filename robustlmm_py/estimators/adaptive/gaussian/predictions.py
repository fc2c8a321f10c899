"""What a pass asks of the weighted model: each cell and level, predicted from all other rows.

beta's uncertainty is included. P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, and e = y - X beta. Variances
are in units of eta.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ...._arrays import Bools, Floats
from ....design.core import Design
from ..constants import TUNING
from ..factors import factors_of
from ..levels import LevelPredictions
from .state import GaussianState


@dataclass(frozen=True)
class CellPredictions:
    """All are (N,). A cell that belongs has its own variance sigma^2, and its prediction the variance v."""

    variance: Floats  # sigma^2 + v
    noise_share: Floats  # s = sigma^2 / (sigma^2 + v)
    errors: Floats  # r / sqrt(eta)
    # Where residuals correlate, the cell's terms in its level's degrees of freedom and sum of squares.
    series_dof: Floats | None = None
    series_square: Floats | None = None

    @property
    def noise(self) -> Floats:
        """sigma^2."""
        return self.noise_share * self.variance

    @property
    def dof(self) -> Floats:
        return self.noise_share if self.series_dof is None else self.series_dof

    def squares(self) -> Floats:
        """A new array."""
        if self.series_square is not None:
            return self.series_square.copy()
        return self.errors**2 / self.variance * self.noise_share


@dataclass(frozen=True)
class PassPredictions:
    beta: Floats
    precision: Floats  # X' Sigma^-1 X
    distance: Floats | float  # e' Sigma^-1 e / eta
    cells: CellPredictions
    levels: dict[int, LevelPredictions]  # of each factor that has effects, by its number


class WeightedModel(ABC):
    """The Gaussian model of a state. Cell i has the precision a_i h_i, where h_i multiplies those of its levels.

    Correlated residuals cannot be weighted one by one, so there a is 0 or 1.
    """

    def __init__(self, design: Design, state: GaussianState) -> None:
        self.design = design
        self.state = state
        self.factors = factors_of(design)
        self.keep: Bools = state.cells > TUNING.least_cell
        self.odds = state.odds()
        self.is_serial = design.structure.residual.correlation is not None

    @abstractmethod
    def predictions(self) -> PassPredictions:
        """Under generalised least squares."""

    @abstractmethod
    def through_predictions(self) -> Floats:
        """(J + 1,) -d sum_i log(v_i + sigma_i^2 / a_i) / d(gamma, log eta), as far as the parameters act through v."""

    def through_levels(self, number: int, predictions: LevelPredictions) -> Floats | float:
        """(J,) -d sum_l log |K_l^-1| / d gamma over one factor's levels, for the parameters that are not its own."""
        return 0.0

    def reml_gradient(self, beta: Floats) -> Floats:
        """(J,) of its own -2 log L, with eta held. A pass needs it only where residuals correlate."""
        raise NotImplementedError
