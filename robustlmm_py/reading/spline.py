"""s(x) in formulas: a cubic spline whose coefficients are its rises from the first knot, with their roughness."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
import patsy

from .._arrays import Floats
from .._typing import Unchecked
from ..design.limits import MAX_COLUMNS, MAX_KNOTS
from ..exceptions import listing
from .values import factorise, lookup, plain


class Spline:
    """patsy's protocol for stateful transforms. It is natural, and so linear beyond the data; or else periodic."""

    def memorize_chunk(self, x: Unchecked, k: Unchecked = 10, by: Unchecked = None, cyclic: Unchecked = False) -> None:
        values = _numbers(x)
        self._is_cyclic = bool(np.ndim(cyclic) or cyclic)
        if isinstance(k, bool) or not isinstance(k, Integral) or not 3 + self._is_cyclic <= int(k) <= MAX_KNOTS:
            raise ValueError(
                f"k must be a whole number from {3 + self._is_cyclic} to {MAX_KNOTS}; a smooth takes one variable"
            )
        low, high = cyclic if np.ndim(cyclic) else (values.min(), values.max())
        self._low = float(low)
        self._high = float(high)
        if not self._low < self._high:
            raise ValueError("x must vary, and the ends of a cycle must be given as (low, high)")
        distinct = np.unique(np.append(self._relative(values), [0, 1]).round(12))
        if len(distinct) < 3 + self._is_cyclic:
            raise ValueError("x has too few distinct values for a curve. Use it as a factor")
        self._lay_knots(np.quantile(distinct, np.linspace(0, 1, min(int(k), len(distinct)))))
        self.labels = None
        self._means: Floats | float = 0.0
        self._first = 0
        if by is not None and _is_factor(by):
            self.labels = factorise(_labels(by))[1]
            if len(self.labels) * int(k) > MAX_COLUMNS:
                raise ValueError(f"{len(self.labels):,} curves would have more than {MAX_COLUMNS} columns")
        if by is None or self.labels is not None:
            # The intercept, or the factor's own term, holds the mean.
            self._first = 1
            self._means = self._basis(values).mean(axis=0)
        self.places = np.where(self._multipliers(by, len(values)) != 0, values[:, None], np.nan)

    def memorize_finish(self) -> None:
        """All rows come in one chunk."""

    def _relative(self, x: Floats) -> Floats:
        relative = (x - self._low) / (self._high - self._low)
        return relative % 1 if self._is_cyclic else relative

    def _lay_knots(self, knots: Floats) -> None:
        """f'' is linear between the knots, so the integral of its square is a tridiagonal form in its values there."""
        from scipy.interpolate import CubicSpline

        count = len(knots) - self._is_cyclic
        values = np.eye(count)[np.arange(len(knots)) % count]
        self._spline = CubicSpline(knots, values, bc_type="periodic" if self._is_cyclic else "natural")
        gaps = np.diff(knots)
        form = np.diag(np.convolve(gaps, [1, 1]) / 3) + np.diag(gaps / 6, 1) + np.diag(gaps / 6, -1)
        _, sizes, axes = np.linalg.svd(np.linalg.cholesky(form).T @ self._spline(knots, 2), full_matrices=False)
        self._root = (axes * sizes[:, None])[: len(knots) - 2]

    @property
    def root(self) -> Floats:
        """Of one curve's roughness."""
        return self._root[:, self._first :]

    def _basis(self, x: Floats) -> Floats:
        relative = self._relative(x)
        inside = relative.clip(0, 1)
        columns = self._spline(inside) + (relative - inside)[:, None] * self._spline(inside, 1)
        return columns[:, self._first :] - self._means

    def _multipliers(self, by: Unchecked, count: int) -> Floats:
        if self.labels is None:
            return np.ones((count, 1)) if by is None else _numbers(by)[:, None]
        codes, labels = factorise(_labels(by))
        places = lookup(self.labels, labels)
        if (places < 0).any():
            raise ValueError(f"by has the level {listing(labels[places < 0])}, unseen in the fit")
        return np.eye(len(self.labels))[places[codes]]

    def transform(self, x: Unchecked, k: Unchecked = 10, by: Unchecked = None, cyclic: Unchecked = False) -> Floats:
        basis = self._basis(_numbers(x))
        return (self._multipliers(by, len(basis))[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)


def _numbers(x: Unchecked) -> Floats:
    if np.ndim(x) != 1 or pd.Series(x).dtype.kind not in "iufb":
        raise ValueError("it takes one numeric variable")
    return np.asarray(x, dtype=float)


def _labels(by: Unchecked) -> pd.Series:
    """From a column, or from patsy's C() of one."""
    return plain(pd.Series(by.data if hasattr(by, "contrast") else by).reset_index(drop=True))


def _is_factor(by: Unchecked) -> bool:
    return hasattr(by, "contrast") or pd.Series(by).dtype.kind not in "iuf"


s = patsy.stateful_transform(Spline)
