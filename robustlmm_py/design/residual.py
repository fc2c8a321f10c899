"""The residual model: R[a, b] = sd_a sd_b C[a, b], with sd_a^2 = exp(s_a' delta) / w_a."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints
from .correlations import Correlation

# A wild value in s must not overflow; no real variance is e^100 times another.
_LARGEST_LOG_VARIANCE = 100
# A correlation of about 0.6 between neighbours.
_FIRST_LATENT = 0.7


@dataclass(frozen=True)
class Residual:
    """Its parameters are those of the correlation, then delta."""

    scale: Floats  # (N, m) s
    weights: Floats | None = None  # (N,) w
    correlation: Correlation | None = None
    # A model with latent terms has no residual correlation, and their parameters take the place of its own.
    n_latent: int = 0

    @classmethod
    def plain(cls, n_rows: int) -> Residual:
        """R = I."""
        return cls(np.zeros((n_rows, 0)))

    @property
    def n_correlation(self) -> int:
        return self.n_latent if self.correlation is None else len(self.correlation.start)

    @property
    def n_params(self) -> int:
        return self.n_correlation + int(self.scale.shape[1])

    @property
    def is_plain(self) -> bool:
        return self.weights is None and not self.n_params

    @property
    def is_curved(self) -> bool:
        """Whether R's second derivatives matter so much that a Hessian without them may not be positive definite.

        They hardly do for AR(1) or scale_formula, and a linear structure alone has none.
        """
        if self.correlation is None or self.correlation.needs == "times":
            return False
        return not self.correlation.is_linear or bool(self.scale.shape[1])

    @property
    def start(self) -> Floats:
        of_correlation = np.full(self.n_latent, _FIRST_LATENT) if self.correlation is None else self.correlation.start
        return np.append(of_correlation, np.zeros(self.scale.shape[1]))

    def deviations(self, params: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """sd for these rows."""
        if self.weights is not None and not self.scale.shape[1]:
            return 1 / np.sqrt(self.weights[rows])
        log_variance = self.scale[rows] @ params[self.n_correlation :]
        deviations = np.exp(log_variance.clip(-_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE) / 2)
        return deviations if self.weights is None else deviations / np.sqrt(self.weights[rows])

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """R[a, b] for rows of one group."""
        shape = a == b if self.correlation is None else self.correlation.entries(a, b, params[: self.n_correlation])
        return shape * self.deviations(params, a) * self.deviations(params, b)

    def _mean_scale(self, a: Ints, b: Ints) -> Floats:
        """(m, len(a)): the derivatives of log(sd_a sd_b) in delta."""
        return (self.scale[a] + self.scale[b]).T / 2

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        """(n_params, len(a)) the derivatives of R[a, b]."""
        out = np.zeros((self.n_params, len(a)))
        count = self.n_correlation
        if self.correlation is not None:
            sizes = self.deviations(params, a) * self.deviations(params, b)
            out[:count] = self.correlation.derivatives(a, b, params[:count]) * sizes
        if self.scale.shape[1]:
            out[count:] = self._mean_scale(a, b) * self.entries(a, b, params)
        return out

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        """(n_params, n_params) the weighted sum of the second derivatives of R[a, b]."""
        out = np.zeros((self.n_params,) * 2)
        count = self.n_correlation
        if self.correlation is not None:
            sizes = self.deviations(params, a) * self.deviations(params, b)
            out[:count, :count] = self.correlation.curvature(a, b, params[:count], weight * sizes)
        if self.scale.shape[1]:
            out[count:] = (self._mean_scale(a, b) * weight) @ self.derivatives(a, b, params).T
            out[:count, count:] = out[count:, :count].T
        return out

    def with_precisions(self, precisions: Floats) -> Residual:
        """Each row's variance divided by its precision."""
        return replace(self, weights=precisions if self.weights is None else self.weights * precisions)

    def take(self, rows: Ints | slice) -> Residual:
        weights = None if self.weights is None else self.weights[rows]
        return Residual(self.scale[rows], weights, self.correlation and self.correlation.take(rows), self.n_latent)

    def followed_by(self, other: Residual) -> Residual:
        weights = correlation = None
        if self.weights is not None and other.weights is not None:
            weights = np.concatenate([self.weights, other.weights])
        if self.correlation is not None and other.correlation is not None:
            correlation = self.correlation.followed_by(other.correlation)
        return Residual(np.vstack([self.scale, other.scale]), weights, correlation, self.n_latent)
