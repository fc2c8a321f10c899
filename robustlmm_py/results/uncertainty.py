"""The covariance of all estimates, kept in the coordinates in which it was found.

In the user's own, a predictor far from zero makes its entries cancel to nothing, and a coefficient without a finite
estimate would take with it the contrasts that do have one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, dots

# A smaller cosine with a blind direction is rounding.
_LEAST_COSINE = 1e-6


@dataclass(frozen=True)
class Uncertainty:
    """The P parameters are those of `Fit.uncertainty`. A gradient may leave out the last of them."""

    to_user: Floats  # (P, Q) their derivatives in the fit's own Q
    covariance: Floats  # (Q, Q)
    blind: Floats  # (Q, r) directions on which the data say nothing

    def _own(self, gradient: Floats) -> Floats:
        return gradient @ self.to_user[: gradient.shape[1]]

    def between(self, gradient: Floats) -> Floats:
        """(m, m) for the quantities with these (m, P) gradients."""
        own = self._own(gradient)
        return own @ self.covariance @ own.T

    def variances(self, gradient: Floats) -> Floats:
        own = self._own(gradient)
        return dots(own @ self.covariance, own)

    def is_unknown(self, gradient: Floats) -> Bools:
        own = self._own(gradient)
        directions = self.blind / (np.linalg.norm(self.blind, axis=0) + 1e-300)
        return np.linalg.norm(own @ directions, axis=1) > _LEAST_COSINE * np.linalg.norm(own, axis=1)

    def with_parameter(self, slopes: Floats, variance: float) -> Uncertainty:
        """With one more parameter, last, which moves the others by these slopes."""
        to_user = np.pad(self.to_user, (0, 1))
        to_user[:, -1] = np.append(slopes, 1)
        covariance = np.pad(self.covariance, (0, 1))
        covariance[-1, -1] = variance
        return Uncertainty(to_user, covariance, np.pad(self.blind, ((0, 1), (0, 0))))
