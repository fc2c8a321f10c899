"""What every estimator is given and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Bools, Floats
from .._progress import Tick
from ..design.core import Design
from ..gaussian import Sigma, Weighting
from ..solver.newton import Convergence
from ..solver.space import Space
from .equations import Equations
from .rho import Rho

__all__ = ["Estimate", "Evidence", "WorkingModel", "Options", "Solution", "Start", "Tick"]

# From this many independent groups on, a sandwich is steady enough to be the default.
ENOUGH_GROUPS = 20
# Below this many, a random slope's covariance is too uncertain to be taken as known. From here on, allowing for that
# makes intervals longer than they need be. It is also where a family's errors turn to the sandwich over groups.
HANDFUL_OF_GROUPS = 10


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit`."""

    estimator: str
    first: Rho | None  # rho1
    second: Rho | None  # rho2
    method: str | None  # of smdm's consistency factors
    cov_type: str | None  # None lets the design decide
    min_ratio: float | None
    init: str
    max_partners: int | None
    maxiter: int | None
    tol: float
    seed: int
    points: int | None = None  # of the quadrature, along each effect
    # Under which model a family's strays are judged. Pickles from before there was a choice fall back on this value,
    # and logs of power studies hold the repr that lacked it.
    judge: str = field(default="model", repr=False)

    @property
    def newton_steps(self) -> int:
        return self.maxiter or 200


@dataclass(frozen=True)
class Start:
    beta: Floats
    gamma: Floats
    given: bool = False  # by the user or an earlier fit, so that no other start is tried
    others: tuple[Start, ...] = ()  # further high-breakdown starts, on small data


@dataclass(frozen=True)
class WorkingModel:
    """The Gaussian model on which model-based errors and their degrees of freedom rest."""

    sigma: Sigma
    eta: float
    beta_covariance: Floats
    # The derivative of -2 log L's gradient, for the errors of variances; None if the estimator has none.
    equations: Callable[[], Equations] | None
    # The information on (gamma, log eta) that weights cost, beside that of `sigma`.
    lost_information: Floats | float = 0.0
    # Whether `equations` give beta's covariance too, jointly with the others'. Otherwise it is `beta_covariance`.
    is_joint: bool = False


class Evidence(ABC):
    """What an estimator hands to inference. It needs only the methods behind the `cov_types` that it lists."""

    # The rows that the estimate rests on; None for all.
    keep: Bools | None = None
    # The weights of the Gaussian model that it rests on, if it has any.
    weighting: Weighting | None = None
    # Whether the plain sandwich is enlarged by each group's leverage.
    allows_for_leverage = False
    # What a penalty adds to the slope of beta's equations.
    prior_precision: Floats | float = 0.0
    # The default errors are a sandwich from so many independent groups on, and below that of this kind.
    groups_for_sandwich = ENOUGH_GROUPS
    kind_for_few_groups = "model"

    def in_own_terms(self, estimate: Estimate) -> Estimate:
        """The estimate in the parameters that `equations` and `model` are for."""
        return estimate

    def in_usual_terms(self, matrix: Floats, blind: Floats) -> tuple[Floats, Floats]:
        """A covariance of those and its blind directions, for (beta, gamma, log eta) and then any family's shape."""
        return matrix, blind

    def equations(self, cov_type: str) -> Equations:
        """The estimating equations with each group's scores, for a sandwich."""
        raise NotImplementedError

    def weighted_columns(self) -> Floats:
        """(N, k) W X, where to first order the estimate solves X'W (y - X beta) = 0. For 'adjusted'."""
        raise NotImplementedError

    def model(self) -> WorkingModel | None:
        """For 'model'. Given None, inference borrows that of the reweighted fit."""
        return None

    def response_scores(self) -> tuple[Floats, Floats]:
        """(N,) the derivative of log L in each row's offset, and the weight of each row's density. For `boxcox`."""
        raise NotImplementedError

    @abstractmethod
    def objective(self, unit: float) -> float:
        """The value reported, for a response `unit` times as large and the user's own columns."""


@dataclass(frozen=True)
class FactorNoise:
    """What the adaptive estimator found for the B levels of one grouping factor."""

    kappa: float  # the degrees of freedom of the law of h; infinite if all levels are equally noisy
    stray_share: float  # rho; NaN for a factor with no random effects
    precisions: Floats  # (B,) h
    dof: Floats  # (B,) m, the residual degrees of freedom behind each h
    probabilities: Floats  # (B,) b, of not being a stray


@dataclass(frozen=True)
class Noise:
    stray_share: float  # pi, among the cells
    factors: tuple[FactorNoise, ...]  # for each of the design's groupings


@dataclass(frozen=True)
class Solution:
    """An estimator's answer, for a standardised response."""

    beta: Floats
    gamma: Floats
    eta: float
    convergence: Convergence
    evidence: Evidence
    weights: Callable[[], Floats]  # (N,) robustness weights; NaN for a row that took no part
    noiseless: bool = False
    effects: Floats | None = None  # (N, S) each row's random effects, if the estimator has its own
    effect_weights: Floats | None = None  # (N, S)
    remarks: tuple[str, ...] = ()  # for the summary
    n_leverage: int = 0  # rows not used because they are far out in the predictors
    noise: Noise | None = None


@dataclass(frozen=True)
class Estimate:
    """A solution for (y - X centre) / unit, with the way back to the data's units."""

    design: Design  # with the standardised response
    space: Space
    solution: Solution
    centre: Floats
    unit: float

    @property
    def beta(self) -> Floats:
        return self.centre + self.unit * self.solution.beta

    @property
    def eta(self) -> float:
        return self.solution.eta * self.unit**2

    @property
    def theta(self) -> Floats:
        """(beta, gamma, log eta) for the standardised response."""
        return np.concatenate([self.solution.beta, self.solution.gamma, [np.log(self.solution.eta)]])
