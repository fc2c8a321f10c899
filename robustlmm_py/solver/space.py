"""Where the variance ratios may lie, and coordinates in which that region has no edges.

Variances are squares and the block is L L', so a boundary is an ordinary stationary point.
The coordinates are laid afresh around each iterate, which keeps them well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats
from ..design.batches import is_positive_definite
from ..design.core import Design
from ..design.structure import symmetric, triangle


@dataclass(frozen=True)
class Chart:
    """Near `gamma`, a step d leads to gamma + jacobian d + second[d, d] / 2.

    Once the random effects outweigh the noise, the coordinate `pivot` moves the residual standard
    deviation instead, so that a residual variance of zero is an ordinary point as well.
    """

    gamma: Floats  # (J,)
    jacobian: Floats  # (J, J)
    second: Floats  # (J, J, J), output first
    on_edge: Bools  # (J,) coordinates that only leave the boundary
    origin: Floats  # (J,) the ratios at their lower bounds
    pivot: int | None

    @classmethod
    def flat(cls, gamma: Floats) -> Chart:
        """The ratios themselves, with no boundary."""
        count = len(gamma)
        return cls(gamma, np.eye(count), np.zeros((count,) * 3), np.zeros(count, dtype=bool), np.zeros(count), None)

    def move(self, step: Floats) -> Floats:
        shrink = 1.0
        if self.pivot is not None:
            shrink = max(abs(1 + step[self.pivot]), 0.1)
            step = np.where(np.arange(len(step)) == self.pivot, 0, step)
        moved = self.gamma + self.jacobian @ step + self.second @ step @ step / 2
        return self.origin + (moved - self.origin) / shrink**2

    def noiseless(self, information: Floats) -> bool:
        """Whether the residual variance has become too small to affect the objective."""
        if self.pivot is None or np.abs(self.gamma).max() < 1e3:
            return False
        return bool(self.gamma @ information @ self.gamma < 1e-10)


class Space:
    """Semi-definite random effects by default; with varcov or min_ratio, any positive definite Sigma."""

    def __init__(self, design: Design, min_ratio: float | None = None) -> None:
        structure, count = design.structure, design.structure.n_params
        self.design = design
        self.semidefinite = min_ratio is None and not len(structure.matrices)
        self.block = structure.block_size if self.semidefinite else 0
        self.n_block = self.block * (self.block + 1) // 2
        # Outside the block, each ratio has an axis of its own. A bound is on the user's ratio.
        self.axes = np.eye(count) if min_ratio is None else np.linalg.inv(design.gamma_map)
        self.readout = np.eye(count) if min_ratio is None else design.gamma_map
        self.bounded = structure.is_variance & (self.semidefinite or min_ratio is not None)
        self.bounded[: self.n_block] = False
        self.lower = np.where(self.bounded, min_ratio or 0.0, 0.0)
        self.origin = self.axes @ self.lower
        self.lengths = np.linalg.norm(self.axes, axis=0)

    def contains(self, gamma: Floats) -> bool:
        return self.semidefinite or is_positive_definite(self.design, gamma)

    def spectrum(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        """The block's eigenvalues (falling) and vectors, and each ratio's height above its bound.

        What is within rounding of the boundary is put on it.
        """
        zero = 1e-8 * max(1.0, 1e-4 * np.abs(gamma).max())
        values, vectors = np.linalg.eigh(symmetric(gamma, self.block))
        heights = self.readout @ gamma - self.lower
        heights[self.bounded & (heights * self.lengths < zero)] = 0
        return np.where(values < zero, 0, values)[::-1], vectors[:, ::-1], heights

    def project(self, gamma: Floats, margin: float = 0.0) -> Floats:
        """A nearby admissible point, with every variance at least `margin` from its bound."""
        values, vectors, heights = self.spectrum(gamma)
        heights = np.where(self.bounded, np.maximum(heights, margin / self.lengths), heights)
        gamma = self.axes @ (self.lower + heights)
        gamma[: self.n_block] = ((vectors * np.maximum(values, margin)) @ vectors.T)[triangle(self.block)]
        for _ in range(60):
            if self.contains(gamma):
                return gamma
            gamma = (gamma + self.origin) / 2
        return self.origin

    def chart(self, gamma: Floats) -> Chart:
        count, n_block = len(gamma), self.n_block
        values, vectors, heights = self.spectrum(gamma)
        jacobian, second = self.axes.copy(), np.zeros((count, count, count))
        squared = np.flatnonzero(self.bounded)
        jacobian[:, squared] *= 2 * np.sqrt(heights[squared])
        second[:, squared, squared] = 2 * self.axes[:, squared]
        on_edge, sizes = self.bounded & (heights == 0), np.abs(heights) * self.lengths
        if n_block:
            # Coordinate (i, j) adds eigenvector i to column j of L = vectors sqrt(values).
            i, j = triangle(self.block)
            pairs = vectors[i][:, :, None] * vectors[j][:, None, :]
            pairs = pairs + pairs.swapaxes(1, 2)
            jacobian[:n_block, :n_block] = pairs[:, i, j] * np.sqrt(values[j])
            second[:n_block, :n_block, :n_block] = pairs[:, i[:, None], i] * (j[:, None] == j)
            on_edge[:n_block], sizes[:n_block] = values[j] == 0, values[j] * (i == j)
        pivot = int(sizes.argmax())
        if sizes[pivot] < 4:
            return Chart(gamma, jacobian, second, on_edge, self.origin, None)
        second[:, pivot, :] = second[:, :, pivot] = -2 * jacobian
        second[:, pivot, pivot], jacobian[:, pivot] = 6 * (gamma - self.origin), -2 * (gamma - self.origin)
        return Chart(gamma, jacobian, second, on_edge, self.origin, pivot)

    def held(self, gamma: Floats) -> Bools:
        """The user's parameters that sit on the boundary: zero variances, and a singular block's covariances."""
        values, _, heights = self.spectrum(gamma)
        held = self.bounded & (heights == 0)
        if self.block and values[-1] == 0:
            i, j = triangle(self.block)
            to_user = self.design.gamma_map[: self.n_block, : self.n_block]
            vanishes = np.abs(to_user @ self.project(gamma)[: self.n_block]) <= 1e-12 * np.abs(to_user).sum(axis=1)
            held[: self.n_block] = (i != j) | vanishes
        return held
