"""Bread and group scores of the S, tau and MM estimators (Theorem 4), with the equations for sizes stacked on."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._arrays import Floats
from ..._threads import each
from ...design.strata import Chunk
from ...solver.newton import Descent
from ...solver.space import Space
from ..base import Evidence
from ..equations import Equations
from .objective import Evaluation, Terms
from .sizes import size_terms

# The mean Hessian of "steady" keeps at least this share of its positive part.
_LEAST_MEAN_HESSIAN = 0.05


class Minimum(Evidence):
    """The objective at the estimate; for MM also the S fit that gave the scales."""

    def __init__(self, point: Evaluation, space: Space, initial: Descent | None = None) -> None:
        self.point = point
        self.space = space
        self.initial = initial

    def objective(self, unit: float) -> float:
        return self.point.total * unit**2

    def weighted_columns(self) -> Floats:
        point = self.point
        loss = self.point.objective.loss

        def weight(chunk: Chunk) -> Floats:
            return loss.shares[chunk.units] * chunk.spread(point.objective.omega) * point.factor(chunk)

        return loss.units.weighted_columns(point.gamma, weight)

    def equations(self, cov_type: str) -> Equations:
        """Theorem 4's equations. MM's scores gain the S fit's influence, times the derivative through the scales."""
        point = self.point
        initial = self.initial
        if cov_type == "unitwise":
            return _unitwise(point)
        if initial is None:
            return _theorem_four(point, point, cov_type)
        first = cast(Evaluation, initial.point)
        equations = _theorem_four(point, first, cov_type)
        source = _theorem_four(first, first, cov_type)
        shifts = -source.scores @ source.inverse(self.space.coordinates(first.gamma), initial.noiseless)[0][:-1].T
        through_scales = (first.sums.scale_gradient * point.objective.omega / first.scales) @ point.sums.slope.T
        by_descent = slice(len(through_scales) - point.objective.loss.units.design.scaling.n_between)
        equations.scores[:, by_descent] -= (shifts @ through_scales)[:, by_descent]
        return equations


def _stacked(point: Evaluation, unit_scores: Callable[[Terms], Floats], hessian: Floats, gradient: Floats) -> Equations:
    """Sum the units' scores by group. The equations for sizes take the last places, the between columns' included."""
    units = point.objective.loss.units
    terms_of = point.terms()
    width = len(hessian) + 1
    n_minimised = width - 1 - units.design.scaling.n_between

    def work(chunk: Chunk) -> tuple[int, Floats, Floats]:
        part = terms_of(chunk)
        groups = units.groups(chunk.units)
        sizes, derivatives = size_terms(point, chunk, part.piece)
        groups = groups - (low := int(groups.min()))
        return (
            low,
            np.array([np.bincount(groups, row) for row in (*unit_scores(part)[:n_minimised], *sizes)]),
            derivatives,
        )

    scores = np.zeros((width, units.design.n_groups))
    bread = np.zeros((width, width))
    chunks = units.strata.chunks
    bread[:n_minimised, :-1] = hessian[:n_minimised]
    for first in range(0, len(chunks), 32):
        for low, totals, derivatives in each(work, chunks[first : first + 32]):
            scores[:, low : low + totals.shape[1]] += totals
            bread[n_minimised:] += derivatives
    gradient = np.where(np.arange(width - 1) < n_minimised, gradient, 0)
    groups = units.taking_part()
    return Equations(bread, scores.T[groups], groups, gradient[len(point.beta) :])


def _theorem_four(point: Evaluation, scaled_at: Evaluation, cov_type: str) -> Equations:
    """A unit's score is the derivative of grad T in its weight: its own pull, and its effects on s and on kappa.

    With delta = (rho1(u) - b) / B1 and e = rho2(u) - psi u + (sum pi psi' u^2 + kappa B1) delta, it is
    omega pi [psi grad m - sum pi psi grad m - delta sum pi psi' u grad m + e grad s].
    """
    loss = point.objective.loss
    omega = point.objective.omega
    sums = point.sums
    through_scale = sums.slope_square + point.kappa * scaled_at.b1

    def unit_scores(part: Terms) -> Floats:
        chunk = part.chunk
        u = part.u
        delta = (part.rho.evaluate(scaled_at.standardised(chunk))[0] - loss.level) / chunk.spread(scaled_at.b1)
        scores = part.piece.gradient * (part.psi * part.factor)
        scores -= chunk.spread(sums.psi)
        scores -= chunk.spread(sums.slope) * delta
        if point is scaled_at:
            second = 1.0 if loss.second is None else loss.second.evaluate(u)[0]
            scores += chunk.spread(sums.scale_gradient) * (second - part.psi * u + chunk.spread(through_scale) * delta)
        scores *= loss.shares[chunk.units] * chunk.spread(omega)
        return scores

    hessian = sums.derivatives.hessian
    if cov_type == "steady":
        hessian = (hessian + _mean_hessian(point)) / 2
    return _stacked(point, unit_scores, hessian, sums.derivatives.gradient)


def _mean_hessian(point: Evaluation) -> Floats:
    """T's Hessian averaged over the directions of the residuals, which no few couples can flatten."""
    loss = point.objective.loss
    k = len(point.beta)

    def moments(chunk: Chunk) -> Floats:
        u = point.standardised(chunk)
        p = loss.units.dimension[chunk.units]
        _, psi, psi_slope = point.psi(chunk, u)
        bend = 2 * psi_slope * u
        share = loss.shares[chunk.units] * chunk.spread(point.objective.omega)
        return np.stack([bend / p, psi, bend * u / (p + 2), psi * u]) @ share

    beta_bend, beta_pull, gamma_bend, gamma_pull = np.sum(each(moments, loss.units.strata.chunks), axis=0)
    mean = point.sums.derivatives.metric.copy()
    mean[:k] *= max(1 + beta_bend / beta_pull, _LEAST_MEAN_HESSIAN)
    mean[k:] *= max(1 + gamma_bend / gamma_pull, _LEAST_MEAN_HESSIAN)
    return mean


def _unitwise(point: Evaluation) -> Equations:
    """The sandwich of the plain sum of the m, from which rho has dropped out."""
    loss = point.objective.loss
    terms_of = point.terms()

    def weight(part: Terms) -> Floats:
        return loss.shares[part.chunk.units] * part.chunk.spread(point.objective.omega) * part.factor

    parts = map(terms_of, loss.units.strata.chunks)
    hessian = np.sum([part.piece.curvature(weight(part))[0] for part in parts], axis=0)
    return _stacked(point, lambda part: part.piece.gradient * weight(part), hessian, np.zeros(len(hessian)))
