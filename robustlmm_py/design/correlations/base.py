"""What a correlation structure must supply: entries for the couples, and an inverse for the Gaussian algebra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._arrays import Bools, Floats, Ints


class Inverse(ABC):
    """C on N rows of which some are kept, with Q the inverse of C on those. J is the number of parameters."""

    logdet: float  # of C on the rows kept
    diagonal: Floats  # (N,) of Q on a row kept; on any other, its variance given the rows kept

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Q times (N, m) on the rows kept; on the others, the error of predicting them from the rows kept."""

    @abstractmethod
    def multiply(self, columns: Floats) -> Floats:
        """C times (N, m), on all rows."""

    @abstractmethod
    def derivative_products(self, columns: Floats) -> Floats:
        """(J, N, m): each dC_j times the columns, on all rows."""

    @abstractmethod
    def row_traces(self) -> Floats:
        """(J, N): the diagonal of dC_j Q, zero on the rows not kept."""

    @abstractmethod
    def diagonal_slopes(self) -> Floats:
        """(J, N): the derivatives of the diagonal of Q."""

    @abstractmethod
    def information(self) -> Floats:
        """(J, J): trace(Q dC_j Q dC_l)."""

    @abstractmethod
    def entrywise_product(self, columns: Floats) -> Floats:
        """The entrywise product of Q and C, times (N, m)."""

    @abstractmethod
    def correlate(self, noise: Floats) -> Floats:
        """A root of C times (N,) white noise."""


@dataclass(frozen=True)
class Correlation(ABC):
    """The matrix C of the residuals within each series. Further fields describe the structure, not the rows."""

    series: Ints  # (N,) rows correlate if they are in one group and have one code here
    times: Floats  # (N,)

    name: ClassVar[str]
    # Whether C is linear in the parameters, which are then variances and covariances over eta.
    is_linear: ClassVar[bool] = False
    # Whether the rows that are neighbours in time say the most about the parameters.
    is_serial: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def on(cls, series: Ints, groups: Ints, occasions: Ints, positions: Floats) -> Correlation:
        """The structure for rows at these occasions; `positions` places each occasion in time."""

    @abstractmethod
    def names(self, occasions: Sequence[Any]) -> tuple[str, ...]:
        """Of the parameters."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """(J,) an ordinary value of the parameters, inside their range."""

    @property
    def lower(self) -> Floats:
        """(J,) bounds that the parameters may reach."""
        return np.full(len(self.start), -np.inf)

    @property
    def is_variance(self) -> Bools:
        return np.zeros(len(self.start), dtype=bool)

    @abstractmethod
    def admits(self, params: Floats) -> bool:
        """Whether C is positive definite."""

    @abstractmethod
    def project(self, params: Floats, margin: float) -> Floats:
        """Nearby parameters under which C is at least about `margin` from singular."""

    def coordinates(self, params: Floats) -> tuple[Floats, Floats] | None:
        """The Jacobian and second derivatives of better coordinates for a step, if there are any."""
        return None

    def reported(self, params: Floats) -> tuple[Floats, Floats]:
        """Each parameter as the user reads it, and the derivative of that."""
        return params, np.ones_like(params)

    def from_reported(self, values: Floats) -> Floats:
        return values

    @abstractmethod
    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """C[a, b] for rows of one group."""

    @abstractmethod
    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """(J, len(a)) the derivatives of those."""

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        """(J, J) the weighted sum of their second derivatives."""
        return np.zeros((len(params),) * 2)

    @abstractmethod
    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        """For `series` numbered from zero across groups."""

    def take(self, rows: Ints | slice) -> Correlation:
        return replace(self, series=self.series[rows], times=self.times[rows])

    def followed_by(self, other: Correlation) -> Correlation:
        series = np.concatenate([self.series, other.series])
        return replace(self, series=series, times=np.concatenate([self.times, other.times]))
