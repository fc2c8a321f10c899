"""The S, tau and MM objectives, on couples or on whole groups.

A unit has the squared distance d under Sigma(1, gamma), the size |Sigma|^(1/p), and m = d x size / divisor,
where the divisor is its size at the pilot times the consistency constant. In stratum h, with shares pi and
u = m / s, the M-scale s solves sum pi rho1(u) = b, and T = sum_h omega_h s_h sum pi rho2(u).
S has rho2 = 1. MM keeps s fixed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._arrays import Floats, Ints
from ...design.core import Design
from ...design.strata import Chunk, Strata
from ...solver.newton import Derivatives
from ..rho import Rho
from ..scales import consistency_constant, m_scales

# Keeps a stratum's scale positive if it is fitted exactly. The response is standardised by now.
_FLOOR = 1e-24


class Piece(Protocol):
    """Derivatives of d x size, divided by the size, for the c units of one chunk."""

    gradient: Floats  # (P, c)
    size_gradient: Floats  # (J, c), of the log size

    @property
    def squared(self) -> Floats:
        """(c,) d"""

    def curvature(self, weight: Floats) -> tuple[Floats, Floats]:
        """The weighted sum of the Hessians, and its mean over the directions of the residuals."""


class Units(Protocol):
    design: Design
    strata: Strata
    weight: Floats  # (U,)
    dimension: Ints  # (U,)

    def groups(self, units: slice) -> Ints: ...

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """d and the size of every unit."""

    def pieces(self, beta: Floats, gamma: Floats) -> Iterator[Piece]:
        """One for each chunk of the strata."""

    def row_means(self, per_unit: Floats) -> Floats:
        """For each row of data, the mean over its units; NaN if it has none."""


@dataclass(frozen=True)
class Loss:
    """What is minimised, apart from the pilot."""

    units: Units
    first: tuple[Rho, ...]  # rho1 for each chunk
    second: Rho | None
    level: float  # b
    constant: Floats  # (U,) or a scalar: k with E rho1(chi2_p / k) = 1/2, which is b in large samples
    weight: Floats  # (U,)
    shares: Floats  # (U,) pi

    @classmethod
    def on(cls, units: Units, first: Rho, second: Rho | None, level: float) -> Loss:
        dimension, chunks, weight = units.dimension, units.strata.chunks, units.weight
        if dimension.min() == dimension.max():
            constant = np.array(consistency_constant(first, int(dimension[0]), 0.5))
            members = (first.for_dimension(dimension[0]),) * len(chunks)
        else:
            distinct, index = np.unique(dimension, return_inverse=True)
            constant = np.array([consistency_constant(first, int(p), 0.5) for p in distinct])[index]
            members = tuple(first.for_dimension(dimension[chunk.units]) for chunk in chunks)
            weight = weight * constant
        return cls(units, members, second, level, constant, weight, units.strata.shares(weight))

    def at(self, beta: Floats, gamma: Floats) -> Evaluation:
        """Evaluate with the pilot at gamma."""
        squared, size = self.units.distances(beta, gamma)
        return Evaluation(Objective.piloted(self, size * self.constant), beta, gamma, squared, size)


@dataclass(frozen=True)
class Objective:
    loss: Loss
    divisor: Floats  # (U,)
    omega: Floats  # (H,)
    fixed_scales: Floats | None = None  # (H,), for MM

    @classmethod
    def piloted(cls, loss: Loss, divisor: Floats) -> Objective:
        strata = loss.units.strata
        # Capped, or one wild value of a random slope's column would give its stratum all the weight.
        capped = np.minimum(divisor, 100 * np.quantile(divisor[:: len(divisor) // 5000 + 1], 0.8, method="higher"))
        mass, centre = strata.total(loss.weight), strata.total(np.log(capped) * loss.shares)
        return cls(loss, divisor, mass / mass.mean() * np.exp(centre))

    def at(self, beta: Floats, gamma: Floats, guess: Floats | None = None) -> Evaluation:
        return Evaluation(self, beta, gamma, *self.loss.units.distances(beta, gamma), guess)


@dataclass(frozen=True)
class Terms:
    """One chunk at a point: psi = kappa W1 + W2 weighs the gradients of m."""

    chunk: Chunk
    rho: Rho
    piece: Piece
    factor: Floats  # m / d
    u: Floats
    first_weight: Floats  # W1
    psi: Floats
    psi_slope: Floats


@dataclass(frozen=True)
class Sums:
    """Derivatives of T, with the sums within strata that went into them."""

    derivatives: Derivatives
    psi: Floats  # (P, H) sum pi psi grad m
    scale_gradient: Floats  # (P, H) of the M-scale
    slope: Floats  # (P, H) sum pi psi' u grad m
    slope_square: Floats  # (H,) sum pi psi' u^2


class Evaluation:
    """An objective at one point; see `newton.Point`."""

    def __init__(
        self,
        objective: Objective,
        beta: Floats,
        gamma: Floats,
        squared: Floats,
        size: Floats,
        guess: Floats | None = None,
    ) -> None:
        self.objective, self.beta, self.gamma, self.squared, self.size = objective, beta, gamma, squared, size
        loss, strata = objective.loss, objective.loss.units.strata
        self.m = squared * size
        self.m /= objective.divisor
        self.m += _FLOOR
        if objective.fixed_scales is None:
            self.scales, self.b1 = m_scales(self.m, loss.shares, strata, loss.first, loss.level, guess)
        else:
            self.scales, self.b1 = objective.fixed_scales, np.full(strata.count, np.inf)
        mean_loss, b2 = np.full(strata.count, float(loss.second is None)), np.zeros(strata.count)
        for chunk in strata.chunks if loss.second is not None else ():
            u, share = self.standardised(chunk), loss.shares[chunk.units]
            second, weight = loss.second.evaluate(u)  # type: ignore[union-attr]
            chunk.add(mean_loss, second * share)
            chunk.add(b2, weight * u * share)
        self.kappa = (mean_loss - b2) / self.b1
        self.total = float(objective.omega @ (self.scales * mean_loss))
        self.value = float(np.log(self.total))

    def standardised(self, chunk: Chunk) -> Floats:
        return self.m[chunk.units] / chunk.spread(self.scales)

    def moved(self, beta: Floats, gamma: Floats) -> Evaluation:
        return self.objective.at(beta, gamma, self.scales)

    def repiloted(self, share: float) -> Evaluation:
        old = self.objective
        divisor = self.size * old.loss.constant
        # A change that is common to each stratum cancels, as it does on balanced data.
        if old.fixed_scales is not None or old.loss.units.strata.is_constant(divisor / old.divisor):
            return self
        if share < 1:
            divisor = divisor**share * old.divisor ** (1 - share)
        new = Objective.piloted(old.loss, divisor)
        return Evaluation(new, self.beta, self.gamma, self.squared, self.size, self.scales * old.omega / new.omega)

    def with_fixed_scales(self, second: Rho) -> Evaluation:
        """The MM objective that starts from this S fit."""
        fixed = replace(self.objective, loss=replace(self.objective.loss, second=second), fixed_scales=self.scales)
        return Evaluation(fixed, self.beta, self.gamma, self.squared, self.size)

    def psi(self, chunk: Chunk, rho: Rho, u: Floats) -> tuple[Floats, Floats, Floats]:
        """W1, psi and psi' at u."""
        first, first_slope = rho.derivatives(u)
        kappa = chunk.spread(self.kappa)
        psi, slope = kappa * first, kappa * first_slope
        if self.objective.loss.second is not None:
            second, second_slope = self.objective.loss.second.derivatives(u)
            psi += second
            slope += second_slope
        return first, psi, slope

    def terms(self) -> Iterator[Terms]:
        loss = self.objective.loss
        pieces = loss.units.pieces(self.beta, self.gamma)
        for chunk, rho, piece in zip(loss.units.strata.chunks, loss.first, pieces, strict=True):
            u, factor = self.standardised(chunk), self.size[chunk.units] / self.objective.divisor[chunk.units]
            yield Terms(chunk, rho, piece, factor, u, *self.psi(chunk, rho, u))

    @cached_property
    def sums(self) -> Sums:
        """T is a constrained stationary value in s, so its Hessian is that of the Lagrangian:

        sum pi [psi hess m + psi' (grad m - u grad s)(grad m - u grad s)' / s].
        """
        loss, omega = self.objective.loss, self.objective.omega
        width, count = len(self.beta) + len(self.gamma), len(omega)
        hessian, metric = np.zeros((width, width)), np.zeros((width, width))
        vectors, square, bend = np.zeros((3, width, count)), np.zeros(count), omega / self.scales
        for part in self.terms():
            chunk, gradient = part.chunk, part.piece.gradient
            share = loss.shares[chunk.units]
            loaded, slope_u = share * part.factor, part.psi_slope * part.u
            pulls = loaded * part.psi
            for totals, weight in zip(vectors, (pulls, loaded * part.first_weight, loaded * slope_u), strict=True):
                chunk.add_weighted(totals, gradient, weight)
            chunk.add(square, share * slope_u * part.u)
            exact, mean = part.piece.curvature(pulls * chunk.spread(omega))
            hessian += exact + (gradient * (loaded * part.factor * part.psi_slope * chunk.spread(bend))) @ gradient.T
            metric += mean
        psi, scale_gradient, slope = vectors[0], vectors[1] / self.b1, vectors[2]
        cross = ((scale_gradient * square / 2 - slope) * bend) @ scale_gradient.T
        return Sums(Derivatives(psi @ omega, hessian + cross + cross.T, metric), psi, scale_gradient, slope, square)

    def derivatives(self) -> Derivatives:
        return self.sums.derivatives.divided(self.total)

    @cached_property
    def residual_scale(self) -> tuple[float, float]:
        """eta, the M-scale of all d / k together, and its B."""
        loss = self.objective.loss
        guess = np.exp(np.log(self.scales).mean(keepdims=True))
        distances, shares = self.squared / loss.constant + _FLOOR, loss.weight / loss.weight.sum()
        eta, slope = m_scales(distances, shares, loss.units.strata.pooled(), loss.first, loss.level, guess)
        return float(eta[0]), float(slope[0])
