"""The limits at which a response is censored: which values lie on them, and which limits the exact values had."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, Ints
from ..observation.transformations import Transformation

# Values that differ by this share were meant to be equal.
_ROUNDING = 1e-14
# Its multiples fall evenly between 0 and 1.
_GOLDEN = (5**0.5 - 1) / 2


def on_limits(values: Floats, low: Floats, high: Floats) -> Floats:
    """With each value at or beyond a limit put on it. 1.6 is at the limit 1.6 in whatever precision either is held."""
    for limit in (low, high):
        is_on = np.isclose(values, limit, _ROUNDING, 0)
        with np.errstate(over="ignore"):
            is_on |= (values == limit.astype(np.float32)) | (limit == values.astype(np.float32))
        values = np.where(is_on & np.isfinite(limit), limit, values)
    return np.clip(values, low, high)


def upper_limits(values: Floats, sides: Ints) -> Floats:
    """A limit for every row, so that new draws are censored as often as these values were.

    A censored row has its own. An exact row's lay somewhere above its value, and is a quantile of Kaplan and Meier's
    estimate of the limits' law there.
    """
    is_censored = sides > 0
    limits, counts = np.unique(values[is_censored], return_counts=True)
    exact = np.sort(values[~is_censored])
    at_risk = np.cumsum(counts[::-1])[::-1] + len(exact) - np.searchsorted(exact, limits, side="right")
    survival = np.append(1.0, np.cumprod(1 - counts / at_risk))
    ranks = np.unique(values, return_inverse=True)[1]
    levels = survival[np.searchsorted(limits, values, side="right")] * ((ranks + 0.5) * _GOLDEN % 1)
    drawn = np.append(limits, np.inf)[np.searchsorted(-survival[1:], -levels, side="right")]
    return np.where(is_censored, values, drawn)


def limits_under(transformation: Transformation, low: Floats, high: Floats) -> dict[str, Floats]:
    """One that is infinite, or outside the transformation's domain, is no limit."""
    found = {}
    for name, values, absent in (("low", low, -np.inf), ("high", high, np.inf)):
        with np.errstate(all="ignore"):
            transformed = transformation.apply(values)
        found[name] = np.where(np.isfinite(values) & np.isfinite(transformed), transformed, absent)
    return found
