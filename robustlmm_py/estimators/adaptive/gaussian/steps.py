"""Newton's step on the equations of the variances. Near the solution, one Hessian serves for all passes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...._arrays import Floats
from ....design.structure import Structure
from ....solver.newton import RATIO_CEILING, Derivatives, descend, short_step
from ....solver.space import Space
from ...base import Tick
from ...likelihood import Deviance
from ...likelihood.deviance import barrier
from ...starts import exact_fit
from .variances import VarianceEquations

# A Hessian serves until some parameter has moved this far, in the units of `gamma_importance`.
_LARGEST_DRIFT = 0.05
# Once gamma has swung. On a flat ridge the tilted deviance bends far less than the equations, and each overshoots.
_MARQUARDT = 0.2


@dataclass(frozen=True)
class VarianceStep:
    gamma: Floats
    eta: float
    length: float  # of Newton's step, in standard deviations of one row
    noiseless: bool


@dataclass(frozen=True)
class _Curvature:
    """What a full step found out at `gamma`."""

    gamma: Floats
    derivatives: Derivatives
    squares: Floats  # (J,) -d log D / d gamma, for the distance D = e' Sigma^-1 e


class VarianceStepper:
    """Takes full steps, or short ones with the last full step's Hessian. Both stop where the equations hold."""

    def __init__(self, space: Space, tol: float, tick: Tick) -> None:
        self._space = space
        self._tol = tol
        self._tick = tick
        self._last: _Curvature | None = None

    def step(self, equations: VarianceEquations, is_near: bool, is_stiff: bool) -> VarianceStep:
        found = self._short_step(equations, self._last) if is_near and self._last else None
        return found or self._full_step(equations, is_stiff)

    def _full_step(self, equations: VarianceEquations, is_stiff: bool) -> VarianceStep:
        """One step of the minimiser on the tilted deviance, with its trust region."""
        point = equations.tilted_deviance(_MARQUARDT if is_stiff else 0.0)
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
        model = equations.update.model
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
        return VarianceStep(moved, equations.eta * float(np.exp(last.squares @ (gamma - moved))), length, False)


def gamma_importance(structure: Structure, gamma: Floats) -> Floats:
    """(J,) weights under which a change of gamma has about the size that it gives a row's standard deviation."""
    is_ratio = structure.is_over_eta
    return np.where(is_ratio, 0.5 / (1 + np.abs(gamma * is_ratio).max()), 0.5)
