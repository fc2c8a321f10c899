"""Whether a level's responses follow the model at all, or were given at random, as a careless rater's are."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import softmax

from ...._arrays import Bools, Floats, dots, invert, times
from ....gaussian.factor import totals_by
from ...integration.cavities import Cavities
from ...integration.laplace import Laplace
from ..constants import TUNING
from ..factors import GroupingFactor
from ..losses import level_loss
from ..strays import LARGEST_LOG_RATIO, belonging
from .constants import FAMILY_TUNING, NODES
from .shares import sure_share

# Newton's steps towards the mode of one level's integrand. None is longer than 1.
_INNER_STEPS = 4
# A difference of probabilities below this is rounding.
_LEAST_CHANCE = 1e-15


class Attention:
    """Of one factor's levels. Each way to judge gives their probabilities of being attentive."""

    def __init__(self, point: Laplace, factor: GroupingFactor, usable: Bools) -> None:
        self._point = point
        self._factor = factor
        self._usable = usable
        self._y = point.likelihood.design.y
        self._scores: Floats | None = None  # (N,) of the rows, once their levels have been judged
        self._variances = np.zeros(0)  # of whether each level is attentive

    def against_guessing(self, log_strays: Callable[[], Floats], stray_share: float) -> Floats:
        """Each level's likelihood by Laplace's method, given the other factors' effects, against answers at random."""
        mode = self._point.mode
        factor = self._factor
        usable = self._usable
        # Guessers among sure answers look just like yes and no under a flatter model, and seeking them runs away.
        if not (factor.terms and mode.family.is_bounded and np.any(mode.family.can_stray)):
            return np.ones(factor.count)
        z = np.hstack([term.columns for term in factor.terms])
        covariance = np.tensordot(mode.gamma[factor.params], factor.basis, 1)
        others = mode.linear - mode.of_terms(factor.grouping.terms)
        squares = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        constant = mode.family.constant(self._y) - log_strays()
        share = stray_share * mode.family.can_stray
        scores = totals_by(factor.codes, factor.count, z * mode.scores[:, None])
        for _ in range(_INNER_STEPS):
            effects = scores @ covariance
            terms = mode.family.derivatives(self._y, others + dots(z, effects[factor.codes]))
            of_model = (1 - share) * np.exp(np.clip(terms.value + constant, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO))
            cells = usable * of_model / (of_model + share)
            a = totals_by(factor.codes, factor.count, squares * (cells * np.abs(terms.second))[:, None])
            shrinkage, logdets = invert(a.reshape(-1, *covariance.shape) @ covariance + np.eye(factor.width))
            evidence = factor.grouping.totals(usable * np.log(of_model + share)) - (dots(scores, effects) + logdets) / 2
            step = times(shrinkage, totals_by(factor.codes, factor.count, z * (cells * terms.first)[:, None]) - scores)
            scores = scores + step / np.maximum(np.abs(step @ covariance).max(axis=1, keepdims=True), 1)
        return self._attentive([evidence], cells * terms.first)

    def against_any_order(self) -> Floats:
        """Each rater's answers against the same answers in any order: the mean over k of prod p_k(y_i) / pbar_k(y_i).

        p_k is the law of a rater who is k times as keen as the typical one, and pbar_k its average over that rater's
        rows. So the rater's own use of the scale, however odd, counts for nothing.
        """
        mode = self._point.mode
        factor = self._factor
        usable = self._usable
        if not (factor.terms and len(mode.family.categories) > 2):
            return np.ones(factor.count)
        codes = factor.codes
        answers = self._y.astype(int)
        sizes = np.maximum(factor.grouping.totals(1.0 * usable), 1)
        middles = (factor.grouping.totals(mode.linear * usable) / sizes)[codes]

        @cache
        def of_keenness(keenness: float) -> Floats:
            chances = np.maximum(mode.family.typical(middles + keenness * (mode.linear - middles)), _LEAST_CHANCE)
            totals = totals_by(codes, factor.count, chances * usable[:, None]) + _LEAST_CHANCE
            in_any_order = totals / totals.sum(axis=1, keepdims=True)
            ratios = chances[np.arange(len(answers)), answers] / in_any_order[codes, answers]
            return factor.grouping.totals(usable * np.log(ratios))

        by_spread = []
        for spread in FAMILY_TUNING.keenness_spreads:
            terms = [np.log(weight) + of_keenness(1 + node * spread) for node, weight in NODES]
            by_spread.append(np.logaddexp.reduce(terms))
        return self._attentive(by_spread, usable * mode.family.derivatives(self._y, mode.linear).first)

    def _attentive(self, evidence: list[Floats], scores: Floats) -> Floats:
        """Bayes' rule, from each level's log likelihood ratio in favour of each of some equally likely models."""
        by_model = []
        log_likelihoods = []
        for of_levels in evidence:
            ratios = np.exp(np.minimum(-of_levels, LARGEST_LOG_RATIO))
            share = sure_share(ratios, TUNING.least_levels, 0.0)
            # If so many levels seem to answer at random, the model is at fault.
            is_at_fault = np.mean(of_levels < 0) > TUNING.largest_share
            by_model.append(np.ones(len(ratios)) if is_at_fault else belonging(ratios, share))
            log_likelihoods.append(np.logaddexp(np.log1p(-share) + of_levels, np.log(share)).sum())
        attentive = softmax(log_likelihoods) @ np.array(by_model)
        self._scores = scores
        self._variances = attentive * (1 - attentive)
        return attentive

    def lost_information(self, cavities: Cavities) -> Floats | float:
        """(k, k) with the part of X that the effects of all other factors do not take up."""
        if self._scores is None:
            return 0.0
        design = self._point.likelihood.design
        of_factor = design.structure.loadings() * design.structure.places_of(self._factor.grouping.terms)
        taken = [dots(self._point.mode.sigma.effects(column), of_factor) for column in design.x.T]
        columns = cavities.columns + np.column_stack(taken)
        return level_loss(self._factor.codes, columns, self._scores, self._variances)
