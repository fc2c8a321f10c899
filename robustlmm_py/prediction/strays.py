"""The law of a new row's standardised error: Student's t if it belongs, and otherwise that of the fitted strays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from .._arrays import Floats
from ..results.fit import Fit
from .effects import Effects

_BISECTIONS = 50
# The strays are kept as so many quantiles.
_MOST_STRAYS = 500


@dataclass(frozen=True)
class Strays:
    errors: Floats  # rising
    below: Floats  # the probability of being a stray with no larger an error

    @property
    def share(self) -> float:
        return float(self.below[-1])

    def share_below(self, error: Floats | float) -> Floats:
        return np.interp(error, self.errors, self.below, left=0)

    def quantile(self, level: float, df: Floats) -> Floats:
        """For each df, the x with (1 - share) T(x) + share_below(x) = level. By bisection in arcsinh(x)."""
        distinct, index = np.unique(np.round(1 / df, 5), return_inverse=True)
        high = np.full(len(distinct), np.arcsinh(np.abs(self.errors).max() + 1e6))
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            x = np.sinh(middle)
            is_below = (1 - self.share) * stdtr(1 / np.maximum(distinct, 1e-9), x) + self.share_below(x) < level
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return np.sinh(low)[index]


def strays_of(fit: Fit, effects: Effects | None) -> Strays | None:
    """Their errors given the rest of their levels, if the `effects` are given, and otherwise in the population."""
    if not fit.record.strays_in_intervals:
        return None
    belongs = fit.record.weights
    if effects is not None:
        errors = effects.conditional
    else:
        errors = fit.design.to_user_order(
            fit.standardised / np.sqrt(fit.design.structure.row_variances(fit.scaled.gamma))
        )
        for name, noise in fit.record.factor_noise.items():
            belongs = belongs * noise.probabilities[fit.problem.all_groupings[name][0]]
    # Rows that were kept out for a wild predictor say nothing of the errors at ordinary ones.
    chances = (1 - belongs) * ((fit.record.weights > 0) | (not fit.record.n_leverage))
    order = np.argsort(errors)
    below = np.cumsum(chances[order]) / len(order)
    if len(order) <= _MOST_STRAYS:
        return Strays(errors[order], below)
    places = np.unique(np.searchsorted(below, np.linspace(0, below[-1], _MOST_STRAYS)).clip(0, len(order) - 1))
    return Strays(errors[order][places], below[places])
