"""The law of a new row's standardised error: a mixture of Student's t and of the fitted rows' own errors.

Each fitted row enters by its probability of being a stray, and in large data also if it belongs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from .._arrays import Floats
from ..results.fit import Fit
from .effects import Effects

# They narrow a bracket to rounding.
_BISECTIONS = 50
# The strays are kept as so many quantiles.
_MOST_STRAYS = 1000
# The t law counts for as much as so many observed errors. So in large data, the errors' own law prevails.
_MODEL_WORTH = 300


@dataclass(frozen=True)
class Strays:
    errors: Floats  # rising
    below: Floats  # the probability of being a stray with no larger an error

    @property
    def share(self) -> float:
        return float(self.below[-1])

    def share_below(self, error: Floats | float) -> Floats:
        return np.asarray(np.interp(error, self.errors, self.below, left=0))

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


def spread_widening(df: Floats | float) -> Floats:
    """How much wider t's 95% range is than the normal law's."""
    return np.asarray(stdtrit(np.minimum(df, 1e9), 0.975) / ndtri(0.975))


def _left_out(fit: Fit, errors: Floats) -> Floats:
    """As a new row's would be: with its levels' spreads estimated without it, and widened for their uncertainty."""
    own_squares = fit.record.robustness.weights * errors**2
    for name, noise in fit.record.robustness.factor_noise.items():
        if np.isfinite(noise.kappa):
            codes = fit.problem.all_groupings[name][0]
            df = (noise.kappa + noise.dof)[codes]
            others = np.maximum(df - own_squares, np.minimum(noise.kappa * noise.precisions[codes], df))
            errors = (
                errors
                * np.sqrt((df - fit.record.robustness.weights) / others)
                / spread_widening(noise.kappa + noise.dof)[codes]
            )
    return errors


def strays_of(fit: Fit, effects: Effects | None) -> Strays | None:
    """Their errors given the rest of their levels, if the `effects` are given, and otherwise in the population."""
    if not fit.record.robustness.strays_in_intervals:
        return None
    belongs = fit.record.robustness.weights
    if effects is not None:
        errors = _left_out(fit, effects.conditional) if fit.observation.is_linear else effects.conditional
    else:
        widening = np.prod([spread_widening(noise.kappa) for noise in fit.modelled_spreads.values()])
        design = fit.design.with_precisions(np.full(len(belongs), widening**-2.0))
        errors = fit.design.to_user_order(fit.standardised / np.sqrt(design.structure.row_variances(fit.scaled.gamma)))
        for name, noise in fit.modelled_spreads.items():
            belongs = belongs * noise.probabilities[fit.problem.all_groupings[name][0]]
    if fit.observation.is_linear:
        count = len(errors) if effects is not None or fit.problem.is_one_field else fit.record.errors.df + 1
        belongs = belongs * _MODEL_WORTH / (_MODEL_WORTH + count)
    # Rows that were kept out for a wild predictor say nothing of the errors at ordinary ones.
    chances = (1 - belongs) * ((fit.record.robustness.weights > 0) | (not fit.record.robustness.n_leverage))
    order = np.argsort(errors)
    below = np.cumsum(chances[order]) / len(order)
    if len(order) <= _MOST_STRAYS:
        return Strays(errors[order], below)
    places = np.unique(np.searchsorted(below, np.linspace(0, below[-1], _MOST_STRAYS)).clip(0, len(order) - 1))
    return Strays(errors[order][places], below[places])
