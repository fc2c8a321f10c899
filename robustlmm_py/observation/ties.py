"""Equal values of a response that is meant to be continuous: those of rounding, and a pile at an end of its range."""

from __future__ import annotations

import numpy as np

from .._arrays import Bools, Floats

# A pile at an end holds this share of the rows and so many rows, and so many times as many as any of the next values.
_PILE_SHARE = 0.05
_PILE_ROWS = 5
_PILE_HEIGHT = 3
_NEXT_VALUES = 3


def is_pile(counts: Floats) -> bool:
    """Whether the first of these counts of distinct values, in order from one end, is a pile."""
    if len(counts) < 2:
        return False
    least = max(_PILE_SHARE * counts.sum(), _PILE_ROWS, _PILE_HEIGHT * counts[1 : 1 + _NEXT_VALUES].max())
    return bool(counts[0] >= least)


def in_lowest_pile(y: Floats, among: Bools) -> Bools:
    """The rows at the least value of those `among`, if they are a pile. If the next has many too, that is rounding."""
    values, counts = np.unique(y[among], return_counts=True)
    if is_pile(counts) and counts[1] < max(_PILE_SHARE * counts.sum(), _PILE_ROWS):
        return y == values[0]
    return np.zeros(len(y), dtype=bool)


def spread_out(y: Floats, among: Bools, rng: np.random.Generator, top: float = np.inf) -> Floats:
    """Tied values `among` these rows, drawn evenly over the usual step between values. They stay within (0, top)."""
    values, counts = np.unique(y[among], return_counts=True)
    is_tied = among & np.isin(y, values[counts > 1])
    if len(values) < 2 or not is_tied.any():
        return y
    step = np.minimum(np.median(np.diff(values)), np.minimum(y, top - y))
    return y + is_tied * step * rng.uniform(-0.5, 0.5, len(y))
