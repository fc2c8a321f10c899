"""The equations of a family's fit for inference, in (beta, shape, gamma) and the fit's own standardised units."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Floats, Ints, block_diagonal, eigen
from ..._caching import cached_property
from ..._differences import forward_slopes, semidefinite_steps
from ...gaussian import Sigma, Weighting
from ...observation import TwoParts
from ...solver.space import Space
from ..adaptive.families.weights import FinalWeights
from ..adaptive.losses import capped_loss
from ..base import HANDFUL_OF_GROUPS, Estimate, Evidence, Solution, WorkingModel
from ..equations import Equations
from ..integration.cavities import Cavities
from ..integration.laplace import Laplace

# Of the differences that give the Hessian, on the scale of the linear predictor.
_STEP = 1e-4
# Nor is a step in beta longer than so many standard errors.
_STEP_IN_ERRORS = 0.01
# A row whose precision and score are both below this is fitted as good as exactly.
_SATURATED = 1e-2
# Where a density is not concave, the Gaussian model that stands in for it gives the row this precision.
_LEAST_PRECISION = 1e-8


class FamilyEvidence(Evidence):
    """An adaptive fit has a `verdict`. No default trusts the family, nor from a handful of groups the random part."""

    groups_for_sandwich = HANDFUL_OF_GROUPS
    kind_for_few_groups = "rowwise"

    def __init__(self, point: Laplace, space: Space, verdict: FinalWeights | None) -> None:
        self.point = point
        self.space = space
        self.verdict = verdict
        self.precisions = np.maximum(point.mode.precisions, _LEAST_PRECISION)
        self.working = point.mode.linear + point.mode.terms.first / self.precisions
        self.allows_for_leverage = verdict is not None

    @cached_property
    def sigma(self) -> Sigma:
        """The Gaussian model of the working response."""
        likelihood = self.point.likelihood
        return likelihood.gaussian(self.working - likelihood.design.offset, self.precisions).at(self.point.gamma)

    @cached_property
    def cavities(self) -> Cavities:
        return Cavities(self.point)

    @property
    def weighting(self) -> Weighting | None:  # type: ignore[override]
        return self.sigma.gaussian.weighting

    def in_own_terms(self, estimate: Estimate) -> Estimate:
        """The estimate as this evidence sees it: no residual model, and gamma not divided by any scale."""
        solution: Solution = replace(estimate.solution, gamma=self.point.gamma, eta=1.0)
        return replace(estimate, design=self.sigma.gaussian.design, space=self.space, solution=solution)

    def in_usual_terms(self, matrix: Floats, blind: Floats) -> tuple[Floats, Floats]:
        separated = self.separated_directions
        if separated.size:
            # Their enormous variance would drown the others' in rounding.
            blind = np.pad(separated, ((0, len(matrix) - len(separated)), (0, 0)))
            seen = np.eye(len(matrix)) - blind @ blind.T
            matrix = seen @ matrix @ seen
        to_usual = _to_usual_order(self.point)
        return to_usual @ matrix @ to_usual.T, to_usual @ blind

    def objective(self, unit: float) -> float:
        likelihood = self.point.likelihood
        n_exact = np.sum(likelihood.weighted(np.ones(len(self.working)) * likelihood.family.is_exact))
        return float(-2 * self.point.log_likelihood + 2 * n_exact * np.log(unit) + self._of_integration(unit))

    def _of_integration(self, unit: float) -> float:
        """The rest of -2 log L: a smooth's is that of a random term, and REML's is for the user's own columns."""
        point = self.point
        design = point.likelihood.design
        basis = point.likelihood.integrated
        if basis is None:
            return 0.0
        total = point.integration[0]
        n_flat = basis.shape[1]
        if basis.shape[1] == point.k:
            basis = np.linalg.inv(design.beta_map[~design.is_dropped])
            total = np.linalg.slogdet(basis.T @ point.mode.sigma.precision @ basis)[1]
        if design.penalty is not None and design.penalty.smoothness is not None:
            total += point.roughness
            for smoothness, root in zip(design.penalty.smoothness, design.penalty.roots(design.beta_map), strict=True):
                total -= np.linalg.slogdet(smoothness * root @ basis @ basis.T @ root.T)[1]
                n_flat -= len(root)
        return float(total - n_flat * np.log(2 * np.pi * unit**2))

    @property
    def prior_precision(self) -> Floats | float:  # type: ignore[override]
        return self.point.likelihood.design.prior_precision

    def weighted_columns(self) -> Floats:
        return self.sigma.solve(self.point.likelihood.design.x)

    def model(self) -> WorkingModel:
        """The Gaussian working model with its scale taken as unknown, so the degrees of freedom are the design's."""
        equations = partial(self.equations, "model")
        return WorkingModel(self.sigma, 1.0, self.sigma.beta_covariance, equations, is_joint=True)

    def response_scores(self) -> tuple[Floats, Floats]:
        likelihood = self.point.likelihood
        return self.point.linear_scores, likelihood.weighted(np.ones(len(self.working)) * likelihood.family.is_exact)

    @property
    def hessian(self) -> Floats:
        """(P, P) the slope of the equations, in which the weights move too."""
        return self._weighted_hessian - self.lost_to_weights

    @cached_property
    def lost_to_weights(self) -> Floats:
        """(P, P) what that takes from the Hessian, in beta and in the dispersion."""
        out = np.zeros(self._weighted_hessian.shape)
        if self.verdict is None:
            return out
        of_beta = self.verdict.of_beta
        if (profile := self._profile(of_beta.places)) is not None:
            out[np.ix_(of_beta.places, of_beta.places)] = capped_loss(profile, of_beta.of(profile))
        of_dispersion = self.verdict.of_dispersion
        if of_dispersion is not None and (profile := self._profile(of_dispersion.places)) is not None:
            out[np.ix_(of_dispersion.places, of_dispersion.places)] = of_dispersion.of(profile)
        return out

    def _profile(self, places: Ints) -> Floats | None:
        """The Hessian in these coefficients, with the others profiled out. None unless it is positive definite."""
        full = self._weighted_hessian
        others = np.delete(np.arange(len(self.point.beta)), places)
        cross = full[np.ix_(places, others)]
        profile = full[np.ix_(places, places)] - cross @ np.linalg.pinv(full[np.ix_(others, others)]) @ cross.T
        return profile if eigen(profile)[0][0] > 0 else None

    def _steps(self) -> Floats:
        """(P, P) for the differences that give the Hessian."""
        point = self.point
        design = point.likelihood.design
        is_variance = design.structure.is_variance
        is_ratio = design.structure.is_over_eta
        sizes = np.full(len(point.gamma), _STEP)
        if is_ratio.any():
            # A level whose rows say much has a likelihood that bends within a tiny range of a small variance.
            per_level = self.precisions.sum() / max(design.n_groups, 10)
            sizes[is_ratio] *= (np.abs(point.gamma[is_variance]) + 1 / per_level).mean()
        # Along its own axes, or the error in a direction with much information would drown one with little.
        precisions, axes = eigen(self.cavities.regression.precision)
        of_beta = (axes * np.minimum(_STEP, _STEP_IN_ERRORS / np.sqrt(np.abs(precisions)))).T
        of_shape = _STEP * np.eye(len(point.beta) - point.k)
        return block_diagonal(of_beta, of_shape, semidefinite_steps(sizes, is_variance, is_ratio & ~is_variance))

    @cached_property
    def _weighted_hessian(self) -> Floats:
        """(P, P) of -2 log L, by differences of its gradient."""
        point = self.point
        count = len(point.beta)
        # A Gaussian response's coefficients have the errors of generalised least squares, which need no steps.
        first = point.k if point.mode.family.is_gaussian else 0
        held, free = np.split(point.theta, [first])

        def gradient(moved: Floats) -> Floats:
            return point.moved(*np.split(np.append(held, moved), [count])).gradient

        out = np.zeros((len(point.theta),) * 2)
        out[first:] = forward_slopes(gradient, free, point.gradient, self._steps()[first:, first:])
        if first:
            out[:first, :first] = 2 * self.cavities.regression.precision
            out[first:, first:] -= out[first:, :first] @ np.linalg.solve(out[:first, :first], out[first:, :first].T)
            out[first:, :first] = 0
        out = (out + out.T) / 2
        if not np.isfinite(out).all():
            raise np.linalg.LinAlgError("the likelihood has no curvature at the estimates")
        # A separated direction has no curvature but rounding. It stands apart, and gets no error.
        separated = np.pad(self.separated_directions, ((0, len(out) - count), (0, 0)))
        seen = np.eye(len(out)) - separated @ separated.T
        return seen @ out @ seen + abs(self.cavities.regression.precision.trace()) / point.k * separated @ separated.T

    def equations(self, cov_type: str) -> Equations:
        """A last equation that involves nothing stands where a Gaussian model has that of its scale."""
        point = self.point
        bread = np.pad(self.hessian, (0, 1))
        bread[-1, -1] = 1
        scores = np.zeros((0, len(bread))) if cov_type == "model" else np.pad(point.group_gradients(), ((0, 0), (0, 1)))
        return Equations(bread, scores, np.arange(len(scores)), point.gradient[len(point.beta) :])

    @cached_property
    def separated_directions(self) -> Floats:
        """(k + m, r) changes of beta and the shape that move only rows which are fitted exactly."""
        point = self.point
        mode = point.mode
        design = point.likelihood.design
        of_beta = np.zeros((point.k, 0))
        has_prior = design.penalty is not None and design.penalty.prior is not None
        if not mode.family.has_scale and not has_prior:
            of_beta = _without_information(design.x, self.precisions, mode.terms.first)
            of_beta = of_beta[:, np.einsum("kr,kr->r", np.dot(self.prior_precision, of_beta), of_beta) < _SATURATED]
        of_zeros = np.zeros((0, 0))
        if isinstance(mode.family, TwoParts) and mode.family.zeros_by is not None and not has_prior:
            x = np.column_stack([np.ones(len(design.y)), mode.family.zeros_by.columns])
            information = mode.family.share * (1 - mode.family.share)
            of_zeros = _without_information(x, information, 0 * information)
        return block_diagonal(of_beta, np.zeros((len(point.beta) - point.k - len(of_zeros), 0)), of_zeros)


def _without_information(x: Floats, precisions: Floats, scores: Floats) -> Floats:
    """(k, r) directions in which only saturated rows move, and those say next to nothing together."""
    informative = (precisions > _SATURATED) | (np.abs(scores) > _SATURATED)
    sizes, axes = eigen((x.T * (informative / np.maximum(np.einsum("nk,nk->n", x, x), x.shape[1]))) @ x)
    unseen = axes[:, sizes <= 1e-12 * sizes[-1]]
    if not unseen.size:
        return unseen
    unseen = unseen @ eigen((x @ unseen).T * precisions @ (x @ unseen))[1]
    moved = x @ unseen
    return unseen[:, precisions @ moved**2 < _SATURATED * (moved**2).max(axis=0)]


def _to_usual_order(point: Laplace) -> Floats:
    """The derivatives of (beta, gamma, log eta, shape) in (beta, shape, G, nothing). With a scale, gamma = G / eta."""
    identity = np.eye(len(point.theta) + 1)
    beta, shape, of_effects, _ = np.split(identity, [point.k, len(point.beta), -1])
    family = point.mode.family
    if not family.has_scale:
        return np.vstack([beta, of_effects, 0 * identity[:1], shape])
    shape = np.vstack([np.zeros((family.n_pinned, len(identity))), shape])
    is_ratio = point.likelihood.design.structure.is_over_eta
    ratios = (of_effects - np.outer(point.gamma, shape[0])) * np.exp(-family.shape[0])
    noise = family.n_noise_shape
    return np.vstack([beta, np.where(is_ratio[:, None], ratios, of_effects), shape[1:noise], shape[:1], shape[noise:]])
