"""The S, tau and MM objectives, on couples or on whole groups.

A unit has the squared distance d under Sigma(1, gamma), the size |Sigma|^(1/p), and m = d x size / divisor,
where the divisor is its size at the pilot times the consistency constant. In stratum h, with shares pi and
u = m / s, the M-scale s solves sum pi rho1(u) = b, and T = sum_h omega_h s_h sum pi rho2(u).
S has rho2 = 1. MM keeps s fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..._arrays import Floats, Ints, row_products
from ..._caching import cached_property
from ..._threads import each
from ...design.core import Design
from ...design.strata import Chunk, Strata
from ...solver.newton import Derivatives
from ..rho import Rho
from ..scales import consistency_constant, m_scales

# Keeps a stratum's scale positive if it is fitted exactly. The response is standardised by now.
_FLOOR = 1e-24
# In omega a size counts as at most this many times the sizes' 80% quantile. Otherwise one wild value of a random
# slope's column would give its stratum all the weight.
_SIZE_CAP = 100


class Piece(Protocol):
    """Derivatives of d x size, divided by the size, for the c units of one chunk."""

    gradient: Floats  # (P, c)

    @property
    def size_gradient(self) -> Floats:
        """(J, c), of the log size"""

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
    common_dimension: int | None  # if all units have the same

    def groups(self, units: slice) -> Ints:
        """The group of each of these units."""

    def taking_part(self) -> Ints:
        """The groups that have a unit."""

    def between_columns(self, chunk: Chunk) -> Floats:
        """(n_between, c) each unit's mean of the scale columns that hardly vary within it."""

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """d and the size of every unit."""

    def pieces(self, beta: Floats, gamma: Floats) -> Callable[[Chunk], Piece]:
        """What gives the derivatives for each chunk of the strata."""

    def weighted_columns(self, gamma: Floats, weight: Callable[[Chunk], Floats]) -> Floats:
        """(N, k) W X, where W is the weighted sum of the inverses of the units' blocks."""

    def row_means(self, per_unit: Callable[[Chunk], Floats]) -> Floats:
        """For each row of data, the mean over its units; NaN if it has none."""


@dataclass(frozen=True)
class Loss:
    """What is minimised, apart from the pilot."""

    units: Units
    first: tuple[Rho, ...]  # rho1 for each chunk
    second: Rho | None
    level: float  # b
    constant: Floats  # (U,) k with E rho1(chi2_p / k) = 1/2, which is b in large samples
    weight: Floats  # (U,)
    shares: Floats  # (U,) pi

    @classmethod
    def on(cls, units: Units, first: Rho, second: Rho | None, level: float) -> Loss:
        """Units of unequal dimension are also weighted by their constants, as in a generalised S-estimate."""
        dimension = units.dimension
        chunks = units.strata.chunks
        weight = units.weight
        if (common := units.common_dimension) is not None:
            constant = np.broadcast_to(consistency_constant(first, common, 0.5), weight.shape)
            members = (first.for_dimension(np.array(common)),) * len(chunks)
        else:
            distinct, index = np.unique(dimension, return_inverse=True)
            constant = np.array([consistency_constant(first, int(p), 0.5) for p in distinct])[index]
            members = tuple(first.for_dimension(dimension[chunk.units]) for chunk in chunks)
            weight = weight * constant
        return cls(units, members, second, level, constant, weight, units.strata.shares(weight))

    @cached_property
    def masses(self) -> Floats:
        """(H,) the weight in each stratum."""
        return self.units.strata.total(lambda chunk: self.weight[chunk.units])

    def at(self, beta: Floats, gamma: Floats) -> Evaluation:
        """Evaluate with the pilot at gamma."""
        squared, size = self.units.distances(beta, gamma)
        objective = Objective.piloted(self, size * self.constant)
        return Evaluation(objective, beta, gamma, objective.losses(squared, size))


@dataclass(frozen=True)
class Objective:
    loss: Loss
    divisor: Floats  # (U,)
    omega: Floats  # (H,)
    fixed_scales: Floats | None = None  # (H,), for MM

    @classmethod
    def piloted(cls, loss: Loss, divisor: Floats) -> Objective:
        """omega is a stratum's relative weight times its geometric mean of the divisors."""
        cap = _SIZE_CAP * np.sort(sample := divisor[:: len(divisor) // 5000 + 1])[-(-4 * (len(sample) - 1) // 5)]
        centre = loss.units.strata.total(lambda c: np.log(np.minimum(divisor[c.units], cap)) * loss.shares[c.units])
        return cls(loss, divisor, loss.masses / loss.masses.mean() * np.exp(centre))

    def at(self, beta: Floats, gamma: Floats, guess: Floats | None = None) -> Evaluation:
        return Evaluation(self, beta, gamma, self.losses(*self.loss.units.distances(beta, gamma)), guess)

    def losses(self, squared: Floats, size: Floats) -> tuple[Floats, Floats]:
        """m and the size. m takes the place of `squared`, since arrays this long are most of a fit's memory."""

        def work(chunk: Chunk) -> None:
            distances = squared[chunk.units]
            distances *= size[chunk.units] / self.divisor[chunk.units]
            distances += _FLOOR

        each(work, self.loss.units.strata.chunks)
        return squared, size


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
    """An objective at one point; see `newton.Point`. Its value is log T.

    With B_k = sum pi W_k(u) u and A = sum pi rho2(u) in a stratum, kappa = (A - B2) / B1.
    """

    def __init__(
        self,
        objective: Objective,
        beta: Floats,
        gamma: Floats,
        losses: tuple[Floats, Floats],
        guess: Floats | None = None,
    ) -> None:
        self.objective = objective
        self.beta = beta
        self.gamma = gamma
        self._losses = losses
        loss = objective.loss
        strata = objective.loss.units.strata
        if objective.fixed_scales is None:
            self.scales, self.b1 = m_scales(self.m, loss.shares, strata, loss.first, loss.level, guess)
        else:
            self.scales = objective.fixed_scales
            self.b1 = np.full(strata.count, np.inf)
        mean_loss, b2 = (1.0, 0.0) if loss.second is None else strata.collect(each(self._second_sums, strata.chunks))
        self.kappa = (mean_loss - b2) / self.b1
        self.total = float(objective.omega @ (self.scales * mean_loss))
        self.value = float(np.log(self.total))

    @cached_property
    def _losses(self) -> tuple[Floats, Floats]:
        return self.objective.losses(*self.objective.loss.units.distances(self.beta, self.gamma))

    @property
    def m(self) -> Floats:
        return self._losses[0]

    @property
    def size(self) -> Floats:
        return self._losses[1]

    def _second_sums(self, chunk: Chunk) -> Floats:
        loss = self.objective.loss
        u = self.standardised(chunk)
        assert loss.second is not None
        share = loss.shares[chunk.units]
        second, weight = loss.second.evaluate(u)
        return np.array([chunk.sums(second * share), chunk.sums(weight * u * share)])

    def factor(self, chunk: Chunk) -> Floats:
        """m / d"""
        return self.size[chunk.units] / self.objective.divisor[chunk.units]

    def squared(self, chunk: Chunk) -> Floats:
        """d"""
        return self.m[chunk.units] / self.factor(chunk)

    def standardised(self, chunk: Chunk) -> Floats:
        """u"""
        return self.m[chunk.units] * chunk.spread(1 / self.scales)

    def moved(self, beta: Floats, gamma: Floats) -> Evaluation:
        # A point that has been left is seldom asked again, and can then compute these afresh.
        vars(self).pop("_losses", None)
        return self.objective.at(beta, gamma, self.scales)

    def repiloted(self, share: float) -> Evaluation:
        """Here, with each divisor moved by this share, on the log scale, towards its size times the constant."""
        old = self.objective
        constant = self.objective.loss.constant
        # A change that is common to each stratum cancels, as it does on balanced data.
        if old.fixed_scales is not None or old.loss.units.strata.is_constant(
            lambda c: self.factor(c) * constant[c.units]
        ):
            return self
        divisor = self.size * constant
        if share < 1:
            divisor = divisor**share * old.divisor ** (1 - share)
        new = Objective.piloted(old.loss, divisor)
        losses = new.losses(old.loss.units.strata.filled(self.squared), self.size)
        return Evaluation(new, self.beta, self.gamma, losses, self.scales * old.omega / new.omega)

    def with_fixed_scales(self, second: Rho) -> Evaluation:
        """The MM objective that starts from this S fit."""
        fixed = replace(self.objective, loss=replace(self.objective.loss, second=second), fixed_scales=self.scales)
        return Evaluation(fixed, self.beta, self.gamma, self._losses)

    def psi(self, chunk: Chunk, u: Floats) -> tuple[Floats, Floats, Floats]:
        """W1, psi and psi' at u."""
        loss = self.objective.loss
        kappa = chunk.spread(self.kappa)
        first, first_slope = loss.first[chunk.number].derivatives(u)
        psi = kappa * first
        slope = kappa * first_slope
        if loss.second is not None:
            second, second_slope = loss.second.derivatives(u)
            psi += second
            slope += second_slope
        return first, psi, slope

    def terms(self) -> Callable[[Chunk], Terms]:
        loss = self.objective.loss
        piece_of = loss.units.pieces(self.beta, self.gamma)

        def terms_of(chunk: Chunk) -> Terms:
            u = self.standardised(chunk)
            return Terms(chunk, loss.first[chunk.number], piece_of(chunk), self.factor(chunk), u, *self.psi(chunk, u))

        return terms_of

    @cached_property
    def sums(self) -> Sums:
        """T is a constrained stationary value in s, so its Hessian is that of the Lagrangian:

        sum pi [psi hess m + psi' (grad m - u grad s)(grad m - u grad s)' / s].
        """
        loss = self.objective.loss
        omega = self.objective.omega
        terms_of = self.terms()
        strata = loss.units.strata
        bend = omega / self.scales

        def work(chunk: Chunk) -> tuple[Floats, ...]:
            part = terms_of(chunk)
            share = loss.shares[chunk.units]
            gradient = part.piece.gradient
            loaded = share * part.factor
            slope_u = part.psi_slope * part.u
            weights = np.stack([part.psi, part.first_weight, slope_u])
            weights *= loaded
            hessian, metric = part.piece.curvature(weights[0] * chunk.spread(omega))
            hessian += row_products(gradient * (loaded * part.factor * part.psi_slope * chunk.spread(bend)), gradient)
            return chunk.weighted_sums(gradient, weights), chunk.sums(share * slope_u * part.u), hessian, metric

        vectors, squares, hessians, metrics = zip(*each(work, strata.chunks), strict=True)
        psi, first, slope = strata.collect(vectors)
        square = strata.collect(squares)
        scale_gradient = first / self.b1
        cross = ((scale_gradient * square / 2 - slope) * bend) @ scale_gradient.T
        derivatives = Derivatives(psi @ omega, np.sum(hessians, axis=0) + cross + cross.T, np.sum(metrics, axis=0))
        return Sums(derivatives, psi, scale_gradient, slope, square)

    def derivatives(self) -> Derivatives:
        return self.sums.derivatives.divided(self.total)

    @cached_property
    def eta(self) -> float:
        """The M-scale of all d / k together."""
        loss = self.objective.loss
        strata = self.objective.loss.units.strata
        total = self.objective.loss.masses.sum()
        guess = np.exp(np.log(self.scales).mean(keepdims=True))
        distances = strata.filled(lambda chunk: self.squared(chunk) / loss.constant[chunk.units])
        shares = np.broadcast_to(loss.weight[0] / total, distances.shape) if loss.weight.strides == (0,) else None
        shares = loss.weight / total if shares is None else shares
        return float(m_scales(distances, shares, strata.pooled(), loss.first, loss.level, guess)[0][0])
