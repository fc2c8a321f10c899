"""Under a family, each cell and level is predicted from the others, and weighed by Bayes' rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from ...._arrays import MAD_TO_SD, Bools, Floats
from ...._caching import cached_property
from ....gaussian import Weighting
from ....observation import Family
from ...base import Noise
from ...integration.cavities import Cavities
from ...integration.laplace import Laplace
from ...integration.smoothness import has_smooths
from ..constants import TUNING
from ..factors import GroupingFactor, factors_of
from ..levels import LevelPredictions, LevelVerdict
from ..losses import absorbed_by_spreads, level_loss
from ..spreads import CellTerms, Spreads, update_spreads
from ..strays import LARGEST_LOG_RATIO, belonging, likelihood_ratio, ratio_slope
from .attention import Attention
from .constants import FAMILY_TUNING, NODES
from .features import features_of
from .shares import sure_count, sure_share
from .trend import next_trend, pile_odds, trend_columns
from .weights import FamilyState, FinalWeights, LostShare

# Of Newton's method for the mode of one row's integrand. None is longer than 1.
_MOST_ROW_STEPS = 20
# A row's search ends when a step gains less log density than this, or so many of its cavity's deviations out.
_SETTLED_GAIN = 0.01
_OUT_OF_REACH = 10.0


class Judgement:
    """New `weights` from the fit at one point. `share`, if given, replaces the cells' estimated share of strays.

    The wide model has two more parts than its family: a trend in the dispersion, and an honest pile.
    """

    def __init__(
        self, point: Laplace, old: FamilyState, usable: Bools, is_wide: bool, share: float | None = None
    ) -> None:
        self.point = point
        self.cavities = Cavities(point)
        self._old = old
        self._y = point.likelihood.design.y
        self._factors = factors_of(point.likelihood.design)
        self._piled = usable & point.mode.family.in_honest_pile(self._y) & is_wide
        self._is_measured = point.mode.family.is_measured(self._y)
        # Each gives a part of `lost_information`, which only the last pass is asked for.
        self._losses: list[Callable[[], Floats | float]] = []
        self._spread_losses: list[Callable[[], Floats]] = []
        self._cell_losses: Floats | float = 0.0
        self._doubts = np.zeros(0)  # that each counted value is a stray
        self._dof = np.zeros(0)  # of each row, for its dispersion
        self._trend = old.trend
        self._is_wide = is_wide
        self._spreads, own_family, doubt = self._judge_spreads()
        cells = self._judge_cells(own_family, doubt, usable, share)
        placed = [self._judge_place(number) for number in range(len(self._factors))]
        attentive = [self._judge_attention(factor, usable) for factor in self._factors]
        log_precisions = tuple(spreads.log_precisions for spreads in self._spreads)
        self.weights = FamilyState(cells, tuple(placed), log_precisions, tuple(attentive), self._trend, old.tilt)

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
        self._dof = dof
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
            loss = partial(level_loss, factor.codes, self.cavities.columns, of_first, spreads.log_variances)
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
        self.share = share or sure_share(of_strays[counted], TUNING.least_cells, start)
        cells = np.where(judged, belonging(of_strays, self.share), usable)
        self._doubts = (1 - cells)[counted]
        self._cell_losses = (1 - cells) * self.point.mode.terms.first * slopes / self.cavities.noise_share * judged
        if not family.is_discrete:
            # Beside a point's probability, a density counts for nothing.
            cells = cells * ~self._piled
        elif self._piled.any():
            # The pile is a third class, whose law is one point. Its members tell the family nothing, and are no strays.
            of_pile = self._piled * ratios * np.exp(np.minimum(-self._log_strays, LARGEST_LOG_RATIO / 10))
            pile_share = sure_share(of_pile[counted], TUNING.least_cells, start)
            odds = pile_odds(trend_columns(self.point.likelihood.design), of_pile, counted, pile_share)
            cells = cells * belonging(of_pile * odds, pile_share)
        return cells

    def _ratios(self, family: Family, doubt: Floats | float, linear: Floats, cost: Floats, variance: Floats) -> Floats:
        """q / p, by Laplace's method at each row's own best `linear`, which has this `cost` under its cavity."""
        relative = np.zeros(len(linear))
        for node, weight in NODES if np.any(doubt) else ((0.0, 1.0),):
            moved = family.with_log_precisions(family.log_precisions + node * np.sqrt(doubt))
            terms = moved.derivatives(self._y, linear)
            width = np.sqrt(1 + variance * np.maximum(-terms.second, 0))
            excess = terms.value + moved.constant(self._y) - cost - self._log_strays
            relative += weight * np.exp(np.minimum(excess, LARGEST_LOG_RATIO)) / width
        return 1 / np.maximum(relative, np.exp(-LARGEST_LOG_RATIO))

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
        odds = levels.odds[factor.grouping.terms[0]]
        predictions = LevelPredictions.of(factor, self.cavities.regression, extra, odds, 1.0)
        largest = self._largest_distances(factor)
        verdict = LevelVerdict(factor, predictions, self._old.levels[number], sure_count(factor.count), largest)
        self._losses.append(verdict.lost_information)
        return verdict.probabilities

    def _largest_distances(self, factor: GroupingFactor) -> Floats:
        """Each level's deviance without effects of its own, which is the most that any effects could gain.

        A row far in a flat tail has next to no precision, and the working response would call its level far.
        """
        mode = self.point.mode
        without = mode.family.log_density(self._y, mode.linear - mode.of_terms(factor.grouping.terms))
        losses = np.maximum(mode.family.best_log_density(self._y) - without, 0)
        return 2 * factor.grouping.totals(self.point.likelihood.weighted(losses))

    def _judge_attention(self, factor: GroupingFactor, usable: Bools) -> Floats:
        attention = Attention(self.point, factor, usable)
        self._losses.append(partial(attention.lost_information, self.cavities))
        if self._is_wide:
            return attention.against_any_order()
        return attention.against_guessing(lambda: self._log_strays, self.share)

    def verdict(self) -> FinalWeights:
        """The wide model's dispersions and its pile explain values. They are no reason to weigh them less."""
        weights = self.weights
        factors = []
        for spreads, placed, attentive in zip(self._spreads, weights.levels, weights.attentive, strict=True):
            belongs = placed * attentive
            factors.append(spreads.as_noise(1 - float(belongs.mean()), belongs))
        losses = self._losses + self._spread_losses
        if self._is_wide:
            equal = tuple(0 * levels for levels in weights.log_precisions)
            cells = np.where(self._piled, 1.0, weights.cells)
            weights = replace(weights, cells=cells, log_precisions=equal, trend=np.zeros(0))
            losses = self._losses
        columns = self.cavities.columns
        lost = (columns.T * self._cell_losses) @ columns
        for loss in losses:
            lost += loss()
        of_beta = LostShare(np.arange(self.point.k), self.cavities.regression.precision, lost)
        return FinalWeights(weights, Noise(self.share, tuple(factors)), of_beta, self._lost_of_dispersion())

    def _lost_of_dispersion(self) -> LostShare | None:
        """To the levels' spreads, if they are part of the fitted model."""
        if self._is_wide or not any(spreads.inverse_kappa for spreads in self._spreads):
            return None
        by_place = self.point.mode.family.dispersion_columns(len(self._y))
        columns = np.column_stack(list(by_place.values()))
        absorbed = absorbed_by_spreads(self._factors, self._spreads, columns, self._dof)
        return LostShare(self.point.k + np.array(list(by_place)), (columns.T * self._dof) @ columns, absorbed)
