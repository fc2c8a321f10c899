"""Residuals of a family that are Gaussian if its model holds: the normal scores of each response's tail probability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._arrays import Floats, Ints
from ..observation import Family
from .fit import Fit

# The nodes of the trapezoid rule reach so many standard deviations, and number between these.
_REACH = 6.0
_FEWEST_NODES = 13
_MOST_NODES = 121
# A tail probability is taken as 1 less the other, so none smaller than this is known.
_LEAST_TAIL = 1e-15


@dataclass(frozen=True)
class Tails:
    """The probabilities of a response lower, and higher, than each that was seen."""

    below: Floats
    above: Floats

    def _scores(self, share: Floats) -> Floats:
        """With this share of the response's own probability counted as below it."""
        of_response = np.maximum(1 - self.below - self.above, 0)
        low = np.maximum(self.below + share * of_response, _LEAST_TAIL)
        high = np.maximum(self.above + (1 - share) * of_response, _LEAST_TAIL)
        return np.where(low < high, ndtri(np.minimum(low, 0.5)), -ndtri(np.minimum(high, 0.5)))

    @property
    def mildest(self) -> Floats:
        """The score nearest to zero that each response allows. What this flags is far out whatever the draw."""
        zeros = np.zeros(len(self.below))
        return np.clip(0, self._scores(zeros), self._scores(zeros + 1))

    def randomised(self, uniform: Floats) -> Floats:
        """Dunn and Smyth's residuals."""
        return self._scores(uniform)


def normal_nodes(sharpness: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the normal law, close enough for a step that is `sharpness` times as narrow as that law."""
    count = int(np.clip(2 * _REACH * sharpness, _FEWEST_NODES, _MOST_NODES))
    nodes = np.linspace(-_REACH, _REACH, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def tails_of(family: Family, y: Floats, mean: Floats, variance: Floats) -> Tails:
    """Averaged over a Gaussian law of each row's linear predictor."""
    sharpness = np.sqrt(np.quantile(variance * np.abs(family.derivatives(y, mean).second), 0.9))
    below = np.zeros(len(y))
    above = np.zeros(len(y))
    deviation = np.sqrt(variance)
    for node, weight in zip(*normal_nodes(sharpness), strict=True):
        lower, higher = family.tails(y, mean + node * deviation)
        below += weight * lower
        above += weight * higher
    return Tails(below, above)


def conditional_tails(fit: Fit, rows: Ints | slice = slice(None)) -> Tails:
    """Of these rows, in the user's order, each given all the others."""
    record = fit.record.family
    assert record is not None
    return tails_of(fit.family.take(rows), fit.problem.y[rows], record.cavity_mean[rows], record.cavity_variance[rows])


def uniform_draws(fit: Fit) -> Floats:
    """(N,) in the user's order. They are the same whatever order the rows came in."""
    return fit.design.to_user_order(np.random.default_rng(fit.options.seed).random(len(fit.problem.y)))
