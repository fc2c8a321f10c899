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


class Curve:
    """The basis of one spline with knots among these x. It is natural, and so linear beyond them; or else periodic."""

    def __init__(self, x: Floats, k: int, cycle: tuple[float, float] | None) -> None:
        self._is_cyclic = cycle is not None
        self._low = float(x.min(initial=np.inf)) if cycle is None else cycle[0]
        self._high = float(x.max(initial=-np.inf)) if cycle is None else cycle[1]
        distinct = np.unique(np.append(self._relative(x), [0, 1]).round(12)) if self._low < self._high else x[:1]
        if len(distinct) < 3 + self._is_cyclic:
            raise ValueError("x has too few distinct values for a curve. Use it as a factor")
        self._lay_knots(np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct)))))
        self._means: Floats | float = 0.0
        self._first = 0

    def centre_on(self, x: Floats) -> None:
        """For a curve whose mean the intercept holds, or a factor's own term."""
        self._first = 1
        self._means = self.basis(x).mean(axis=0)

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
        """Of its roughness."""
        return self._root[:, self._first :]

    def basis(self, x: Floats) -> Floats:
        relative = self._relative(x)
        inside = relative.clip(0, 1)
        columns = self._spline(inside) + (relative - inside)[:, None] * self._spline(inside, 1)
        return columns[:, self._first :] - self._means


class Spline:
    """patsy's protocol for stateful transforms. Each level of `by` has its own knots, since it may have its own x."""

    def memorize_chunk(self, x: Unchecked, k: Unchecked = 10, by: Unchecked = None, cyclic: Unchecked = False) -> None:
        values = _numbers(x)
        cycle = _cycle(cyclic, values)
        least = 3 if cycle is None else 4
        if isinstance(k, bool) or not isinstance(k, Integral) or not least <= int(k) <= MAX_KNOTS:
            raise ValueError(f"k must be a whole number from {least} to {MAX_KNOTS}; a smooth takes one variable")
        self.labels = None
        if by is not None and _is_factor(by):
            self.labels = factorise(_labels(by))[1]
            if len(self.labels) * int(k) > MAX_COLUMNS:
                raise ValueError(f"{len(self.labels):,} curves would have more than {MAX_COLUMNS} columns")
        is_used = self._multipliers(by, len(values)) != 0
        self.places = np.where(is_used, values[:, None], np.nan)
        self.curves = []
        for number, rows in enumerate(is_used.T):
            try:
                curve = Curve(values[rows], int(k), cycle)
            except ValueError as error:
                if self.labels is None:
                    raise
                raise ValueError(f"in the level {listing(self.labels[[number]])}, {error}") from None
            if by is None or self.labels is not None:
                curve.centre_on(values)
            self.curves.append(curve)

    def memorize_finish(self) -> None:
        """All rows come in one chunk."""

    def _multipliers(self, by: Unchecked, count: int) -> Floats:
        if self.labels is None:
            return np.ones((count, 1)) if by is None else _numbers(by)[:, None]
        codes, labels = factorise(_labels(by))
        places = lookup(self.labels, labels)
        if (places < 0).any():
            raise ValueError(f"by has the level {listing(labels[places < 0])}, unseen in the fit")
        return np.eye(len(self.labels))[places[codes]]

    def transform(self, x: Unchecked, k: Unchecked = 10, by: Unchecked = None, cyclic: Unchecked = False) -> Floats:
        values = _numbers(x)
        multipliers = self._multipliers(by, len(values))
        return np.hstack([curve.basis(values) * multipliers[:, [number]] for number, curve in enumerate(self.curves)])


def _cycle(cyclic: Unchecked, x: Floats) -> tuple[float, float] | None:
    if not np.ndim(cyclic):
        return (x.min(), x.max()) if cyclic else None
    low, high = map(float, cyclic)
    if not low < high:
        raise ValueError("the ends of a cycle must be given as (low, high)")
    return low, high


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
