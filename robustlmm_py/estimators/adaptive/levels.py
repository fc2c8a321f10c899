"""Whether each level's effects are from the law of the others. P is REML's projection in the weighted model."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats, as_column, block_diagonal, dots, invert, products, stack_times, times, transposed
from ...gaussian import Regression
from .constants import TUNING
from .factors import GroupingFactor
from .strays import belonging, likelihood_ratio, ratio_slope, share_of_strays

# A direction in which a level has less than this share of a mean level's information is not counted.
_UNSEEN = 1e-6


class LevelPredictions:
    """For the B levels of one factor, each as if it belonged.

    The weighted model adds E = odds M to a level's covariance. Without it, s and K are (I - K E)^-1 times as large.
    """

    def __init__(self, information: Floats, totals: Floats, covariance: Floats, freeing: Floats, odds: Floats) -> None:
        """From (B, w, w) Z' Sigma^-1 Z, (B, w, k + 1) Z' Sigma^-1 [X, e / sqrt(eta)], beta's covariance, and M."""
        *_, count, width, _ = information.shape
        identity = np.eye(width)
        ridge = _UNSEEN * np.einsum("...bqq->...", information) / (count * width) + 1e-30
        self._of_columns = np.ascontiguousarray(totals[..., :-1])
        self._of_errors = totals[..., -1].copy()
        self._freeing = freeing
        self._odds = odds
        weighted = information - products(stack_times(self._of_columns, covariance), transposed(self._of_columns))
        self._restore = invert(identity - stack_times(weighted, freeing) * odds[..., None, None])[0]
        self.covariance = products(self._restore, weighted)  # (B, w, w) K = Z' P Z
        self.scores = times(self._restore, self._of_errors)  # (B, w) s = Z' P y / sqrt(eta)
        inverse = invert(self.covariance + ridge[..., None, None, None] * identity)[0]
        self._direction = times(inverse, self.scores)
        self.distance = np.fmax(dots(self.scores, self._direction), 0)  # (B,) s' K^- s
        entries = self.covariance.reshape(*odds.shape, -1)
        self.dimensions = dots(inverse.reshape(entries.shape), entries).clip(0, width)  # (B,) the rank of K
        # (B,) trace(K M): the part of those dimensions' variance that a stray's weight divides.
        self.freed = (entries @ freeing.reshape(*odds.shape[:-1], -1, 1))[..., 0]

    @classmethod
    def of(
        cls, factor: GroupingFactor, regression: Regression, extra: list[Floats], odds: Floats, variance: float
    ) -> LevelPredictions:
        """`extra` holds the M of the factor's terms, and `variance` is the residual one."""
        information, totals = regression.at_levels(factor.grouping.terms, factor.first_rows)
        totals[:, :, -1] /= np.sqrt(variance)
        return cls(information, totals, regression.covariance, block_diagonal(*extra), odds)

    def lost_information(self, odds_slope: Floats) -> Floats:
        """(k, k) -sum (d X' Sigma^-1 e / d log odds) (d log odds / d distance) (d distance / d beta)'."""
        pull = times(transposed(self._of_columns), self._of_errors @ self._freeing * as_column(self._odds))
        distance_slope = 2 * times(transposed(products(self._restore, self._of_columns)), self._direction)
        return transposed(pull * as_column(odds_slope)) @ distance_slope


class LevelVerdict:
    """Student's t for the distance of a level's scores, against Cauchy's law.

    `last` holds the levels' probabilities so far. So many more levels are `sure` to belong, and no distance counts as
    more than the `largest`.
    """

    def __init__(
        self,
        factor: GroupingFactor,
        predictions: LevelPredictions,
        last: Floats,
        sure: int = 0,
        largest: Floats | float = np.inf,
    ) -> None:
        self.predictions = predictions
        self.df = factor.level_df(last)
        self._largest = largest
        self._distance = np.minimum(predictions.distance, largest)
        ratios = likelihood_ratio(self._distance, predictions.dimensions, as_column(self.df)) * factor.present
        self.count = factor.n_present
        self.least = TUNING.least_levels / self.count
        self.share = share_of_strays(ratios, self.count + sure, self.least, 1 - last.sum(axis=-1) / self.count)
        self.probabilities = belonging(ratios, self.share) * factor.present

    def lost_information(self) -> Floats:
        """(k, k) what the slope of beta's equations loses because the probabilities follow beta."""
        odds_slope = ratio_slope(self._distance, self.predictions.dimensions, as_column(self.df))
        return self.predictions.lost_information(odds_slope * (self._distance < self._largest))
