"""What every estimator is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._arrays import Floats
from ..design.core import Design
from ..solver.newton import Convergence
from ..solver.space import Space
from .rho import Rho

Tick = Callable[[], None]


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit`."""

    estimator: str
    first: Rho | None  # rho1
    second: Rho | None  # rho2
    method: str | None  # of smdm's consistency factors
    cov_type: str
    min_ratio: float | None
    init: str
    max_partners: int | None
    maxiter: int | None
    tol: float
    seed: int

    @property
    def newton_steps(self) -> int:
        return self.maxiter or 200


@dataclass(frozen=True)
class Start:
    beta: Floats
    gamma: Floats
    given: bool = False  # by the user or an earlier fit, so that no other start is tried


@dataclass(frozen=True)
class Solution:
    """An estimator's answer, for a standardised response."""

    beta: Floats
    gamma: Floats
    eta: float
    objective: float
    convergence: Convergence
    state: object  # what inference needs; its type tells which equations were solved
    weights: Callable[[], Floats]  # (N,) robustness weights; NaN for a row that took no part
    noiseless: bool = False
    effects: Floats | None = None  # (N, S) each row's random effects, if the estimator has its own
    effect_weights: Floats | None = None  # (N, S)
    remarks: tuple[str, ...] = ()  # for the summary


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
