"""Families of contrasts among the levels of a factor. Each has a name and one coefficient for every level."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._typing import Label
from ..design.limits import check_entries
from ..display.labels import spelled
from ..exceptions import OptionError, listing

Level = tuple[Label, ...]
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


@dataclass(frozen=True)
class ContrastSet:
    names: list[str]
    coefficients: Floats  # (contrasts, levels)


def differences(levels: Sequence[Level], pairs: Sequence[tuple[int, int]], sign: str) -> ContrastSet:
    """The first of each pair less the second. `sign` stands between their names."""
    if not pairs:
        raise OptionError("There is only one level to compare. For a covariate, give its values with at=.")
    coefficients = np.zeros((len(pairs), len(levels)))
    first, second = np.array(pairs).T
    coefficients[np.arange(len(pairs)), first] = 1
    coefficients[np.arange(len(pairs)), second] = -1
    return ContrastSet([f"{spelled(levels[a])} {sign} {spelled(levels[b])}" for a, b in pairs], coefficients)


def all_pairs(levels: Sequence[Level], sign: str) -> ContrastSet:
    check_entries(len(levels) ** 3 // 2, f"All pairs of {len(levels):,} levels")
    return differences(levels, list(combinations(range(len(levels)), 2)), sign)


def consecutive(levels: Sequence[Level], sign: str) -> ContrastSet:
    return differences(levels, [(place + 1, place) for place in range(len(levels) - 1)], sign)


def polynomials(scores: Floats) -> ContrastSet:
    """Orthogonal polynomials in the levels' scores, by Gram and Schmidt's method.

    On equally spaced levels they are in the least whole numbers. Otherwise each is scaled to estimate the leading
    coefficient of a polynomial of its degree, so that the linear one is the slope in the scores.
    """
    count = len(scores)
    if count < 2:
        raise OptionError("There is only one level to compare. For a covariate, give its values with at=.")
    is_even = is_evenly_spaced(scores)
    places = np.array([Fraction(value) for value in (range(count) if is_even else scores.tolist())])
    found = [np.array([Fraction(1)] * count)]
    rows = []
    for _ in _DEGREES[: count - 1]:
        following = found[-1] * places
        for earlier in found:
            following = following - earlier * (following @ earlier / (earlier @ earlier))
        found.append(following)
        whole = following * math.lcm(*(value.denominator for value in following))
        rows.append(whole / math.gcd(*map(int, whole)) if is_even else following / (following @ following))
    return ContrastSet(list(_DEGREES[: count - 1]), np.array(rows, dtype=float))


def is_evenly_spaced(scores: Floats) -> bool:
    return bool(np.allclose(np.diff(scores), abs(scores[-1] - scores[0]) / max(len(scores) - 1, 1), 1e-9, 0))


def scores_of(labels: Sequence[Label], given: ArrayLike | None, is_ordered: bool) -> Floats:
    """Those given; the levels themselves, or the one number in each; or else their places, if they have an order."""
    if given is not None:
        scores = np.asarray(_in_order([(label,) for label in labels], given), dtype=float)
        if scores.shape != (len(labels),) or len(np.unique(scores[np.isfinite(scores)])) < len(labels):
            raise OptionError(f"scores needs a different number for each of {listing(labels, 12)}.")
        return scores
    if all(isinstance(label, Real) for label in labels):
        return np.array(labels, dtype=float)
    parts = [re.split(r"(\d+\.?\d*)", str(label)) for label in labels]
    if not is_ordered and all(len(part) == 3 and part[::2] == parts[0][::2] for part in parts):
        return np.array([part[1] for part in parts], dtype=float)
    if is_ordered or len(labels) == 2 or not any(isinstance(label, str) for label in labels):
        return np.arange(float(len(labels)))
    raise OptionError(
        f"The levels {listing(labels)} are text, sorted by the alphabet, so a trend along them means nothing. Give "
        "scores=, list the levels in order with at=, or make the column an ordered categorical."
    )


def given(levels: Sequence[Level], contrasts: Mapping[str, ArrayLike]) -> ContrastSet:
    """The user's own."""
    shown = listing((level[0] if len(level) == 1 else level for level in levels), 12)
    rows = []
    for name, coefficients in contrasts.items():
        try:
            row = np.asarray(_in_order(levels, coefficients), dtype=float)
        except (TypeError, ValueError):
            row = np.zeros(0)
        if row.shape != (len(levels),) or not np.isfinite(row).all() or not row.any():
            raise OptionError(f"The contrast {name!r} needs {len(levels)} numbers, not all zero, for {shown}.")
        rows.append(row)
    if not rows:
        raise OptionError("The dict of contrasts is empty.")
    return ContrastSet([str(name) for name in contrasts], np.array(rows))


def _in_order(levels: Sequence[Level], coefficients: ArrayLike) -> ArrayLike:
    """A dict or a labelled Series gives coefficients by level, and zero to the levels that it leaves out."""
    if not hasattr(coefficients, "items"):
        return coefficients
    by_level = {key if isinstance(key, tuple) else (key,): value for key, value in coefficients.items()}
    if set(by_level) <= set(levels):
        return [by_level.get(level, 0) for level in levels]
    if list(by_level) == [(place,) for place in range(len(levels))]:
        return list(by_level.values())
    raise ValueError("unknown level")


def differences_of_differences(first: Sequence[Level], second: Sequence[Level], sign: str) -> ContrastSet:
    """For the combinations of two factors' levels, the second running fastest."""
    check_entries(len(first) ** 3 * len(second) ** 3 // 4, "The differences of differences")
    outer = all_pairs(first, sign)
    inner = all_pairs(second, sign)
    names = [f"{one} : {other}" for one in outer.names for other in inner.names]
    return ContrastSet(names, np.kron(outer.coefficients, inner.coefficients))
