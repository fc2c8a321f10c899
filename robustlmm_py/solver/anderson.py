"""Anderson's acceleration of a fixed-point iteration x = F(x)."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats

# Past steps that are combined. More seldom help, and each holds two copies of x.
_MEMORY = 4


class Anderson:
    """Combines the last few F(x), with the weights under which their residuals F(x) - x most nearly cancel."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._image_changes: list[Floats] = []
        self._residual_changes: list[Floats] = []

    def forget(self) -> None:
        """Start afresh, as one must after a jump in F."""
        self._last = None
        self._image_changes.clear()
        self._residual_changes.clear()

    def next_point(self, image: Floats, residual: Floats) -> Floats:
        """F(x) - sum_j c_j dF_j, where c minimises |residual - sum_j c_j dR_j| over the past changes dF and dR.

        `residual` is F(x) - x, with each entry weighted by how much it matters.
        """
        if self._last is not None:
            self._image_changes = [*self._image_changes, image - self._last[0]][-_MEMORY:]
            self._residual_changes = [*self._residual_changes, residual - self._last[1]][-_MEMORY:]
        self._last = (image, residual)
        if not self._image_changes:
            return image
        changes = np.array(self._residual_changes)
        gram = changes @ changes.T
        gram += np.diag(1e-8 * np.diag(gram) + 1e-300)
        weights = np.linalg.solve(gram, changes @ residual)
        point = image.copy()
        for weight, change in zip(weights, self._image_changes, strict=True):
            point -= weight * change
        return point
