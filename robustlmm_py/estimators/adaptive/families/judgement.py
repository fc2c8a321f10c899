"""One pass of the adaptive estimator: each cell and level is predicted from the others, and weighed by Bayes' rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import softmax

from ...._arrays import MAD_TO_SD, Bools, Floats, dots, invert, times
from ...._caching import cached_property
from ....gaussian import Weighting
from ....gaussian.factor import totals_by
from ....observation import Family
from ...base import Noise
from ...integration.cavities import Cavities
from ...integration.laplace import Laplace
from ...integration.smoothness import has_smooths
from ..constants import TUNING
from ..gaussian.predictions import LevelAlgebra
from ..gaussian.state import GroupingFactor, factors_of
from ..spreads import CellTerms, Spreads, update_spreads
from ..strays import belonging, likelihood_ratio, ratio_slope, share_of_strays
from .constants import FAMILY_TUNING
from .features import features_of
from .trend import next_trend, pile_odds, trend_columns
from .weights import FinalWeights, Weights

# Newton's steps towards the mode of one level's integrand, and at most of one row's. None is longer than 1.
_INNER_STEPS = 4
_MOST_ROW_STEPS = 20
# A row's search ends when a step gains less log density than this, or so many of its cavity's deviations out.
_SETTLED_GAIN = 0.01
_OUT_OF_REACH = 10.0
# The three-point Gauss-Hermite rule, for the uncertainty of a level's dispersion.
_NODES = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))
_LARGEST_LOG_RATIO = 600
# A difference of probabilities below this is rounding.
_LEAST_CHANCE = 1e-15


def _stray_share(ratios: Floats, least: float, start: float) -> float:
    """The most likely share, had 2 sqrt(n) more values been seen that surely belong.

    Where the strays' law is much like the model's, the data say nothing of the share, and this takes it to its least.
    """
    sure = np.zeros(int(FAMILY_TUNING.sure_values * len(ratios) ** 0.5))
    return share_of_strays(np.append(ratios, sure), least / len(ratios), start)


class Judgement:
    """New `weights` from the fit at one point. `share`, if given, replaces the cells' estimated share of strays.

    The wide model has two more parts than its family: a trend in the dispersion, and an honest pile.
    """

    def __init__(self, point: Laplace, old: Weights, usable: Bools, is_wide: bool, share: float | None = None) -> None:
        self.point = point
        self.cavities = Cavities(point)
        self._old = old
        self._y = point.likelihood.design.y
        self._factors = factors_of(point.likelihood.design)
        self._piled = usable & point.mode.family.in_honest_pile(self._y) & is_wide
        self._is_measured = point.mode.family.is_measured(self._y)
        # Each gives a part of `lost_information`, which only the last pass is asked for.
        self._losses: list[Callable[[], Floats]] = []
        self._spread_losses: list[Callable[[], Floats]] = []
        self._cell_losses: Floats | float = 0.0
        self._doubts = np.zeros(0)  # that each counted value is a stray
        self._trend = old.trend
        self._is_wide = is_wide
        self._spreads, own_family, doubt = self._judge_spreads()
        cells = self._judge_cells(own_family, doubt, usable, share)
        placed = [self._judge_place(number) for number in range(len(self._factors))]
        judge_attention = self._judge_arrangement if is_wide else self._judge_attention
        attentive = [judge_attention(factor, usable) for factor in self._factors]
        log_precisions = tuple(spreads.log_precisions for spreads in self._spreads)
        self.weights = Weights(cells, tuple(placed), tuple(attentive), log_precisions, self._trend)

    def _judge_spreads(self) -> tuple[list[Spreads], Family, Floats | float]:
        """Each factor's log h; the family with each row's h as it is without that row; and the variance of that log h.

        A row with the score u for log h counts as m = w^2 (1 - W v) degrees of freedom with the squares m - 2 u, where
        w is its `dispersion_share`. That gives the Gaussian estimator's equations for h and kappa.
        """
        mode = self.point.mode
        family = mode.family
        if not family.has_spreads:
            return [Spreads(0.0, 0 * levels, levels) for levels in self._old.log_precisions], family, 0.0
        weighted = self.point.likelihood.weighted
        of_value, of_first, of_second = map(weighted, family.by_precision(self._y, mode.linear))
        dof = weighted(family.dispersion_share(self._y, mode.linear) ** 2 * np.minimum(self.cavities.noise_share, 1))
        squares = dof - 2 * of_value - self.cavities.given_all * of_second
        design = self.point.likelihood.design
        log_precisions = self._old.log_precisions_by_row(design)
        if self._trend.size:
            self._trend = next_trend(trend_columns(design), self._trend, dof, squares)
            change = trend_columns(design) @ (self._trend - self._old.trend)
            squares += change * dof
            log_precisions += change
        terms = CellTerms(dof, squares, dof, squares, np.exp(-log_precisions), np.zeros(len(dof)))
        found = update_spreads(self._factors, self._old.log_precisions, terms)
        for factor, spreads in zip(self._factors, found, strict=True):
            loss = partial(_level_loss, factor, self.cavities.columns, of_first, spreads.log_variances)
            self._spread_losses.append(loss)
        # The common dispersion is an estimate too, and among few rows a poor one.
        doubt = 2 * terms.doubt + 2 / max(dof.sum(), 1)
        return found, family.with_log_precisions(-np.log(terms.noise)), doubt

    @cached_property
    def _log_strays(self) -> Floats:
        """(N,) under the strays' law. Its centre and spread are those of the strays found so far, and of an imaginary
        one from a wide law about the median. It is never narrower than the responses themselves."""
        design = self.point.likelihood.design
        family = self.point.mode.family
        rough = design.cached("rough", lambda: family.rough_linear(self._y, np.random.default_rng(0)) - design.offset)
        middle = design.cached("middle", lambda: np.median(rough))
        least = design.cached("spread", lambda: MAD_TO_SD * np.median(np.abs(rough - middle)[self._is_measured]))
        strays = (1 - self._old.cells) * ~self._piled
        pulls = np.clip(rough - middle, -FAMILY_TUNING.stray_reach, FAMILY_TUNING.stray_reach)
        centre = strays @ pulls / (1 + strays.sum())
        variance = (strays @ (pulls - centre) ** 2 + FAMILY_TUNING.stray_spread**2 + centre**2) / (1 + strays.sum())
        spread = min(max(np.sqrt(variance), least), FAMILY_TUNING.stray_spread) / FAMILY_TUNING.stray_spread
        of_size = family.log_stray_density(self._y, design.offset + middle + centre, spread)
        return of_size + family.log_chance_measured(self.cavities.mean)

    def _judge_cells(self, family: Family, doubt: Floats | float, usable: Bools, share: float | None) -> Floats:
        """a = (1 - pi) p / ((1 - pi) p + pi q), with p the row's density averaged over its cavity."""
        judged = usable & family.can_stray & self._is_measured
        self.share = 0.0
        # However odd one rating is, a rater may honestly give it.
        if not judged.any() or (self._is_wide and family.categories):
            return usable.astype(float)
        mean, variance = self._expected(family)
        if family.has_known_variances:
            ratios, slopes = self._ratios_of_studies(family, mean, variance)
        else:
            linear = self._row_modes(family, mean, variance)
            slopes = (linear - mean) / variance
            ratios = self._ratios(family, doubt, linear, (linear - mean) ** 2 / (2 * variance), variance)
        counted = judged & (self.point.likelihood.weighted(np.ones(len(ratios))) >= self._old.cells / 2)
        counted = counted if counted.any() else judged
        of_strays = np.where(self._piled, 0, ratios)
        start = 1 - float(self._old.cells.mean())
        self.share = share or _stray_share(of_strays[counted], TUNING.least_cells, start)
        cells = np.where(judged, belonging(of_strays, self.share), usable)
        self._doubts = (1 - cells)[counted]
        self._cell_losses = (1 - cells) * self.point.mode.terms.first * slopes / self.cavities.noise_share * judged
        if not family.is_discrete:
            # Beside a point's probability, a density counts for nothing.
            cells = cells * ~self._piled
        elif self._piled.any():
            # The pile is a third class, whose law is one point. Its members tell the family nothing, and are no strays.
            of_pile = self._piled * ratios * np.exp(np.minimum(-self._log_strays, _LARGEST_LOG_RATIO / 10))
            pile_share = _stray_share(of_pile[counted], TUNING.least_cells, start)
            odds = pile_odds(trend_columns(self.point.likelihood.design), of_pile, counted, pile_share)
            cells = cells * belonging(of_pile * odds, pile_share)
        return cells

    def _ratios(self, family: Family, doubt: Floats | float, linear: Floats, cost: Floats, variance: Floats) -> Floats:
        """q / p, by Laplace's method at each row's own best `linear`, which has this `cost` under its cavity."""
        relative = np.zeros(len(linear))
        for node, weight in _NODES if np.any(doubt) else ((0.0, 1.0),):
            moved = family.with_log_precisions(family.log_precisions + node * np.sqrt(doubt))
            terms = moved.derivatives(self._y, linear)
            width = np.sqrt(1 + variance * np.maximum(-terms.second, 0))
            excess = terms.value + moved.constant(self._y) - cost - self._log_strays
            relative += weight * np.exp(np.minimum(excess, _LARGEST_LOG_RATIO)) / width
        return 1 / np.maximum(relative, np.exp(-_LARGEST_LOG_RATIO))

    def _ratios_of_studies(self, family: Family, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A study's variance V is largely one that few others estimate, so its law is t, as that of a level is.

        That estimate has the variance 2 / sum V^-2, which gives V^2 sum V^-2 degrees of freedom, less those of the fit.
        It gives q / p, and the slope of its logarithm in the response.
        """
        whole = variance + family.with_log_precisions(0.0).noise_variance(mean)
        df = np.minimum(whole**2 * (self._old.cells @ whole**-2), self._old.cells.sum()) - self.point.k - 1
        df = np.maximum(df, TUNING.least_df)
        errors = np.clip(self._y - mean, -1e50, 1e50)
        squares = errors**2 / whole
        return likelihood_ratio(squares, 1.0, df), 2 * ratio_slope(squares, 1.0, df) * errors / whole

    def _expected(self, family: Family) -> tuple[Floats, Floats]:
        """The mean and variance of each row's cavity. Within a feature of a smooth, it lies with its neighbours.

        That is at the median error of the row and the two beside it, so a wild value within a run is still far.
        """
        design = self.point.likelihood.design
        mean = self.cavities.mean
        variance = self.cavities.variance
        if not (self._is_wide and has_smooths(design)):
            return mean, variance
        errors = family.rough_linear(self._y, np.random.default_rng(0)) - mean
        if family.is_quadratic:
            terms = family.derivatives(self._y, mean)
            errors = -terms.first / terms.second
        # They are found once, at the first fit. A row that came and went with its run would never settle.
        features = design.cached(
            "features", lambda: features_of(design, errors / np.sqrt(variance + family.noise_variance(mean)))
        )
        shifts = np.zeros(len(errors))
        for rows, is_near in features:
            shifts[rows[is_near]] = median_filter(errors[rows], 3, mode="mirror")[is_near]
        return mean + shifts, variance + shifts**2 / 4

    def _row_modes(self, family: Family, mean: Floats, variance: Floats) -> Floats:
        """Where each row's density times its cavity is highest. A row drops out of the search once it is there."""
        linear = self.point.mode.linear + mean - self.cavities.mean
        rows = np.arange(len(linear))
        longest = np.inf if family.is_gaussian else 1
        for _ in range(_MOST_ROW_STEPS):
            terms = family.take(rows).derivatives(self._y[rows], linear[rows])
            slope = terms.first - (linear[rows] - mean[rows]) / variance[rows]
            step = slope / (np.abs(terms.second) + 1 / variance[rows])
            linear[rows] += np.clip(step, -longest, longest)
            is_near = np.abs(linear[rows] - mean[rows]) < _OUT_OF_REACH * np.sqrt(variance[rows])
            rows = rows[(step * slope > _SETTLED_GAIN) & is_near]
            if not rows.size:
                break
        return linear

    def strays_are_a_tail(self) -> bool:
        """Whether they shade into the other values: sum p^2 / sum p is how sure the typical stray is to be one."""
        if self.share * len(self._doubts) <= 2 * TUNING.least_cells:
            return False
        return bool(self._doubts @ self._doubts < FAMILY_TUNING.least_sureness * self._doubts.sum())

    def _judge_place(self, number: int) -> Floats:
        """As for a Gaussian model, on the working response: Student's t for a level's scores against Cauchy's law."""
        factor = self._factors[number]
        # A study that is a level by itself has been judged as a cell.
        if not factor.terms or (factor.count == len(self._y) and self.point.mode.family.has_known_variances):
            return np.ones(factor.count)
        levels: Weighting = self.point.likelihood.levels  # type: ignore[assignment]
        extra = [levels.extra[index] for index in factor.grouping.terms]
        algebra = LevelAlgebra(factor, self.cavities.regression, extra, levels.odds[factor.grouping.terms[0]], 1.0)
        predictions = algebra.predictions()
        df = factor.level_df(self._old.placed[number])
        largest = self._largest_distances(factor)
        distance = np.minimum(np.nan_to_num(predictions.distance), largest)
        ratios = likelihood_ratio(distance, predictions.dimensions, df)
        share = _stray_share(ratios, TUNING.least_levels, 1 - float(self._old.placed[number].mean()))
        slopes = ratio_slope(distance, predictions.dimensions, df) * (distance < largest)
        self._losses.append(lambda: (algebra.pull().T * slopes) @ algebra.distance_slope())
        return belonging(ratios, share)

    def _largest_distances(self, factor: GroupingFactor) -> Floats:
        """Each level's deviance without effects of its own, which is the most that any effects could gain.

        A row far in a flat tail has next to no precision, and the working response would call its level far.
        """
        mode = self.point.mode
        without = mode.family.log_density(self._y, mode.linear - mode.of_terms(factor.grouping.terms))
        losses = np.maximum(mode.family.best_log_density(self._y) - without, 0)
        return 2 * factor.grouping.totals(self.point.likelihood.weighted(losses))

    def _judge_attention(self, factor: GroupingFactor, usable: Bools) -> Floats:
        """Each level's likelihood by Laplace's method, given the other factors' effects, against answers at random."""
        mode = self.point.mode
        # Guessers among sure answers look just like yes and no under a flatter model, and seeking them runs away.
        if not (factor.terms and mode.family.is_bounded and np.any(mode.family.can_stray)):
            return np.ones(factor.count)
        z = np.hstack([term.columns for term in factor.terms])
        covariance = np.tensordot(mode.gamma[factor.params], factor.basis, 1)
        others = mode.linear - mode.of_terms(factor.grouping.terms)
        squares = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        constant = mode.family.constant(self._y) - self._log_strays
        share = self.share * mode.family.can_stray
        scores = totals_by(factor.codes, factor.count, z * mode.scores[:, None])
        for _ in range(_INNER_STEPS):
            effects = scores @ covariance
            terms = mode.family.derivatives(self._y, others + dots(z, effects[factor.codes]))
            of_model = (1 - share) * np.exp(np.clip(terms.value + constant, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
            cells = usable * of_model / (of_model + share)
            a = totals_by(factor.codes, factor.count, squares * (cells * np.abs(terms.second))[:, None])
            shrinkage, logdets = invert(a.reshape(-1, *covariance.shape) @ covariance + np.eye(factor.width))
            evidence = factor.grouping.totals(usable * np.log(of_model + share)) - (dots(scores, effects) + logdets) / 2
            step = times(shrinkage, totals_by(factor.codes, factor.count, z * (cells * terms.first)[:, None]) - scores)
            scores = scores + step / np.maximum(np.abs(step @ covariance).max(axis=1, keepdims=True), 1)
        return self._attentive(factor, [evidence], cells * terms.first)

    def _judge_arrangement(self, factor: GroupingFactor, usable: Bools) -> Floats:
        """Each rater's answers against the same answers in any order: the mean over k of prod p_k(y_i) / pbar_k(y_i).

        p_k is the law of a rater who is k times as keen as the typical one, and pbar_k its average over that rater's
        rows. So the rater's own use of the scale, however odd, counts for nothing.
        """
        mode = self.point.mode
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
            terms = [np.log(weight) + of_keenness(1 + node * spread) for node, weight in _NODES]
            by_spread.append(np.logaddexp.reduce(terms))
        return self._attentive(factor, by_spread, usable * mode.family.derivatives(self._y, mode.linear).first)

    def _attentive(self, factor: GroupingFactor, evidence: list[Floats], scores: Floats) -> Floats:
        """Bayes' rule, from each level's log likelihood ratio in favour of each of some equally likely models."""
        by_model = []
        log_likelihoods = []
        for of_levels in evidence:
            ratios = np.exp(np.minimum(-of_levels, _LARGEST_LOG_RATIO))
            share = _stray_share(ratios, TUNING.least_levels, 0.0)
            # If so many levels seem to answer at random, the model is at fault.
            is_at_fault = np.mean(of_levels < 0) > TUNING.largest_share
            by_model.append(np.ones(factor.count) if is_at_fault else belonging(ratios, share))
            log_likelihoods.append(np.logaddexp(np.log1p(-share) + of_levels, np.log(share)).sum())
        attentive = softmax(log_likelihoods) @ np.array(by_model)
        variances = attentive * (1 - attentive)
        self._losses.append(lambda: _level_loss(factor, self._beside_others(factor), scores, variances))
        return attentive

    def _beside_others(self, factor: GroupingFactor) -> Floats:
        """(N, k) the part of X that the effects of all other factors do not take up."""
        design = self.point.likelihood.design
        of_factor = design.structure.loadings() * design.structure.places_of(factor.grouping.terms)
        taken = [dots(self.point.mode.sigma.effects(column), of_factor) for column in design.x.T]
        return self.cavities.columns + np.column_stack(taken)

    def verdict(self) -> FinalWeights:
        """The wide model's dispersions and its pile explain values. They are no reason to weigh them less."""
        weights = self.weights
        factors = []
        for spreads, placed, attentive in zip(self._spreads, weights.placed, weights.attentive, strict=True):
            belongs = placed * attentive
            factors.append(spreads.as_noise(1 - float(belongs.mean()), belongs))
        losses = self._losses + self._spread_losses
        if self._is_wide:
            equal = tuple(0 * levels for levels in weights.log_precisions)
            cells = np.where(self._piled, 1.0, weights.cells)
            weights = replace(weights, cells=cells, log_precisions=equal, trend=np.zeros(0))
            losses = self._losses
        columns = self.cavities.columns
        lost = sum((loss() for loss in losses), (columns.T * self._cell_losses) @ columns)
        return FinalWeights(weights, Noise(self.share, tuple(factors)), self.cavities.regression.precision, lost)


def _level_loss(factor: GroupingFactor, columns: Floats, scores: Floats, variances: Floats) -> Floats:
    """Louis's term for something that is unknown in each level: sum var p p', where p sums columns x scores."""
    pulls = totals_by(factor.codes, factor.count, columns * scores[:, None])
    return (pulls.T * variances) @ pulls
