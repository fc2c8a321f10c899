"""Whether each level's effects are from the law of the others. P is REML's projection in the weighted model."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Floats, block_diagonal, dots, invert, products, stack_times, times, transposed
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

    def __init__(
        self, factor: GroupingFactor, regression: Regression, extra: list[Floats], odds: Floats, variance: float
    ) -> None:
        """`extra` holds the M of the factor's terms, and `variance` is the residual one."""
        identity = np.eye(factor.width)
        weighted, totals = regression.at_levels(factor.grouping.terms, factor.first_rows)
        ridge = _UNSEEN * np.einsum("bqq->", weighted) / (factor.count * factor.width) + 1e-30
        self._of_columns = np.ascontiguousarray(totals[:, :, :-1])
        self._of_errors = totals[:, :, -1] / math.sqrt(variance)
        self._freeing = block_diagonal(*extra)
        self._odds = odds
        weighted -= products(stack_times(self._of_columns, regression.covariance), transposed(self._of_columns))
        self._restore = invert(identity - stack_times(weighted, self._freeing) * odds[:, None, None])[0]
        self.covariance = products(self._restore, weighted)  # (B, w, w) K = Z' P Z
        self.scores = times(self._restore, self._of_errors)  # (B, w) s = Z' P y / sqrt(eta)
        inverse = invert(self.covariance + ridge * identity)[0]
        self._direction = times(inverse, self.scores)
        self.distance = np.fmax(dots(self.scores, self._direction), 0)  # (B,) s' K^- s
        entries = self.covariance.reshape(factor.count, -1)
        self.dimensions = dots(inverse.reshape(entries.shape), entries).clip(0, factor.width)  # (B,) the rank of K
        # (B,) trace(K M): the part of those dimensions' variance that a stray's weight divides.
        self.freed = entries @ self._freeing.ravel()

    def lost_information(self, odds_slope: Floats) -> Floats:
        """(k, k) -sum (d X' Sigma^-1 e / d log odds) (d log odds / d distance) (d distance / d beta)'."""
        pull = np.einsum("bqk,bq->bk", self._of_columns, self._of_errors @ self._freeing * self._odds[:, None])
        distance_slope = 2 * np.einsum("bqk,bq->bk", products(self._restore, self._of_columns), self._direction)
        return (pull.T * odds_slope) @ distance_slope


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
        ratios = likelihood_ratio(self._distance, predictions.dimensions, self.df)
        self.least = TUNING.least_levels / factor.count
        self.share = share_of_strays(ratios, factor.count + sure, self.least, 1 - float(last.sum()) / factor.count)
        self.probabilities = belonging(ratios, self.share)

    def lost_information(self) -> Floats:
        """(k, k) what the slope of beta's equations loses because the probabilities follow beta."""
        odds_slope = ratio_slope(self._distance, self.predictions.dimensions, self.df)
        return self.predictions.lost_information(odds_slope * (self._distance < self._largest))
