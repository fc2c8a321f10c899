"""Trust-region Newton descent in (beta, gamma), for any objective that gives its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._arrays import Floats, contract, eigen
from .space import Coordinates, Space

# Past this a variance ratio is taken to be running away.
RATIO_CEILING = 1e12
# The trust region, in standard deviations of an observation. A small one keeps to the start's basin.
_FIRST_RADIUS = 0.3
_LARGEST_RADIUS = 1.0
# The pilot moves only once the next step is shorter than this.
_NEAR_MINIMUM = 0.03
_AT_THE_EDGE = "the objective falls towards a covariance matrix that is not positive definite"


@dataclass(frozen=True)
class Derivatives:
    gradient: Floats  # (P,), P = k + J
    hessian: Floats  # (P, P)
    metric: Floats  # (P, P) positive semi-definite stand-in for the Hessian, which measures steps

    def divided(self, by: float) -> Derivatives:
        return Derivatives(self.gradient / by, self.hessian / by, self.metric / by)


class Point(Protocol):
    """An objective at one (beta, gamma), on a scale where a change of 1 is large."""

    beta: Floats
    gamma: Floats
    value: float

    def derivatives(self) -> Derivatives: ...

    def moved(self, beta: Floats, gamma: Floats) -> Point:
        """The same objective somewhere else."""

    def repiloted(self, share: float) -> Point:
        """Here, with the objective's pilot moved by `share` towards gamma; itself if it has none."""


@dataclass(frozen=True)
class Convergence:
    """What the iteration did. `step` is the size of the update that it would have made next."""

    converged: bool
    iterations: int
    step: float
    message: str


@dataclass(frozen=True)
class Descent:
    point: Point
    convergence: Convergence
    noiseless: bool  # the residual variance ended at zero


class _Model:
    """The quadratic model in the local coordinates, diagonal after whitening by the metric.

    `decrement` is the length of the Newton step in the Hessian's own norm.
    """

    def __init__(self, derivatives: Derivatives, local: Coordinates) -> None:
        k = len(derivatives.gradient) - len(local.gamma)
        lift = np.eye(len(derivatives.gradient))
        lift[k:, k:] = local.jacobian
        gradient = derivatives.gradient @ lift
        hessian = lift.T @ derivatives.hessian @ lift
        metric = lift.T @ derivatives.metric @ lift
        hessian[k:, k:] += contract(derivatives.gradient[k:], local.second)
        # At a boundary the Jacobian vanishes, and it is the second-order term that limits a step.
        information = derivatives.metric[k:, k:]
        bends = np.einsum("jaa->ja", local.second)
        extra = np.sqrt(np.abs(np.einsum("ja,ja->a", information @ bends, bends))) / 2
        diagonal = metric.reshape(-1)[:: len(metric) + 1]
        usual = sorted(size for size in diagonal[:k].tolist() if size > 0)
        diagonal[:k] += 1e-10 * usual[(len(usual) - 1) // 2] if usual else 1
        diagonal[k:] += extra + local.least_metric
        free = np.ones(len(metric), dtype=bool)
        free[k:] = ~local.fixed
        self.noiseless = False
        if local.noise_axis is not None and local.noiseless(information) and gradient[k + local.noise_axis] > 0:
            free[k + local.noise_axis] = False
            self.noiseless = True
        scale = np.diag(1 / np.sqrt(np.abs(diagonal) + 1e-300))[:, free]
        sizes, axes = eigen(scale.T @ metric @ scale)
        whiten = scale @ axes / np.sqrt(np.maximum(sizes, 1e-13))
        self.curvatures, rotation = eigen(whiten.T @ hessian @ whiten)
        self.axes = whiten @ rotation
        self.slopes = gradient @ self.axes
        self.convex = bool(self.curvatures[0] > -1e-6)
        self.decrement = float(np.sqrt(self.slopes**2 @ (1 / np.maximum(np.abs(self.curvatures), 1e-8))))

    def step(self, radius: float) -> tuple[Floats, float, float]:
        """The best step within the radius, its length, and the fall that it promises."""
        shifted = np.maximum(self.curvatures - (0 if self.convex else self.curvatures[0]), 1e-8)
        step = -self.slopes / shifted
        for _ in range(30):
            length = float(np.sqrt(step @ step))
            if length <= 1.02 * radius:
                break
            shifted = shifted + (length / radius - 1) * length**2 / (step @ (step / shifted))
            step = -self.slopes / shifted
        if not self.convex and length < 0.9 * radius:
            # On a saddle the gradient shows no way out, but the curvature does.
            step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
            length = radius
        return self.axes @ step, length, -float(step @ (self.slopes + self.curvatures * step / 2))


def descend(point: Point, space: Space, maxiter: int, tol: float, tick: Callable[[], None]) -> Descent:
    """Go down to the nearest minimum, moving the pilot there as well."""
    radius = _FIRST_RADIUS
    pilots = 0
    fresh = True
    message = f"the limit of {maxiter} iterations was reached"
    iteration = 0
    while iteration < maxiter:
        iteration += 1
        tick()
        local = space.coordinates(point.gamma)
        model = _Model(point.derivatives(), local)
        settled = model.convex and model.decrement < tol
        if settled and fresh:
            return Descent(point, Convergence(True, iteration, model.decrement, "converged"), model.noiseless)
        if not settled:
            found, radius, blocked = _search(point, model, local, space, radius)
            if found is None and model.decrement < tol:
                # An approximate Hessian showed a way down that the objective does not have.
                repiloted = point if fresh else point.repiloted(1.0)
                if repiloted is point:
                    return Descent(point, Convergence(True, iteration, model.decrement, "converged"), model.noiseless)
                point = repiloted
                radius = _FIRST_RADIUS
                fresh = True
                continue
            if found is None:
                message = _AT_THE_EDGE if blocked else "no step lowered the objective"
                break
            point = found
            fresh = False
        if np.abs(point.gamma).max(initial=0) > RATIO_CEILING:
            message = "the variance ratios grow without bound"
            break
        if settled or (model.convex and model.decrement < _NEAR_MINIMUM):
            pilots += 1
            # Shorter steps calm a pilot that swings from side to side.
            point = point.repiloted(1.0 if pilots < 12 else 0.5 if pilots < 30 else 0.2)
            fresh = True
    return Descent(point, Convergence(False, iteration, model.decrement, message), model.noiseless)


def short_step(derivatives: Derivatives, gamma: Floats, space: Space) -> tuple[Floats, float] | None:
    """gamma after Newton's step, and that step's length. None unless it is short enough to need no search."""
    local = space.coordinates(gamma)
    model = _Model(derivatives, local)
    if not model.convex or model.noiseless or model.decrement > _NEAR_MINIMUM:
        return None
    moved = local.move(model.step(_FIRST_RADIUS)[0][-len(gamma) :])
    return (moved, model.decrement) if space.contains(moved) else None


def _search(
    point: Point, model: _Model, local: Coordinates, space: Space, radius: float
) -> tuple[Point | None, float, bool]:
    """Shrink the radius until a step pays. Also say whether the edge of the space was in the way."""
    k = len(point.beta)
    blocked = False
    while radius > 1e-9:
        step, length, promised = model.step(radius)
        gamma = local.move(step[k:])
        gain = -1.0
        if space.contains(gamma):
            trial = point.moved(point.beta + step[:k], gamma)
            fall = point.value - trial.value
            # So close to the minimum the model is more exact than the rounded objective.
            if model.convex and model.decrement < 1e-4 and fall > -1e-8:
                return trial, radius, False
            gain = fall / promised if np.isfinite(fall) and promised > 0 else -1.0
        else:
            blocked = True
        if gain < 0.25:
            radius = min(radius, length) / 3
        elif gain > 0.7 and length > 0.9 * radius:
            radius = min(2 * radius, _LARGEST_RADIUS)
        if gain > 0.01:
            return trial, radius, False
    return None, radius, blocked
