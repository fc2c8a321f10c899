"""Correlations that fall with the distance between two points, with or without a nugget."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._arrays import Bools, Floats, Ints, pair_codes, stable_order
from ..._caching import cached_property
from ..limits import check_fields
from .base import Correlation, Inverse, Kind, Needs
from .dense import DenseInverse, blocks_of

# Each point is coupled with so many of the nearest.
_NEIGHBOURS = 12
# The least nugget. Without it a Gaussian correlation of long range would be singular in floating point.
_JITTER = 1e-9
# The ranges of the first start and of another, in spacings.
_RANGES = (1.5, 6.0)
_FIRST_NUGGET = 0.2
# The likelihood can be flat all the way to an infinite range, so none is longer than this many times the field.
_LONGEST_RANGE = 100
# Beyond this many times the field, only the ratio of the variance to the range can be seen.
_UNSEEN_RANGE = 10
# At this share of the spacing or less, no two points correlate.
_SHORTEST_RANGE = 1e-7
# Where no two points correlate, the parameters have no information. This keeps steps short there, and lets them end.
_LEAST_METRIC = 0.01


@dataclass(frozen=True)
class Exponential(Correlation):
    """Two points at the distance d correlate by (1 - nugget) exp(-(d / range)^power).

    `times` holds the (N, dimensions) coordinates. The parameters are log(spacing / range), and any nugget.
    """

    spacing: float  # the usual distance to the nearest point
    extent: float  # the diagonal of the box around all points
    has_nugget: bool = False

    name: ClassVar[str] = "exponential"
    needs: ClassVar[Needs] = "coordinates"
    simpler: ClassVar[str] = "nugget=False, or a trend in the coordinates among the fixed effects"
    is_local: ClassVar[bool] = True
    on_boundary: ClassVar[str] = "the nugget is estimated as zero, or the range as far beyond the field"
    power: ClassVar[int] = 1

    @classmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        codes = pair_codes(groups, series)
        check_fields(np.bincount(codes))
        first, second = _nearest(codes, times - times.min(axis=0), _NEIGHBOURS)
        distances = np.linalg.norm(times[first] - times[second], axis=1)
        nearest = np.full(len(codes), np.inf)
        np.minimum.at(nearest, first[distances > 0], distances[distances > 0])
        nearest = nearest[np.isfinite(nearest)]
        spacing = float(np.median(nearest)) if nearest.size else 1.0
        return cls(series, times, spacing, max(float(np.linalg.norm(np.ptp(times, axis=0))), spacing))

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        return ("range", "nugget")[: len(self.start)]

    def _at_range(self, spacings: float) -> Floats:
        return np.array([-np.log(spacings), _FIRST_NUGGET])[: 2 if self.has_nugget else 1]

    @property
    def start(self) -> Floats:
        return self._at_range(_RANGES[0])

    @property
    def other_starts(self) -> list[Floats]:
        # A smooth field without a nugget has a false maximum at long ranges, where its matrix is all but singular.
        return [self._at_range(_RANGES[1])] if self.has_nugget else []

    @property
    def lower(self) -> Floats:
        return np.array([np.log(self.spacing / (_LONGEST_RANGE * self.extent)), 0.0])[: len(self.start)]

    @property
    def least_metric(self) -> Floats:
        return np.full(len(self.start), _LEAST_METRIC)

    @property
    def optional(self) -> Bools:
        return np.array([False, True])[: len(self.start)]

    @property
    def kinds(self) -> list[Kind]:
        return ["positive", "share"] if self.has_nugget else ["positive"]

    def admits(self, params: Floats) -> bool:
        return bool(params[0] < -np.log(_SHORTEST_RANGE) and (np.abs(params[1:] - 0.5) < 0.5 + 1e-12).all())

    def project(self, params: Floats, margin: float) -> Floats:
        """Shorten the range, or raise the nugget, until neighbours correlate by at most about 1 - margin."""
        least = self.lower[0]
        if margin and not self.has_nugget:
            least = max(np.log(margin) / self.power, least)
        nugget = params[1:].clip(margin, 1 - max(margin, 1e-9))
        return np.append(np.clip(params[0], least, -np.log(2 * _SHORTEST_RANGE)), nugget)

    def is_degenerate(self, params: Floats) -> bool:
        """Neighbours are all but uncorrelated, or the range is so long that the field cannot tell it from a longer."""
        if self._range(params) > _UNSEEN_RANGE * self.extent:
            return True
        return bool(self._smooth_share(params) * np.exp(-np.exp(self.power * params[0])) < 1e-3)

    def coordinates(self, params: Floats) -> tuple[Floats, Floats] | None:
        """A large nugget is 1 - s^2, so that independent residuals are an ordinary point. The range keeps its root."""
        if not self.has_nugget or params[1] < 0.5:
            return None
        roots = np.sqrt(np.maximum([params[0] - self.lower[0], 1 - params[1]], 0))
        second = np.zeros((2, 2, 2))
        second[0, 0, 0] = 2
        second[1, 1, 1] = -2
        return np.diag(2 * roots * [1, -1]), second

    def _range(self, params: Floats) -> float:
        return float(self.spacing * np.exp(-params[0]))

    def reported(self, params: Floats) -> tuple[Floats, Floats]:
        return np.append(self._range(params), params[1:]), np.append(-self._range(params), np.ones(len(params) - 1))

    def from_reported(self, values: Floats) -> Floats:
        return np.append(np.log(self.spacing / max(values[0], 1e-300)), values[1:])

    def _scaled_distances(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """(d / range)^power."""
        squares = sum((axis[a] - axis[b]) ** 2 for axis in self.times.T / self._range(params))
        return np.asarray(squares) if self.power == 2 else np.sqrt(squares)

    def _smooth_share(self, params: Floats) -> float:
        return float((1 - params[1:].sum()) * (1 - _JITTER))

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        smooth = self._smooth_share(params) * np.exp(-self._scaled_distances(a, b, params))
        smooth = np.where(self.series[a] == self.series[b], smooth, 0.0)
        return np.where(a == b, 1.0, smooth)

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        distances = self._scaled_distances(a, b, params)
        two_of_one_field = (self.series[a] == self.series[b]) & (a != b)
        smooth = np.where(two_of_one_field, np.exp(-distances), 0.0)
        by_range = -self.power * self._smooth_share(params) * distances * smooth
        return np.stack([by_range, (_JITTER - 1) * smooth]) if self.has_nugget else by_range[None]

    def neighbours(self, series: Ints) -> tuple[Ints, Ints]:
        # Rounded, so that points of a grid that are equally near stay so in any unit.
        first, second = _nearest(series, ((self.times - self.times.min(axis=0)) / self.spacing).round(7), _NEIGHBOURS)
        keys = np.unique(np.minimum(first, second) * len(series) + np.maximum(first, second))
        first, second = np.divmod(keys[stable_order(series[keys // len(series)])] if keys.size else keys, len(series))
        return first, second

    @cached_property
    def _blocks(self) -> dict[int, tuple[Ints, list[Ints]]]:
        return {}

    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        # The blocks serve every step of a fit. Holding `series` keeps its id from being used again.
        if id(series) not in self._blocks:
            self._blocks[id(series)] = series, blocks_of(series)
        return DenseInverse(self, self._blocks[id(series)][1], keep, params)


@dataclass(frozen=True)
class SquaredExponential(Exponential):
    name: ClassVar[str] = "gaussian"
    simpler: ClassVar[str] = "'exponential'"
    power: ClassVar[int] = 2


def _nearest(series: Ints, points: Floats, count: int) -> tuple[Ints, Ints]:
    """Each row, and in turn the `count` others of its series that are nearest to it."""
    from scipy.spatial import cKDTree

    # One more axis sets the series further apart than any two points of one are.
    apart = 2 * float(np.linalg.norm(np.ptp(points, axis=0))) + 1e-100
    placed = np.column_stack([points, 2 * apart * series])
    found = cKDTree(placed).query(placed, count + 1, distance_upper_bound=apart)[1]
    rows = np.broadcast_to(np.arange(len(points))[:, None], found.shape)
    exists = (found < len(points)) & (found != rows)
    return rows[exists], found[exists]
