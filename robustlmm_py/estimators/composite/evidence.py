"""Bread and group scores of the S, tau and MM estimators (Theorem 4), with eta's equation stacked on."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._arrays import Floats, Ints
from ...solver.space import Space
from ..equations import Equations
from .fitting import Minimum
from .objective import Evaluation, Terms


def scale_equations(minimum: Minimum, space: Space, cov_type: str) -> Equations:
    point, initial = minimum.point, minimum.initial
    if cov_type == "unitwise":
        return _unitwise(point)
    if initial is None:
        return _theorem_four(point, point, cov_type)
    # MM's scales come from the S fit, and so does part of its variance.
    first = cast(Evaluation, initial.point)
    equations, source = _theorem_four(point, first, cov_type), _theorem_four(first, first, cov_type)
    shifts = -source.scores @ source.inverse(space.chart(first.gamma), initial.noiseless)[0][:-1].T
    through_scales = (first.sums.scale_gradient * point.objective.omega / first.scales) @ point.sums.slope.T
    equations.scores[:, :-1] -= shifts @ through_scales
    return equations


class _Stack:
    """Collects scores by group, and eta's equation sum w (rho1(d / (k eta)) - b) = 0."""

    def __init__(self, point: Evaluation) -> None:
        self.point, self.loss = point, point.objective.loss
        width = len(point.beta) + len(point.gamma) + 1
        self.scores, self.bread = np.zeros((width, self.loss.units.design.n_groups)), np.zeros((width, width))
        self.per_weight = 1 / self.loss.weight.sum()

    def add(self, part: Terms, scores: Floats) -> None:
        point, loss, units = self.point, self.loss, part.chunk.units
        weight, squared = loss.weight[units] * self.per_weight, point.squared[units]
        inverse = 1 / (point.residual_scale[0] * (loss.constant[units] if loss.constant.ndim else loss.constant))
        value, slope = part.rho.evaluate(squared * inverse)
        slope *= weight * inverse
        self.bread[-1, :-1] += part.piece.gradient @ slope
        self.bread[-1, len(point.beta) : -1] -= part.piece.size_gradient @ (slope * squared)
        groups = loss.units.groups(units)
        _add_by_group(self.scores, groups, [*scores, weight * (value - loss.level)])

    def finish(self, hessian: Floats, gradient: Floats) -> Equations:
        self.bread[:-1, :-1], self.bread[-1, -1] = hessian, -self.point.residual_scale[1]
        groups = np.flatnonzero(self.loss.units.design.sizes >= self.loss.units.dimension.min())
        return Equations(self.bread, self.scores.T[groups], groups, gradient[len(self.point.beta) :])


def _add_by_group(totals: Floats, groups: Ints, rows: list[Floats]) -> None:
    low, high = groups.min(), groups.max() + 1
    groups = groups - low
    for total, row in zip(totals, rows, strict=True):
        total[low:high] += np.bincount(groups, row)


def _theorem_four(point: Evaluation, scaled_at: Evaluation, cov_type: str) -> Equations:
    loss, omega, sums, stack = point.objective.loss, point.objective.omega, point.sums, _Stack(point)
    free_scales = point is scaled_at
    lift = sums.slope_square + point.kappa * scaled_at.b1
    moments = np.zeros(4)
    for part in point.terms():
        chunk, u = part.chunk, part.u
        share = loss.shares[chunk.units] * chunk.spread(omega)
        delta = (part.rho.evaluate(scaled_at.standardised(chunk))[0] - loss.level) / chunk.spread(scaled_at.b1)
        scores = part.piece.gradient * (part.psi * part.factor)
        scores -= chunk.spread(sums.psi)
        scores -= chunk.spread(sums.slope) * delta
        if free_scales:
            second = 1.0 if loss.second is None else loss.second.evaluate(u)[0]
            scores += chunk.spread(sums.scale_gradient) * (second - part.psi * u + chunk.spread(lift) * delta)
        scores *= share
        stack.add(part, scores)
        if cov_type == "steady":
            p, bend = loss.units.dimension[chunk.units], 2 * part.psi_slope * u
            moments += np.stack([bend / p, part.psi, bend * u / (p + 2), part.psi * u]) @ share
    hessian = sums.derivatives.hessian
    if cov_type == "steady":
        # Halfway to the Hessian's mean over the directions of the residuals, which no few couples can flatten.
        k, mean = len(point.beta), sums.derivatives.metric.copy()
        mean[:k] *= max(1 + moments[0] / moments[1], 0.05)
        mean[k:] *= max(1 + moments[2] / moments[3], 0.05)
        hessian = (hessian + mean) / 2
    return stack.finish(hessian, sums.derivatives.gradient)


def _unitwise(point: Evaluation) -> Equations:
    """The sandwich of the plain sum of the m, from which rho has dropped out."""
    loss, stack = point.objective.loss, _Stack(point)
    hessian = np.zeros((len(stack.bread) - 1,) * 2)
    for part in point.terms():
        weight = loss.shares[part.chunk.units] * part.chunk.spread(point.objective.omega) * part.factor
        hessian += part.piece.curvature(weight)[0]
        stack.add(part, part.piece.gradient * weight)
    return stack.finish(hessian, np.zeros(len(hessian)))
