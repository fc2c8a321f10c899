"""The equations of a family's fit for inference, in (beta, shape, gamma) and the fit's own standardised units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Floats, eigen
from ..._caching import cached_property
from ...gaussian import Sigma, Weighting
from ...solver.space import Space
from ..adaptive.sensitivity import capped_loss
from ..base import Estimate, Evidence, Solution, WorkingModel
from ..equations import Equations
from .cavities import Cavities
from .laplace import Laplace
from .weights import Verdict

# Of the differences that give the Hessian, on the scale of the linear predictor.
_STEP = 1e-4
# Nor is a step in beta longer than so many standard errors.
_STEP_IN_ERRORS = 0.01
# A row whose precision and score are both below this is fitted as good as exactly.
_SATURATED = 1e-2
# Where a density is not concave, the Gaussian model that stands in for it gives the row this precision.
_LEAST_PRECISION = 1e-8


class FamilyEvidence(Evidence):
    """An adaptive fit has a `verdict`."""

    def __init__(self, point: Laplace, space: Space, verdict: Verdict | None) -> None:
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

    def objective(self, unit: float) -> float:
        likelihood = self.point.likelihood
        n_exact = np.sum(likelihood.weighted(np.ones(len(self.working)) * likelihood.family.is_exact))
        return float(-2 * self.point.log_likelihood + 2 * n_exact * np.log(unit))

    def weighted_columns(self) -> Floats:
        return self.sigma.solve(self.point.likelihood.design.x)

    def model(self) -> WorkingModel:
        return WorkingModel(self.sigma, 1.0, self.sigma.beta_covariance, None)

    def response_scores(self) -> tuple[Floats, Floats]:
        likelihood = self.point.likelihood
        return self.point.linear_scores, likelihood.weighted(np.ones(len(self.working)) * likelihood.family.is_exact)

    @cached_property
    def hessian(self) -> Floats:
        """(P, P) of -2 log L, by differences of its gradient. Each step in gamma adds a semi-definite matrix to G."""
        point = self.point
        count = len(point.beta)
        steps = np.eye(len(point.theta))
        is_variance = point.likelihood.design.structure.is_variance
        steps[count:, count:] += np.outer(~is_variance, is_variance)
        # A level whose rows say much has a likelihood that bends within a tiny range of a small variance.
        per_level = self.precisions.sum() / max(point.likelihood.design.n_groups, 10)
        steps[count:] *= (np.abs(point.gamma[is_variance]) + 1 / per_level).mean()
        steps *= _STEP
        # Along its own axes, or the error in a direction with much information would drown one with little.
        sizes, axes = eigen(self.cavities.regression.precision)
        steps[: point.k, : point.k] = (axes * np.minimum(_STEP, _STEP_IN_ERRORS / np.sqrt(np.abs(sizes)))).T
        changes = []
        for step in steps:
            moved = point.moved(point.beta + step[:count], point.gamma + step[count:])
            changes.append(moved.gradient - point.gradient)
        out = np.linalg.solve(steps, np.array(changes))
        out = (out + out.T) / 2
        if not np.isfinite(out).all():
            raise np.linalg.LinAlgError("the likelihood has no curvature at the estimates")
        # A separated direction has no curvature but rounding. It stands apart, and gets no error.
        separated = np.pad(self.separated_directions, ((0, len(out) - point.k), (0, 0)))
        seen = np.eye(len(out)) - separated @ separated.T
        out = seen @ out @ seen + np.abs(sizes).mean() * separated @ separated.T
        if self.verdict is not None:
            k = point.k
            profile = out[:k, :k] - out[:k, k:count] @ np.linalg.pinv(out[k:count, k:count]) @ out[k:count, :k]
            if eigen(profile)[0][0] > 0:
                out[:k, :k] -= capped_loss(profile, self.verdict.lost_of(profile / 2) * 2)
        return out

    def equations(self, cov_type: str) -> Equations:
        """A last equation that involves nothing stands where a Gaussian model has that of its scale."""
        point = self.point
        bread = np.pad(self.hessian, (0, 1))
        bread[-1, -1] = 1
        scores = np.zeros((0, len(bread))) if cov_type == "model" else np.pad(point.group_gradients(), ((0, 0), (0, 1)))
        return Equations(bread, scores, np.arange(len(scores)), point.gradient[len(point.beta) :])

    @cached_property
    def separated_directions(self) -> Floats:
        """(k, r) changes of beta that move only rows that are fitted exactly, and have next to no information."""
        mode = self.point.mode
        x = self.point.likelihood.design.x
        informative = (self.precisions > _SATURATED) | (np.abs(mode.terms.first) > _SATURATED)
        sizes, axes = eigen((x.T * (informative / np.maximum(np.einsum("nk,nk->n", x, x), x.shape[1]))) @ x)
        unseen = axes[:, sizes <= 1e-12 * sizes[-1]]
        if not unseen.size:
            return unseen
        unseen = unseen @ eigen((x @ unseen).T * self.precisions @ (x @ unseen))[1]
        moved = x @ unseen
        return unseen[:, self.precisions @ moved**2 < _SATURATED * (moved**2).max(axis=0)]
