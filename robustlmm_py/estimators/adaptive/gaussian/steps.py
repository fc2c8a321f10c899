"""Newton's step on the equations of the variances. Near the solution, one Hessian serves for all passes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...._arrays import Floats
from ....design.core import Design
from ....solver.newton import RATIO_CEILING, Derivatives, descend, short_step
from ....solver.space import Space
from ...base import Tick
from ...likelihood import Deviance, Likelihood
from ...likelihood.deviance import barrier
from ...starts import exact_fit
from ..loop import Pace
from .factorised import FactorisedModel
from .passes import VarianceStep, gamma_importance
from .state import GaussianState
from .variances import VarianceEquations

# A Hessian serves until some parameter has moved this far, in the units of `gamma_importance`.
_LARGEST_DRIFT = 0.05
# Once gamma has swung. On a flat ridge the tilted deviance bends far less than the equations, and each overshoots.
_MARQUARDT = 0.2


@dataclass(frozen=True)
class _Curvature:
    """What a full step found out at `gamma`."""

    gamma: Floats
    derivatives: Derivatives
    squares: Floats  # (J,) -d log D / d gamma, for the distance D = e' Sigma^-1 e


class FactorisedAlgebra:
    """See `passes.Algebra`. It takes full steps, or short ones with the last full step's Hessian."""

    def __init__(self, design: Design, space: Space, tol: float, tick: Tick) -> None:
        self._design = design
        self._space = space
        self._tol = tol
        self._tick = tick
        self._last: _Curvature | None = None

    def model(self, state: GaussianState) -> FactorisedModel:
        return FactorisedModel(self._design, state)

    def project(self, gamma: Floats) -> Floats:
        return self._space.project(gamma)

    def step(self, equations: VarianceEquations, pace: Pace[GaussianState]) -> VarianceStep:
        found = self._short_step(equations, self._last) if pace.is_near and self._last else None
        return found or self._full_step(equations, bool(pace.parameters_have_swung))

    def _full_step(self, equations: VarianceEquations, is_stiff: bool) -> VarianceStep:
        """One step of the minimiser on the tilted deviance, with its trust region."""
        point = tilted_deviance(equations, _MARQUARDT if is_stiff else 0.0)
        descent = descend(point, self._space, 1, self._tol / 10, self._tick)
        moved = cast(Deviance, descent.point)
        if np.abs(moved.gamma).max() > RATIO_CEILING:
            raise exact_fit("The fixed and random effects fit the responses")
        squares = -point.distance_derivatives.gradient[len(point.beta) :] / equations.dof
        self._last = _Curvature(point.gamma, point.derivatives(), squares)
        return VarianceStep(moved.gamma, moved.eta, descent.convergence.step, descent.noiseless)

    def _short_step(self, equations: VarianceEquations, last: _Curvature) -> VarianceStep | None:
        """None if the old Hessian cannot be trusted. The gradient is the tilted deviance's, with eta profiled out."""
        self._tick()
        model = cast(FactorisedModel, equations.update.model)
        structure = model.design.structure
        gamma = model.state.gamma
        of_gamma = equations.of_gamma + last.squares * (equations.distance - equations.dof)
        if (by_row := barrier(model.sigma)).size:
            of_gamma[-structure.residual.scale.shape[1] :] -= by_row @ structure.residual.scale
        gradient = np.zeros(len(last.derivatives.gradient))
        gradient[-len(gamma) :] = of_gamma / model.sigma.gaussian.count
        found = short_step(replace(last.derivatives, gradient=gradient), gamma, self._space)
        if found is None:
            return None
        moved, length = found
        if np.abs((moved - last.gamma) * gamma_importance(structure, last.gamma)).max() > _LARGEST_DRIFT:
            return None
        return VarianceStep(moved, equations.eta * float(np.exp(last.squares @ (gamma - moved))), length)


def tilted_deviance(equations: VarianceEquations, marquardt: float = 0.0) -> Deviance:
    """The weighted model's -2 log L, tilted so that its gradient here is that of the adaptive equations.

    The two differ little, so Newton's step on it solves those equations, within the parameters' bounds.
    """
    update = equations.update
    model = cast(FactorisedModel, update.model)
    beta = update.predictions.beta
    tilt = equations.of_gamma - model.reml_gradient(beta)
    # Squares that fall short by d take 2 d of the information from the observed Hessian, and steps would swing.
    stiffness = 2 * max(float(trimming.shortfall) for trimming in update.trimmings) + marquardt * np.eye(len(tilt))
    dof = float(equations.dof)
    tilted = Likelihood(model.sigma.gaussian, model.is_spanned, tilt=tilt, given_dof=dof, stiffness=stiffness)
    return Deviance(tilted, beta, model.sigma)
