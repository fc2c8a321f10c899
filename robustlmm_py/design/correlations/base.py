"""What a correlation structure must supply: entries for the couples, and an inverse for the Gaussian algebra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ..._differences import central_slopes

# What places a row: nothing; its occasion, in any order or in the order of time; its time; or a point in space.
Needs = Literal["nothing", "occasions", "ordered occasions", "times", "coordinates"]
Kind = Literal["correlation", "variance", "covariance", "positive", "share"]
# Of central differences in parameters of order 1. It balances their error against rounding.
_STEP = 1e-5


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

    def derivative_grams(self, columns: Floats) -> Floats:
        """(J, m, m): U' dC_j U for the (N, m) columns U."""
        return columns.T @ self.derivative_products(columns)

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
    """The matrix C of the residuals within each series. All fields are saved with a fit."""

    series: Ints  # (N,) rows correlate if they are in one group and have one code here
    times: Floats  # (N, ...) where each row lies, as `needs` says

    name: ClassVar[str]
    needs: ClassVar[Needs]
    # What to try where the data cannot identify this structure.
    simpler: ClassVar[str] = "a random intercept"
    # Whether C is linear in the parameters, which are then variances and covariances over eta.
    is_linear: ClassVar[bool] = False
    # Whether the rows that are neighbours in time or space say the most about the parameters.
    is_local: ClassVar[bool] = False
    # What it means that a parameter is at its `lower` bound.
    on_boundary: ClassVar[str] = "a parameter of the residuals' correlation is at its bound"

    @classmethod
    @abstractmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        """The structure for these rows. It raises if they are past a limit."""

    @abstractmethod
    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        """Of the parameters."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """(J,) an ordinary value of the parameters, inside their range."""

    @property
    def other_starts(self) -> list[Floats]:
        """From which the likelihood may have other maxima."""
        return []

    @property
    def generic(self) -> Floats:
        """(J,) a value at which unequal pairs of rows have unequal entries."""
        return self.start + 1e-3 * np.sqrt(np.arange(2, 2 + len(self.start)))

    @property
    def lower(self) -> Floats:
        """(J,) bounds that the parameters may reach."""
        return np.full(len(self.start), -np.inf)

    @property
    def least_metric(self) -> Floats:
        """(J,) added to the information by which steps are measured, for a parameter that can cease to matter."""
        return np.zeros(len(self.start))

    @property
    def optional(self) -> Bools:
        """(J,) the parameters that, at zero, leave a simpler structure which a user can ask for."""
        return np.zeros(len(self.start), dtype=bool)

    @property
    def kinds(self) -> list[Kind]:
        """What each parameter is, as reported. That decides its interval, and whether it has a test."""
        return ["correlation"] * len(self.start)

    @property
    def is_variance(self) -> Bools:
        return np.array([kind == "variance" for kind in self.kinds], dtype=bool)

    @abstractmethod
    def admits(self, params: Floats) -> bool:
        """Whether C is positive definite."""

    @abstractmethod
    def project(self, params: Floats, margin: float) -> Floats:
        """Nearby parameters under which C is at least about `margin` from singular."""

    def is_degenerate(self, params: Floats) -> bool:
        """Whether a fit that ends here has asked more of the data than they hold."""
        return False

    def coordinates(self, params: Floats) -> tuple[Floats, Floats] | None:
        """The Jacobian and second derivatives of better coordinates for a step, if there are any."""
        return None

    def reported(self, params: Floats) -> tuple[Floats, Floats]:
        """Each parameter as the user reads it, and the derivative of that."""
        return params, np.ones_like(params)

    def from_reported(self, values: Floats) -> Floats:
        return values

    def tested(self, params: Floats) -> tuple[Floats, Floats]:
        """Each parameter on the scale of its test and its interval, and the derivative of that."""
        return self.reported(params)

    def from_tested(self, values: Floats) -> Floats:
        return self.from_reported(values)

    @abstractmethod
    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """C[a, b] for rows of one group."""

    @abstractmethod
    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """(J, len(a)) the derivatives of those."""

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        """(J, J) the weighted sum of their second derivatives."""
        return second_derivatives(lambda moved: self.derivatives(a, b, moved) @ weight, params)

    @abstractmethod
    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        """For `series` numbered from zero across groups."""

    def neighbours(self, series: Ints) -> tuple[Ints, Ints]:
        """The couples of rows that are near each other, in a structure that `is_local`."""
        raise NotImplementedError

    def take(self, rows: Ints | slice) -> Correlation:
        return replace(self, series=self.series[rows], times=self.times[rows])

    def on_other_rows(self, series: Ints, times: Floats | None, levels: Ints | None = None) -> Correlation:
        """The same structure for new rows. Without `times`, each must be a series of its own."""
        if times is None:
            times = np.zeros((len(series), *self.times.shape[1:]), dtype=self.times.dtype)
        return replace(self, series=series, times=times)

    def variance_of_sums(self, params: Floats) -> float:
        """That of a series' sum over that of independent rows, where negative correlations make it smaller; else 1."""
        return 1.0

    def followed_by(self, other: Correlation) -> Correlation:
        series = np.concatenate([self.series, other.series])
        return replace(self, series=series, times=np.concatenate([self.times, other.times]))


def second_derivatives(gradient: Callable[[Floats], Floats], params: Floats) -> Floats:
    """(J, J) by central differences of a gradient."""
    out = central_slopes(gradient, params, np.full(len(params), _STEP))
    return (out + out.T) / 2
