"""The most likely random effects, by Newton's method: each step solves a weighted Gaussian model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, dots
from ..._caching import cached_property
from ...design.core import Design
from ...gaussian import Gaussian, Sigma, Weighting
from ...observation import Expansion, Family

# A row's precision is kept this far from zero, since the working response divides by it.
_LEAST_PRECISION = 1e-10
# A first guess that moves some linear predictor further is compared with no effects at all.
_TRUSTED_MOVE = 3.0
_MOST_STEPS = 60
_MOST_HALVINGS = 30
# The objective is summed over the rows, and a fall of less than this share of it is rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class FamilyLikelihood:
    """sum_i a_i log p(y_i | linear_i), integrated over the effects. Its `coefficients` are beta, then the free shape.

    The design has no residual model, so gamma is the effects' own covariance.
    """

    design: Design
    family: Family
    size: float  # the rows, or their information if that is more; the minimiser works with the objective over this
    cells: Floats | None = None  # (N,) a
    levels: Weighting | None = None  # whose odds free the effects of stray levels
    tilt: Floats | float = 0.0  # times (coefficients, gamma), is added to -2 log L
    restricted_by: Gaussian | None = None  # whose log |X' Sigma^-1 X| is added too, as a function of gamma alone
    integrated: Floats | None = None  # (k, r) directions of beta that are integrated out, as all are under REML
    tolerance: float = 1e-7  # of the modes, on the scale of the linear predictor

    @property
    def n_pinned(self) -> int:
        return self.family.n_pinned

    def family_at(self, coefficients: Floats) -> Family:
        free = coefficients[self.design.x.shape[1] :]
        return self.family.with_shape(np.append(self.family.shape[: self.n_pinned], free))

    def weighted(self, values: Floats) -> Floats:
        return values if self.cells is None else self.cells * values

    def gaussian(self, working: Floats, precisions: Floats) -> Gaussian:
        levels = self.levels or Weighting(precisions, (), (), ())
        return Gaussian(self.design.with_response(working), None, levels.with_precisions(precisions))


class Mode:
    """The b that maximises sum a log p - b' G^-1 b / 2, with the Gaussian model that matches the densities there.

    That model has the precisions W = -a d2 and the response Z b + X beta + a d1 / W. G^-1 is never formed: each b is
    G Z' s for some `scores` s, so that b' G^-1 b = s' Z b.
    """

    terms: Expansion
    penalised: float

    def __init__(self, likelihood: FamilyLikelihood, coefficients: Floats, gamma: Floats, near: Mode | None) -> None:
        design = likelihood.design
        self.likelihood = likelihood
        self.family = likelihood.family_at(coefficients)
        self.gamma = gamma
        self._of_beta = design.x @ coefficients[: design.x.shape[1]]
        self.fixed = self._of_beta + design.offset
        if self.family.is_quadratic:
            self._move_to(*self._first_guess(None))
            self._move_to(*self._newton(self.terms.second))
            self.terms = self.terms._replace(first=self.scores)
            self.converged = bool(np.isfinite(self.penalised))
        else:
            self._search(near)

    def _search(self, near: Mode | None) -> None:
        """Newton's method, with halved steps where one would lead down."""
        likelihood = self.likelihood
        self._move_to(*self._first_guess(near))
        if near is not None and not np.abs(self.linear - near.linear).max() < _TRUSTED_MOVE:
            # The old precisions may have sent it far beyond the mode, from where an exponential returns only slowly.
            guess = (self.random, self.scores)
            value = self.penalised
            self._move_to(*self._first_guess(None))
            if value > self.penalised:
                self._move_to(*guess)
        self.converged = False
        for _ in range(_MOST_STEPS):
            random, scores = self._newton(self.terms.second)
            if np.abs(random - self.random).max() < likelihood.tolerance:
                self.converged = True
                # Where a row holds much information, even so small a step changes its score.
                self.terms = self.terms._replace(first=scores)
                break
            # Where a density is not concave, Newton's step may lead down. One with |W| cannot.
            if not (self._climb(random, scores) or self._climb(*self._newton(-np.abs(self.terms.second)))):
                break

    def _first_guess(self, near: Mode | None) -> tuple[Floats, Floats]:
        """Z b and s after a step with the precisions of a nearby mode, which needs no new pass over Z."""
        if near is None:
            return np.zeros(len(self.fixed)), np.zeros(len(self.fixed))
        likelihood = self.likelihood
        slopes = likelihood.weighted(self.family.derivatives(likelihood.design.y, near.linear).first)
        gaussian = near.sigma.gaussian
        if likelihood.levels is not near.likelihood.levels:
            gaussian = likelihood.gaussian(gaussian.design.y, near.precisions)
        target = near.linear - self.fixed + slopes / near.precisions
        random = gaussian.at(self.gamma).random_part(target)
        return random, near.precisions * (target - random)

    def _move_to(self, random: Floats, scores: Floats) -> None:
        self.random = random
        self.scores = scores
        self.linear = self.fixed + random
        self.terms = self.family.derivatives(self.likelihood.design.y, self.linear)
        if self.likelihood.cells is not None:
            self.terms = Expansion(*map(self.likelihood.weighted, self.terms))
        self.penalised = float(self.terms.value.sum() - scores @ random / 2)

    def _newton(self, bends: Floats) -> tuple[Floats, Floats]:
        """Z b and s at the maximum of the quadratic with these second derivatives. It sets `sigma`."""
        self.precisions: Floats = np.where(np.abs(bends) > _LEAST_PRECISION, -bends, _LEAST_PRECISION)
        self.target = self.random + self.terms.first / self.precisions
        self.sigma: Sigma = self.likelihood.gaussian(self._of_beta + self.target, self.precisions).at(self.gamma)
        random = self.sigma.random_part(self.target)
        return random, self.terms.first + self.precisions * (self.random - random)

    def _climb(self, random: Floats, scores: Floats) -> bool:
        """Go to this point, or a half or a quarter of the way, if that is no lower."""
        first_random = self.random
        first_scores = self.scores
        least = self.penalised - _ROUNDING * (abs(self.penalised) + len(random))
        if self.penalised + (self.terms.first - first_scores) @ (random - first_random) < least:
            # It leads down, and would only be halved until the fall passes for rounding.
            return False
        for _ in range(_MOST_HALVINGS):
            self._move_to(random, scores)
            if self.penalised >= least:
                return True
            random = (random + first_random) / 2
            scores = (scores + first_scores) / 2
        self._move_to(first_random, first_scores)
        return False

    @cached_property
    def log_likelihood(self) -> float:
        """Laplace's approximation: the penalised log density, less log |I + Z'W Z G| / 2."""
        if not self.converged:
            return -np.inf
        constant = self.likelihood.weighted(self.family.constant(self.likelihood.design.y)).sum()
        return float(self.penalised + constant - self.sigma.effects_logdet / 2)

    @cached_property
    def effects(self) -> Floats:
        """(N, S) those that each row touches."""
        return self.sigma.effects(self.target)

    def of_terms(self, terms: tuple[int, ...]) -> Floats:
        """(N,) the part of Z b that these terms make."""
        structure = self.likelihood.design.structure
        return dots(self.effects * structure.places_of(terms), structure.loadings())
