"""Anderson's acceleration of a fixed-point iteration x = F(x)."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats

# Past steps that are combined. More seldom help, and each holds two copies of x.
_MEMORY = 3
# Beyond this, in the norm of the residuals, F is not linear enough for a leap.
_LONGEST_LEAP = 0.05


class Anderson:
    """Combines the last few F(x), with the weights under which their residuals F(x) - x most nearly cancel."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._image_changes: list[Floats] = []
        self._residual_changes: list[Floats] = []
        self._gram = np.zeros((0, 0))

    def forget(self) -> None:
        """Start afresh, as one must after a jump in F."""
        self._last = None
        self._image_changes.clear()
        self._residual_changes.clear()

    def _products_with(self, vector: Floats) -> list[float]:
        """Of the residuals' changes. They are held in single precision, but summed in double."""
        in_double = vector.astype(float)
        return [float(change @ in_double) for change in self._residual_changes]

    def _add_residual_change(self, change: Floats) -> None:
        self._residual_changes = [*self._residual_changes, change][-_MEMORY:]
        kept = len(self._residual_changes) - 1
        gram = np.empty((kept + 1, kept + 1))
        gram[:-1, :-1] = self._gram[len(self._gram) - kept :, len(self._gram) - kept :]
        gram[-1] = gram[:, -1] = self._products_with(change)
        self._gram = gram

    def next_point(self, image: Floats, residual: Floats, importance: Floats) -> Floats:
        """F(x) - sum_j c_j dF_j, where c minimises |residual - sum_j c_j dR_j| over the past changes dF and dR.

        `residual` is F(x) - x times `importance`, which says how much each entry matters.
        """
        if self._last is not None:
            self._image_changes = [*self._image_changes, (image - self._last[0]).astype(np.float32)][-_MEMORY:]
            self._add_residual_change(residual - self._last[1])
        self._last = (image, residual)
        if not self._image_changes:
            return image
        gram = self._gram + np.diag(1e-8 * self._gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, self._products_with(residual))
        leap = np.zeros(len(image))
        for weight, change in zip(weights, self._image_changes, strict=True):
            leap -= np.multiply(change, weight, dtype=float)
        weighted_leap = leap * importance
        length = float(np.sqrt(weighted_leap @ weighted_leap))
        weighted_leap += residual
        if weighted_leap @ residual < 0:
            # The leap leads back to a point that the iteration is leaving, which is no stable solution. Leap away.
            leap = -leap
        leap *= min(1.0, _LONGEST_LEAP / max(length, 1e-300))
        leap += image
        return leap
