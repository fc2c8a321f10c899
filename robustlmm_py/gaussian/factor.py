"""The interface of every back end: one batch's covariance S, built up from the residual model term by term."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import Bools, Floats, transposed
from .._caching import cached_property
from .layout import Batch, LayerLayout


class SigmaFactor(ABC):
    """S on N rows, of which some are kept. S^-1 is the inverse on those, and V_j the derivative of S.

    The J parameters are those that S has so far, in the order in which they were added.
    """

    batch: Batch
    keep: Bools | None  # None if all rows are kept
    n_params: int
    residuals: ResidualFactor  # R, on which S is built
    # Whether `information` is quick enough to be found at each step of a fit.
    has_quick_information = True

    @property
    @abstractmethod
    def logdet(self) -> float:
        """log |S| on the rows kept."""

    def masked(self, values: Floats) -> Floats:
        """(N, ...) with zeros in the rows not kept."""
        if self.keep is None:
            return values
        out = values.copy()
        out[self.residuals.left_out] = 0
        return out

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """S^-1 times (N, m) on the rows kept; on the others, the error of predicting them from the rows kept."""

    @abstractmethod
    def multiply(self, columns: Floats) -> Floats:
        """S times (N, m), on all rows."""

    @abstractmethod
    def derivative_products(self, columns: Floats) -> Floats:
        """(N, J, m): each V_j times the columns, on all rows."""

    @abstractmethod
    def derivative_grams(self, columns: Floats) -> Floats:
        """(J, m, m): U' V_j U for the (N, m) columns U."""

    @property
    @abstractmethod
    def diagonal(self) -> Floats:
        """(N,) of S^-1 on a row kept; on any other, its variance given the rows kept."""

    @property
    def residual_shares(self) -> Floats:
        """(N,) the diagonal of R S^-1: the degree of freedom that each row kept leaves to the residuals.

        This form holds where R is diagonal.
        """
        return self.masked(self.diagonal / self.residuals.diagonal)

    @property
    def smooth_diagonal(self) -> Floats:
        """That diagonal, or the closest one for which `diagonal_slopes` is cheap."""
        return self.diagonal

    @property
    @abstractmethod
    def diagonal_slopes(self) -> Floats:
        """(N, J) the derivatives of `smooth_diagonal` on the rows kept."""

    def diagonal_gradient(self, weights: Floats) -> Floats:
        """(J,) the sum of those, with weights that are zero on the other rows."""
        return weights @ self.diagonal_slopes

    @property
    @abstractmethod
    def traces(self) -> Floats:
        """(J,) trace(S^-1 V_j), the gradient of log |S|."""

    @abstractmethod
    def group_traces(self) -> Floats:
        """(n, J) each group's part of those."""

    @property
    @abstractmethod
    def information(self) -> Floats:
        """(J, J) trace(S^-1 V_j S^-1 V_l)."""

    def effects(self, residuals: Floats) -> dict[int, Floats]:
        """For each term, the (N, width) predicted effects that the rows touch."""
        return {}

    @property
    def effects_logdet(self) -> float:
        """log |S| - log |R|. Like the next two, it is for a diagonal R, whose entries may then be negative."""
        return 0.0

    @property
    def effect_variances(self) -> Floats | float:
        """(N,) the variance of each row's Z b given all rows."""
        return 0.0

    def random_part(self, residuals: Floats) -> Floats:
        """(N,) the predicted Z b."""
        return np.zeros(len(residuals))

    def level_information(self) -> list[tuple[LayerLayout, Floats]]:
        """For each layer or crossed factor, the (B, q, q) blocks Z_l' S^-1 Z_l of its levels."""
        return []

    def is_positive_definite(self) -> bool:
        return True


class ResidualFactor(SigmaFactor):
    """S = R = D C D, where D holds the rows' standard deviations."""

    def __init__(self, batch: Batch, keep: Bools | None, params: Floats) -> None:
        residual = batch.residual
        self.batch = batch
        self.keep = keep
        self._kept = np.ones(len(batch.group), dtype=bool) if keep is None else keep
        self.left_out = np.flatnonzero(~self._kept)
        self._scale = residual.scale
        self._plain = residual.is_plain
        self.n_params = residual.n_params
        self._params = params
        self.correlation = None
        if residual.correlation is not None and batch.series is not None:
            of_correlation = params[: residual.n_correlation]
            self.correlation = residual.correlation.inverse(batch.series, self._kept, of_correlation)

    @cached_property
    def _sd(self) -> Floats:
        return np.broadcast_to(1.0, len(self._kept)) if self._plain else self.batch.residual.deviations(self._params)

    @cached_property
    def logdet(self) -> float:
        if self._plain:
            return 0.0
        if self.correlation is None:
            return -float(np.log(self.diagonal) @ self._kept)
        return 2 * float(np.log(self._sd) @ self._kept) + self.correlation.logdet

    @property
    def residuals(self) -> ResidualFactor:  # type: ignore[override]
        return self

    @property
    def _outward(self) -> Floats:
        """What takes a solved row back to its own units: a precision shrinks with sd, and an error grows."""
        out = 1 / self._sd
        out[self.left_out] = self._sd[self.left_out]
        return out

    def solve(self, columns: Floats) -> Floats:
        if self._plain:
            return columns
        if self.correlation is None:
            out = columns * self.diagonal[:, None]
            out[self.left_out] = columns[self.left_out]
            return out
        return self.correlation.solve(columns / self._sd[:, None]) * self._outward[:, None]

    def multiply(self, columns: Floats) -> Floats:
        if self.correlation is not None:
            return self.correlation.multiply(columns * self._sd[:, None]) * self._sd[:, None]
        variances = 1 / self.diagonal
        variances[self.left_out] = self.diagonal[self.left_out]
        return columns * variances[:, None]

    def derivative_products(self, columns: Floats) -> Floats:
        """The derivative of R in delta_j is (s_j R + R s_j) / 2."""
        parts = [np.zeros((len(columns), 0, columns.shape[1]))]
        if self.correlation is not None:
            of_correlation = self.correlation.derivative_products(columns * self._sd[:, None])
            parts.append(of_correlation.swapaxes(0, 1) * self._sd[:, None, None])
        if self._scale.shape[1]:
            scale = self._scale[:, :, None]
            after = self.multiply((scale * columns[:, None]).reshape(len(columns), -1))
            parts.append((scale * self.multiply(columns)[:, None] + after.reshape(*scale.shape[:2], -1)) / 2)
        return np.concatenate(parts, axis=1)

    def derivative_grams(self, columns: Floats) -> Floats:
        """For delta_j, the symmetric part of (s_j U)' R U."""
        parts = [np.zeros((0, columns.shape[1], columns.shape[1]))]
        if self.correlation is not None:
            parts.append(self.correlation.derivative_grams(columns * self._sd[:, None]))
        if self._scale.shape[1]:
            multiplied = self.multiply(columns)
            halves = np.array([(columns.T * column) @ multiplied for column in self._scale.T])
            parts.append((halves + transposed(halves)) / 2)
        return np.concatenate(parts)

    @cached_property
    def diagonal(self) -> Floats:
        if self._plain:
            return self._sd
        if self.correlation is not None:
            return self._outward**2 * self.correlation.diagonal
        weights = self.batch.residual.weights
        out = self._sd**-2 if weights is None or self.n_params else weights.copy()
        out[self.left_out] = 1 / out[self.left_out]
        return out

    @cached_property
    def diagonal_slopes(self) -> Floats:
        by_scale = -self._scale * self.diagonal[:, None]
        if self.correlation is None:
            return by_scale
        return np.hstack([(self.correlation.diagonal_slopes() / self._sd**2).T, by_scale])

    @cached_property
    def row_traces(self) -> Floats:
        """(N, J) each row's part of the `traces`."""
        by_scale = self.masked(self._scale)
        return by_scale if self.correlation is None else np.hstack([self.correlation.row_traces().T, by_scale])

    @property
    def traces(self) -> Floats:
        return self.row_traces.sum(axis=0) if self.n_params else np.zeros(0)

    def group_traces(self) -> Floats:
        return totals_by(self.batch.group, self.batch.n_groups, self.row_traces)

    @cached_property
    def information(self) -> Floats:
        scale = self.masked(self._scale)
        if self.correlation is None:
            return scale.T @ scale
        of_correlation = self.correlation.information()
        cross = self.correlation.row_traces() @ scale
        within = scale.T @ (scale + self.correlation.entrywise_product(scale)) / 2
        return np.block([[of_correlation, cross], [cross.T, within]])


def totals_by(codes: Floats, count: int, values: Floats) -> Floats:
    """(N, m) summed by code, as (count, m)."""
    out = np.empty((count, values.shape[1]))
    for j, column in enumerate(values.T):
        out[:, j] = np.bincount(codes, column, count)
    return out
