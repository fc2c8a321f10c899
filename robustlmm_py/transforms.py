"""R's poly() and ns() for formulas. They learn from the rows that are fitted, and apply the same basis to new rows."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

import numpy as np
import patsy
from numpy.typing import ArrayLike

from ._arrays import Floats
from ._typing import Unchecked

__all__ = ["ns", "poly"]


class _Learning:
    """patsy's protocol for stateful transforms."""

    def __init__(self) -> None:
        self._seen: list[Floats] = []

    def memorize_chunk(self, x: ArrayLike, *arguments: Unchecked, **options: Unchecked) -> None:
        self._seen.append(_vector(x))
        self._arguments = arguments
        self._options = options

    def memorize_finish(self) -> None:
        signature = inspect.signature(self._learn)
        try:
            signature.bind(None, *self._arguments, **self._options)
        except TypeError as error:
            raise ValueError(f"{error}. Its arguments are {', '.join(signature.parameters)}") from None
        self._learn(np.concatenate(self._seen), *self._arguments, **self._options)
        self._seen = []

    def transform(self, x: ArrayLike, *arguments: Unchecked, **options: Unchecked) -> Floats:
        return self._basis(_vector(x))

    _learn: Unchecked
    _basis: Unchecked


def _vector(x: ArrayLike) -> Floats:
    values = np.asarray(x, dtype=float)
    if values.shape[1:] not in ((), (1,)):
        raise ValueError("it takes one variable")
    return values.ravel()


class _Poly(_Learning):
    """poly(x, degree=1, raw=False): polynomials, orthonormal on the fitted rows, or with raw=True the powers."""

    def _learn(self, x: Floats, degree: int = 1, raw: bool = False) -> None:
        """By p_(j+1) = (x - a_j) p_j - (|p_j|^2 / |p_(j-1)|^2) p_(j-1), with a_j the p_j^2-weighted mean."""
        if np.ndim(degree) or degree != int(degree) or not 1 <= degree < len(np.unique(x)):
            raise ValueError("the degree must be a whole number from 1 to one less than the number of distinct values")
        self._degree = int(degree)
        self._raw = raw
        self._centres = []
        self._lengths = [np.sqrt(len(x))]
        before = np.zeros(len(x))
        current = np.full(len(x), 1 / self._lengths[0])
        for _ in range(self._degree):
            self._centres.append(x @ current**2)
            following = (x - self._centres[-1]) * current - self._lengths[-1] * before
            self._lengths.append(np.linalg.norm(following))
            before = current
            current = following / self._lengths[-1]

    def _basis(self, x: Floats) -> Floats:
        if self._raw:
            return x[:, None] ** np.arange(1, self._degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self._lengths[0])]
        for centre, length, following in zip(self._centres, self._lengths, self._lengths[1:], strict=False):
            columns.append(((x - centre) * columns[-1] - length * columns[-2]) / following)
        return np.column_stack(columns[2:])


class _NaturalSpline(_Learning):
    """ns(x, df=None, knots=None, intercept=False, boundary_knots=None): a cubic spline, linear beyond its boundary."""

    def _learn(
        self,
        x: Floats,
        df: int | None = None,
        knots: ArrayLike | None = None,
        intercept: bool = False,
        boundary_knots: Sequence[float] | None = None,
    ) -> None:
        """Cubic B-splines, combined so that their second derivatives vanish at both boundary knots."""
        from scipy.interpolate import BSpline

        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        self._bounds = (low, high)
        if knots is None:
            count = 0 if df is None else df - 1 - bool(intercept)
            if count < 0 or count != int(count):
                raise ValueError("df must be a whole number of at least 1, or 2 with an intercept")
            knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, count + 1) / (count + 1))
        inner = np.sort(np.array(knots, dtype=float, ndmin=1))
        if not low < high or (inner <= low).any() or (inner >= high).any():
            raise ValueError("the knots must lie strictly inside the range of the values; lower df")
        sequence = np.concatenate([[low] * 4, inner, [high] * 4])
        first = int(not intercept)
        splines = np.eye(len(inner) + 4)[:, first:]
        bends = BSpline(sequence, splines, 3)([low, high], 2)
        self._spline = BSpline(sequence, splines @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:], 3)

    def _basis(self, x: Floats) -> Floats:
        inside = x.clip(*self._bounds)
        return self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)


poly = patsy.stateful_transform(_Poly)
ns = patsy.stateful_transform(_NaturalSpline)
