"""Correlations over a few occasions that follow a pattern: exchangeable, Toeplitz and ante-dependence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import numpy as np

from ..._arrays import Floats, Ints, pair_codes, places_within
from .base import Correlation, Needs
from .occasions import OverOccasions

# The correlation of neighbours at the start.
_START = 0.3


@dataclass(frozen=True)
class Exchangeable(OverOccasions):
    """Any two rows of a series correlate by rho, which may be negative. A row's place in its series is its occasion."""

    name: ClassVar[str] = "exchangeable"
    needs: ClassVar[Needs] = "nothing"

    @classmethod
    def count_params(cls, n_occasions: int) -> int:
        return 1

    @classmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        return super().on(series, groups, places_within(pair_codes(groups, series)))

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        return ("exchangeable",)

    @property
    def start(self) -> Floats:
        return np.array([_START])

    def matrix(self, params: Floats) -> Floats:
        return params[0] + (1 - params[0]) * np.eye(self.n_occasions)

    def matrix_derivatives(self, params: Floats) -> Floats:
        return 1 - np.eye(self.n_occasions)[None]

    def on_other_rows(self, series: Ints, times: Floats | None, levels: Ints | None = None) -> Correlation:
        """A new row is at an occasion that no fitted row has."""
        return replace(
            self, series=series, times=np.full(len(series), self.n_occasions), n_occasions=self.n_occasions + 1
        )

    def followed_by(self, other: Correlation) -> Correlation:
        assert isinstance(other, Exchangeable)
        return Correlation.followed_by(replace(self, n_occasions=max(self.n_occasions, other.n_occasions)), other)


@dataclass(frozen=True)
class Toeplitz(OverOccasions):
    """Occasions that are d places apart correlate by rho_d."""

    name: ClassVar[str] = "toeplitz"
    simpler: ClassVar[str] = "'ar1' or 'exchangeable'"

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"toeplitz lag {lag}" for lag in range(1, self.n_occasions))

    @property
    def start(self) -> Floats:
        return _START ** np.arange(1.0, self.n_occasions)

    @property
    def _lags(self) -> Ints:
        places = np.arange(self.n_occasions)
        return np.abs(places - places[:, None])

    def matrix(self, params: Floats) -> Floats:
        return np.append(1, params)[self._lags]

    def matrix_derivatives(self, params: Floats) -> Floats:
        return (self._lags == np.arange(1, self.n_occasions)[:, None, None]).astype(float)


@dataclass(frozen=True)
class Antedependence(OverOccasions):
    """Of the first order: occasions j and j + 1 correlate by rho_j, and others by the product of those between them."""

    name: ClassVar[str] = "antedependence"
    simpler: ClassVar[str] = "'ar1'"

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{earlier} x {later} Corr" for earlier, later in pairwise(occasions))

    @property
    def start(self) -> Floats:
        return np.full(self.n_occasions - 1, _START)

    def matrix(self, params: Floats) -> Floats:
        matrix = np.eye(self.n_occasions)
        for first in range(len(params)):
            matrix[first, first + 1 :] = matrix[first + 1 :, first] = np.cumprod(params[first:])
        return matrix

    def matrix_derivatives(self, params: Floats) -> Floats:
        matrix = self.matrix(params)
        out = np.zeros((len(params), *matrix.shape))
        for j in range(len(params)):
            out[j, : j + 1, j + 1 :] = np.outer(matrix[: j + 1, j], matrix[j + 1, j + 1 :])
        return out + out.swapaxes(1, 2)
