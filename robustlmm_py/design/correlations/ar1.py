"""AR(1): two rows of a series correlate by phi^lag. It is a Markov chain, so all its algebra is linear in the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..._arrays import Bools, Floats, Ints, pair_codes
from ..._caching import cached_property
from ..time_grid import TimeGrid
from .base import Correlation, Inverse, Needs

# Off a grid phi cannot be negative, and phi^lag has no second derivative at zero. So this stands for no correlation.
_LEAST = 1e-9
# The correlation of typical neighbours at the start.
_START = 0.3
# Where the median gap is over this many of the shortest, the likelihood may have a maximum for either.
_UNEVEN = 2.5
# Sampled couples also join each row to this many of the next in time.
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Autoregressive(Correlation):
    """Lags are counted in `step`s, so that the fit does not depend on the unit of time."""

    step: float
    on_grid: bool  # all lags are whole, so phi may be negative
    usual_lag: float  # the median
    tested_gap: float  # the correlation across this gap in time is the one that is tested

    name: ClassVar[str] = "ar1"
    needs: ClassVar[Needs] = "times"
    simpler: ClassVar[str] = "'ar1' without a random intercept, or a random intercept alone"
    is_local: ClassVar[bool] = True
    on_boundary: ClassVar[str] = (
        "the residuals' correlation is estimated as zero, below which irregular times cannot go"
    )

    @classmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        grid = TimeGrid.of(pair_codes(groups, series), times)
        return cls(series, grid.times, grid.step, grid.on_grid, grid.median_gap / grid.step, grid.usual_gap)

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        return ("ar1",)

    @property
    def start(self) -> Floats:
        return np.array([_START ** (1 / self.usual_lag)])

    @property
    def other_starts(self) -> list[Floats]:
        """Next to no correlation, except across the shortest gaps that are common."""
        if self.usual_lag <= _UNEVEN:
            return []
        return [np.array([(_START / 3) ** (self.step / max(self.tested_gap, self.step))]), np.array([_START / 3])]

    @property
    def generic(self) -> Floats:
        return np.array([_START + 1e-3 * 2**0.5]) ** (1 / self.usual_lag)

    @property
    def lower(self) -> Floats:
        return np.array([-np.inf if self.on_grid else _LEAST])

    def admits(self, params: Floats) -> bool:
        return bool(abs(params[0]) < 1 - 1e-9 / self.usual_lag**0.5)

    def project(self, params: Floats, margin: float) -> Floats:
        most = 1 - max(margin / self.usual_lag, 2e-9 / self.usual_lag**0.5)
        return params.clip(-most if self.on_grid else _LEAST, most)

    def _across(self, gap: float, params: Floats) -> tuple[Floats, Floats]:
        """phi for this gap in time, and its derivative. A negative one keeps its sign, which is that of one step."""
        size = np.maximum(np.abs(params), 1e-300)
        value = size ** (gap / self.step)
        is_none = not self.on_grid and params[0] <= _LEAST
        return np.zeros(1) if is_none else np.copysign(value, params), value / size * gap / self.step

    def reported(self, params: Floats) -> tuple[Floats, Floats]:
        """phi for one unit of the user's time."""
        return self._across(1.0, params)

    def from_reported(self, values: Floats) -> Floats:
        return np.copysign(np.abs(values) ** self.step, values)

    def tested(self, params: Floats) -> tuple[Floats, Floats]:
        return self._across(self.tested_gap, params)

    def from_tested(self, values: Floats) -> Floats:
        return np.copysign(np.abs(values) ** (self.step / self.tested_gap), values)

    def neighbours(self, series: Ints) -> tuple[Ints, Ints]:
        order = np.lexsort((self.times, series))
        earlier = np.arange(len(series)).repeat(_NEIGHBOURS)
        later = earlier + np.tile(np.arange(1, _NEIGHBOURS + 1), len(series))
        exists = later < len(series)
        first = order[earlier[exists]]
        second = order[later[exists]]
        together = series[first] == series[second]
        return first[together], second[together]

    def power(self, gaps: Floats, phi: float, order: int = 0) -> Floats:
        """phi^lag across these gaps in time, or its derivative of this order in phi."""
        lags = np.abs(gaps) / self.step
        whole = np.rint(lags)
        lags = np.where(np.abs(lags - whole) < 1e-5, whole, lags) if self.on_grid else lags
        factor = np.prod([lags - i for i in range(order)], axis=0)
        size = max(abs(phi), 1e-100) ** (lags - order)
        # phi is negative only on a grid, where the cosine is the sign of a whole power.
        return factor * (size if phi >= 0 else size * np.cos(np.pi * (lags - order)))

    def _within_series(self, a: Ints, b: Ints, params: Floats, order: int) -> Floats:
        same_series = self.series[a] == self.series[b]
        return np.where(same_series, self.power(self.times[a] - self.times[b], params[0], order), 0.0)

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        return self._within_series(a, b, params, 0)

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        return self._within_series(a, b, params, 1)[None]

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        return np.array([[self._within_series(a, b, params, 2) @ weight]])

    @cached_property
    def _orders(self) -> dict[int, tuple[Ints, Ints]]:
        return {}

    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        # The order serves every step of a fit. Holding `series` keeps its id from being used again.
        if id(series) not in self._orders:
            self._orders[id(series)] = series, np.lexsort((self.times, series))
        return _Chain(self, series, self._orders[id(series)][1], keep, float(params[0]))


class _Chain(Inverse):
    """Q is tridiagonal in time order. A link joins two successive rows kept, which correlate by r."""

    def __init__(self, model: Autoregressive, series: Ints, order: Ints, keep: Bools, phi: float) -> None:
        self._model = model
        self._series = series
        self._order = order
        self._keep = keep
        self._phi = phi
        self._kept = kept = order[keep[order]]
        linked = series[kept[:-1]] == series[kept[1:]]
        self._r, self._r_slope = (self._between(kept[:-1], kept[1:], linked, i) for i in (0, 1))
        self._fresh = np.maximum(1 - self._r**2, 1e-12)  # the variance of a row given the one before
        self.logdet = float(np.log(self._fresh).sum())
        self.diagonal = 1 + self._to_ends(self._r**2 / self._fresh)
        self._aside, self._neighbours, self._gains, variances = self._interpolation()
        self.diagonal[self._aside] = variances

    def _between(self, a: Ints, b: Ints, linked: Bools, order: int = 0) -> Floats:
        return self._model.power(self._model.times[a] - self._model.times[b], self._phi, order) * linked

    def _to_ends(self, per_link: Floats) -> Floats:
        """(N,) the sum over each row's links."""
        out = np.zeros(len(self._keep))
        out[self._kept[:-1]] = per_link
        out[self._kept[1:]] += per_link
        return out

    def _interpolation(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The rows not kept; the nearest rows kept on each side, with their coefficients; and the error variances."""
        in_order = self._keep[self._order]
        aside = self._order[~in_order]
        after = np.cumsum(in_order)[~in_order]
        if not aside.size or not self._kept.size:
            return aside, np.stack([aside, aside]), np.zeros((2, len(aside))), np.ones(len(aside))
        places = np.stack([after - 1, after])
        neighbours = self._kept[places.clip(0, len(self._kept) - 1)]
        exists = (places >= 0) & (places < len(self._kept)) & (self._series[neighbours] == self._series[aside])
        r = self._between(neighbours, aside, exists)
        both = np.maximum(1 - (r[0] * r[1]) ** 2, 1e-12)
        return aside, neighbours, r * (1 - r[::-1] ** 2) / both, (1 - r[0] ** 2) * (1 - r[1] ** 2) / both

    def _tridiagonal(self, columns: Floats, beside: Floats) -> Floats:
        """The matrix with Q's diagonal and these entries beside it, times the columns."""
        kept_columns = columns[self._kept]
        out = np.zeros_like(columns)
        product = kept_columns * self.diagonal[self._kept, None]
        product[:-1] += beside[:, None] * kept_columns[1:]
        product[1:] += beside[:, None] * kept_columns[:-1]
        out[self._kept] = product
        return out

    def solve(self, columns: Floats) -> Floats:
        out = self._tridiagonal(columns, -self._r / self._fresh)
        out[self._aside] = columns[self._aside] - (self._gains[..., None] * columns[self._neighbours]).sum(axis=0)
        return out

    def entrywise_product(self, columns: Floats) -> Floats:
        return self._tridiagonal(columns, -(self._r**2) / self._fresh)

    def row_traces(self) -> Floats:
        return self._to_ends(-self._r * self._r_slope / self._fresh)[None]

    def diagonal_slopes(self) -> Floats:
        return self._to_ends(2 * self._r * self._r_slope / self._fresh**2)[None]

    def information(self) -> Floats:
        return np.array([[2 * (self._r_slope / self._fresh) ** 2 @ (1 + self._r**2)]])

    @cached_property
    def _all_links(self) -> tuple[Floats, Floats]:
        """r and its derivative between successive rows, kept or not."""
        a = self._order[:-1]
        b = self._order[1:]
        linked = self._series[a] == self._series[b]
        return self._between(a, b, linked), self._between(a, b, linked, 1)

    def _recursion(self, inputs: Floats, backward: bool = False) -> Floats:
        """f_t = inputs_t + r f_(t-1), in time order or against it."""
        bands = np.stack([np.ones(len(inputs)), np.append(-self._all_links[0], 0)])
        return dtbtrs(bands, inputs, "L", "T" if backward else "N", "U")[0]

    def _in_row_order(self, values: Floats) -> Floats:
        out = np.empty(values.shape)
        out[self._order] = values
        return out

    def multiply(self, columns: Floats) -> Floats:
        in_time_order = columns[self._order]
        return self._in_row_order(self._recursion(in_time_order) + self._recursion(in_time_order, True) - in_time_order)

    def derivative_products(self, columns: Floats) -> Floats:
        in_time_order = columns[self._order]
        slope = self._all_links[1][:, None]
        from_past, from_future = np.zeros((2, *in_time_order.shape))
        from_past[1:] = slope * self._recursion(in_time_order)[:-1]
        from_future[:-1] = slope * self._recursion(in_time_order, True)[1:]
        return self._in_row_order(self._recursion(from_past) + self._recursion(from_future, True))[None]

    def correlate(self, noise: Floats) -> Floats:
        shocks = noise[self._order] * np.sqrt(np.append(1, 1 - self._all_links[0] ** 2))
        return self._in_row_order(self._recursion(shocks[:, None]))[:, 0]
