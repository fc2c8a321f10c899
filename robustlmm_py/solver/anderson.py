"""Anderson's acceleration of a fixed-point iteration x = F(x). A leading axis may hold many separate iterations."""

from __future__ import annotations

import numpy as np

from .._arrays import Bools, Floats, as_column, dots

# Past steps that are combined. More seldom help, and each holds two copies of x.
_MEMORY = 3
# Beyond this, in the norm of the residuals, F is not linear enough for a leap.
_LONGEST_LEAP = 0.05


class Anderson:
    """Combines the last few F(x), with the weights under which their residuals F(x) - x most nearly cancel."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._is_afresh: Bools = np.array(True)
        self._image_changes: list[Floats] = []
        self._residual_changes: list[Floats] = []
        self._gram: Floats = np.zeros((0, 0))

    def forget(self, which: Bools) -> None:
        """These iterations start afresh, as one must after a jump in F."""
        self._is_afresh = which

    def _products_with(self, vector: Floats) -> Floats:
        """(..., m) of the residuals' changes. They are held in single precision, but summed in double."""
        in_double = vector.astype(float)
        products = np.empty((*vector.shape[:-1], len(self._residual_changes)))
        for place, change in enumerate(self._residual_changes):
            products[..., place] = dots(change, in_double)
        return products

    def _remember(self, image_change: Floats, residual_change: Floats) -> None:
        self._image_changes = [*self._image_changes, image_change.astype(np.float32)][-_MEMORY:]
        self._residual_changes = [*self._residual_changes, residual_change][-_MEMORY:]
        kept = len(self._residual_changes) - 1
        gram = np.empty((*residual_change.shape[:-1], kept + 1, kept + 1))
        if kept:
            gram[..., :-1, :-1] = self._gram[..., -kept:, -kept:]
        gram[..., -1, :] = gram[..., -1] = self._products_with(residual_change)
        self._gram = gram
        if self._is_afresh.any():
            for values in (gram, *self._image_changes, *self._residual_changes):
                values[self._is_afresh] = 0

    def next_point(self, image: Floats, residual: Floats, importance: Floats) -> Floats:
        """F(x) - sum_j c_j dF_j, where c minimises |residual - sum_j c_j dR_j| over the past changes dF and dR.

        `residual` is F(x) - x times `importance`, which says how much each entry matters.
        """
        if self._last is None or self._is_afresh.all():
            self._last = (image, residual)
            self._image_changes.clear()
            self._residual_changes.clear()
            return image
        self._remember(image - self._last[0], residual - self._last[1])
        self._last = (image, residual)
        gram = self._gram + (1e-8 * self._gram + 1e-300) * np.eye(self._gram.shape[-1])
        weights = np.linalg.solve(gram, self._products_with(residual)[..., None])
        leap = np.zeros(image.shape)
        for place, change in enumerate(self._image_changes):
            leap -= change * weights[..., place, :]
        weighted_leap = leap * importance
        factor = np.minimum(1.0, _LONGEST_LEAP / np.sqrt(dots(weighted_leap, weighted_leap) + 1e-300))
        weighted_leap += residual
        # A leap that leads back to a point that the iteration is leaving finds no stable solution. It is turned round.
        leap *= as_column(np.copysign(factor, dots(weighted_leap, residual)))
        leap += image
        return leap
