"""-2 log L by Laplace's approximation, with its exact gradient and an approximate Hessian."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from ..._arrays import Floats, block_diagonal, dots, eigen
from ..._caching import cached_property
from ...gaussian import Sigma
from ...gaussian.factor import totals_by
from ...observation.family import STEP
from ...solver.newton import Derivatives
from .mode import FamilyLikelihood, Mode

# Under separation the likelihood has no maximum. This times |beta|^2 stops beta once it has run far enough to be seen.
_RIDGE = 1e-8
# Likewise this times cosh(shape) for each row, since a dispersion may be best at infinity, and a share at zero.
_BARRIER = 1e-12
# The information on such a parameter vanishes. So much more, for each row, keeps its steps short.
_LEAST_METRIC = 0.02
_ROUNDING = 1e-8


class Laplace:
    """The objective at one point; see `newton.Point`. Here `beta` holds all the likelihood's coefficients.

    With v = diag(Z H Z') for the effects' covariance H given the rows, the determinant pulls on each linear predictor
    with c = v d3 / 2. The effects take up part of that pull, and t = c - W Z H Z' c is left.
    """

    points = 1  # of the quadrature, along each effect

    def __init__(self, likelihood: FamilyLikelihood, beta: Floats, gamma: Floats, near: Laplace | None = None) -> None:
        self.likelihood = likelihood
        self.beta = beta
        self.gamma = gamma
        self.k = likelihood.design.x.shape[1]
        self.mode: Mode = Mode(likelihood, beta, gamma, near.mode if near else None)
        self._held: Sigma | None = self._held_model(near)
        self.value = self._objective(near)

    def _objective(self, near: Laplace | None) -> float:
        if not self.mode.converged:
            return np.inf
        total = -2 * self.log_likelihood + self._restriction() + self._penalty[0].sum() + self.roughness
        return float(total + self.integration[0]) / self.likelihood.size

    @cached_property
    def prior_precision(self) -> Floats:
        """(P, P) of the design's penalty, and of the prior on the coefficients of a family's zeros."""
        design = self.likelihood.design
        out = np.zeros((len(self.theta),) * 2)
        out[: self.k, : self.k] = design.prior_precision
        if design.penalty is not None and design.penalty.prior is not None:
            root = self.mode.family.standardised_slopes()[:, self.likelihood.n_pinned :] / design.penalty.prior
            out[self.k : len(self.beta), self.k : len(self.beta)] = root.T @ root
        return out

    @property
    def _from_prior_mean(self) -> Floats:
        penalty = self.likelihood.design.penalty
        out = self.theta
        out[: self.k] += 0 if penalty is None else penalty.centre
        return out

    @property
    def roughness(self) -> float:
        return float(self._from_prior_mean @ self.prior_precision @ self._from_prior_mean)

    @cached_property
    def integration(self) -> tuple[float, Floats]:
        """log |R' (X' Sigma^-1 X + P) R| for the directions R that are integrated out; beta's covariance in them."""
        basis = self.likelihood.integrated
        if basis is None:
            return 0.0, np.zeros(0)
        precision = basis.T @ self.mode.sigma.precision @ basis
        return float(np.linalg.slogdet(precision)[1]), basis @ np.linalg.solve(precision, basis.T)

    def _integration_gradient(self) -> Floats | float:
        """That determinant pulls as the effects' own does, with each row's leverage in place of v."""
        if self.likelihood.integrated is None:
            return 0.0
        mode = self.mode
        covariance = self.integration[1]
        x = self.likelihood.design.x
        left = mode.sigma.solve(x) / mode.precisions[:, None]
        leverage = dots(left @ covariance, left)
        pull = leverage * mode.terms.third
        through = mode.sigma.random_part(pull / mode.precisions) if pull.any() else pull
        pull = pull - mode.precisions * through
        of_shape = leverage @ self.by_shape[2] + through @ self.by_shape[1]
        of_gamma = pull @ self._moved_scores + np.tensordot(mode.sigma.gram_slopes[:, :-1, :-1], covariance, 2)
        return -np.concatenate([pull @ x, of_shape, of_gamma])

    def _restriction(self) -> float:
        """REML's allowance for estimating beta: a tilt, and a determinant with the rows' precisions held fixed."""
        total = float(np.sum(self.likelihood.tilt * self.theta))
        return total if self._held is None else total + float(np.linalg.slogdet(self._held.precision)[1])

    def _restriction_gradient(self) -> Floats | float:
        if self._held is None:
            return self.likelihood.tilt
        of_gamma = -self._held.precision_changes.trace(axis1=1, axis2=2)
        return self.likelihood.tilt + np.append(np.zeros(len(self.beta)), of_gamma)

    def _held_model(self, near: Laplace | None) -> Sigma | None:
        gaussian = self.likelihood.restricted_by
        if near is not None and near.likelihood.restricted_by is gaussian and np.array_equal(near.gamma, self.gamma):
            return near._held
        return None if gaussian is None else gaussian.at(self.gamma)

    @property
    def theta(self) -> Floats:
        return np.concatenate([self.beta, self.gamma])

    @property
    def log_likelihood(self) -> float:
        return self.mode.log_likelihood

    def moved(self, beta: Floats, gamma: Floats) -> Laplace:
        return Laplace(self.likelihood, beta, gamma, self)

    def repiloted(self, share: float) -> Laplace:
        return self

    @cached_property
    def _penalty(self) -> Floats:
        """(3, P) each parameter's penalty, and its two derivatives."""
        out = np.zeros((3, len(self.theta)))
        beta = self.beta[: self.k]
        shape = self.beta[self.k :]
        out[:, : self.k] = _RIDGE * np.array([beta**2, 2 * beta, 2 + 0 * beta])
        weight = _BARRIER * len(self.likelihood.design.y)
        out[:, self.k : len(self.beta)] = weight * np.array([np.cosh(shape), np.sinh(shape), np.cosh(shape)])
        return out

    @cached_property
    def by_shape(self) -> Floats:
        """(3, N, m) the derivatives in the free shape of a log p, and of its first two derivatives."""
        likelihood = self.likelihood
        return likelihood.weighted(self.mode.family.by_shapes(likelihood.design.y, self.mode.linear)).transpose(1, 2, 0)

    @cached_property
    def _moved_scores(self) -> Floats:
        """(N, J) V_j s."""
        return self.mode.sigma.derivative_products(self.mode.terms.first)

    @cached_property
    def _through_effects(self) -> Floats:
        """Z H Z' c."""
        mode = self.mode
        return mode.sigma.random_part(mode.sigma.effect_variances * mode.terms.third / (2 * mode.precisions))

    @cached_property
    def linear_scores(self) -> Floats:
        """(N,) s + t, the derivative of log L in each row's offset."""
        mode = self.mode
        pull = mode.sigma.effect_variances * mode.terms.third / 2
        return mode.terms.first + pull - mode.precisions * self._through_effects

    @cached_property
    def _shape_scores(self) -> Floats:
        """(N, m) d log p + v d d2 / 2 + (Z H Z' c) d d1."""
        of_value, of_first, of_second = self.by_shape
        variances = self.mode.sigma.effect_variances[:, None]
        return of_value + variances * of_second / 2 + self._through_effects[:, None] * of_first

    def _gamma_scores(self) -> Floats:
        """(J,) s' V_j s / 2 + t' V_j s - trace(Sigma^-1 V_j) / 2."""
        return (self.linear_scores - self.mode.terms.first / 2) @ self._moved_scores - self.mode.sigma.traces / 2

    def _group_gamma_scores(self) -> Floats:
        design = self.likelihood.design
        by_row = self._moved_scores * (self.linear_scores - self.mode.terms.first / 2)[:, None]
        return totals_by(design.group, design.n_groups, by_row) - self.mode.sigma.group_traces() / 2

    def group_gradients(self) -> Floats:
        """(n, P) each group's part of the gradient of -2 log L."""
        design = self.likelihood.design
        by_row = np.hstack([design.x * self.linear_scores[:, None], self._shape_scores])
        return -2 * np.hstack([totals_by(design.group, design.n_groups, by_row), self._group_gamma_scores()])

    @cached_property
    def gradient(self) -> Floats:
        """(P,) of the objective times `size`."""
        of_beta = self.linear_scores @ self.likelihood.design.x
        scores = np.concatenate([of_beta, self._shape_scores.sum(axis=0), self._gamma_scores()])
        of_prior = 2 * self.prior_precision @ self._from_prior_mean
        return -2 * scores + self._restriction_gradient() + self._penalty[1] + of_prior + self._integration_gradient()

    def derivatives(self) -> Derivatives:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> Derivatives:
        """The Hessian is that of the penalised log density with the effects profiled out, and for gamma the average
        information. Each parameter acts as a shift of the working response, whose products under Sigma^-1 it holds."""
        mode = self.mode
        k = self.k
        count = len(self.beta)
        shape = slice(k, count)
        of_value, of_first, _ = self.by_shape
        shifts = -of_first / mode.precisions[:, None]
        columns = np.hstack([self.likelihood.design.x, shifts, self._moved_scores])
        information = columns.T @ mode.sigma.solve(columns)
        noise = slice(k, k + (mode.family.n_noise_shape - self.likelihood.n_pinned) * mode.family.is_quadratic)
        of_noise = information[noise, noise] / 2
        information[shape, shape] = -self._shape_curvature()
        for column in range(count - k):
            information[shape, k + column] += mode.sigma.random_part(shifts[:, column]) @ of_first
        # A Gaussian noise is a variance like the others, with which it trades off closely where a level has one row.
        information[noise, noise] = of_noise
        information[count:] /= 2
        information[count:, :k] = 0
        information[:count, count:] = information[count:, :count].T
        of_shape = of_value.T @ of_value + _LEAST_METRIC * len(of_value) * np.eye(count - k)
        # The average information vanishes with the residuals, as when all studies report the same effect.
        of_gamma = _absolute(information[count:, count:]) + np.diag((_ROUNDING * self.gradient[count:]) ** 2)
        metric = block_diagonal(_absolute(information[:k, :k]), of_shape, of_gamma)
        penalty = np.diag(self._penalty[2]) + 2 * self.prior_precision
        found = Derivatives(self.gradient, information + information.T + penalty, 2 * metric + penalty)
        return found.divided(self.likelihood.size)

    def _shape_curvature(self) -> Floats:
        """(m, m) the second derivatives of sum a log p in the free shape, by differences."""
        likelihood = self.likelihood
        family = self.mode.family
        entries = family.shape_columns()[likelihood.n_pinned :]
        steps = STEP * np.eye(len(family.shape))

        @cache
        def by_row(*places: int) -> Floats:
            moved = family.with_shape(family.shape + steps[list(places)].sum(axis=0))
            return likelihood.weighted(moved.log_density(likelihood.design.y, self.mode.linear))

        out = np.zeros((len(entries),) * 2)
        for i, j in combinations_with_replacement(range(len(entries)), 2):
            (first, left), (second, right) = entries[i], entries[j]
            bends = by_row(*sorted((first, second))) - by_row(first) - by_row(second) + by_row()
            out[i, j] = out[j, i] = np.sum(bends * (1 if left is None else left) * (1 if right is None else right))
        return out / STEP**2


def _absolute(matrix: Floats) -> Floats:
    """With the signs of its eigenvalues dropped. Some are negative where densities are not concave."""
    sizes, axes = eigen((matrix + matrix.T) / 2)
    return axes * np.abs(sizes) @ axes.T
