"""Where the covariance parameters may lie, and coordinates in which that region has no edges.

A variance is a square and a block is L L', so a boundary is an ordinary stationary point.
The coordinates are laid afresh around each iterate, which keeps them well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Bools, Floats, eigen, symmetric, triangle
from .._caching import cached_property
from ..design.core import Design
from ..design.terms import Correlated, Given
from ..gaussian import Gaussian

# A variance ratio below this is zero.
_ZERO = 1e-8
# Once a ratio exceeds this, steps are taken in the residual standard deviation instead.
_DOMINANT = 4
# A latent term's parameter has no information where its variance vanishes. This keeps its steps short.
_LATENT_METRIC = 0.05


@dataclass(frozen=True)
class Coordinates:
    """Near `gamma`, a step d leads to gamma + jacobian d + second[d, d] / 2.

    When one random effect outweighs the noise, its coordinate is given another job: `noise_axis` then scales the
    residual standard deviation, so that a residual variance of zero is an ordinary point as well.
    """

    gamma: Floats  # (J,)
    jacobian: Floats  # (J, J)
    second: Floats  # (J, J, J), output first
    on_edge: Bools  # (J,) coordinates that only leave the boundary
    fixed: Bools  # (J,) coordinates that may not move
    heights: Floats  # (J,) the variance ratios above their bounds; zero for the residual model's parameters
    least_metric: Floats | float = 0.0  # (J,) see `Correlation.least_metric`
    noise_axis: int | None = None
    n_ratios: int = 0

    @classmethod
    def flat(cls, gamma: Floats) -> Coordinates:
        """The parameters themselves, with no boundary."""
        count = len(gamma)
        none = np.zeros(len(gamma), dtype=bool)
        return cls(gamma, np.eye(count), np.zeros((count,) * 3), none, none, np.zeros(count))

    def move(self, step: Floats) -> Floats:
        if self.noise_axis is None:
            return self.gamma + self.jacobian @ step + self.second @ step @ step / 2
        others = np.where(np.arange(len(step)) == self.noise_axis, 0, step)
        moved = self.gamma + self.jacobian @ others + self.second @ others @ others / 2
        noise = max(abs(1 + step[self.noise_axis]), 0.1)
        ratios = slice(self.n_ratios)
        bounds = (self.gamma - self.heights)[ratios]
        moved[ratios] = bounds + (moved[ratios] - bounds) / noise**2
        return moved

    def noiseless(self, information: Floats) -> bool:
        """Whether the residual variance has become too small to affect the objective."""
        if self.noise_axis is None or np.abs(self.heights).max() < 1e3:
            return False
        return bool(self.heights @ information @ self.heights < 1e-10)


class Space:
    """Semi-definite random effects by default; with varcov or min_ratio, any positive definite Sigma."""

    def __init__(self, design: Design, min_ratio: float | None = None) -> None:
        self.design = design
        structure = design.structure
        self.correlation = structure.residual.correlation
        self.n_ratios = structure.n_ratios
        count = structure.n_params
        self.semidefinite = min_ratio is None and not any(isinstance(term, Given) for term in structure.terms)
        terms = zip(structure.terms, structure.spans, strict=True) if self.semidefinite else ()
        self.blocks = [(span, term.width) for term, span in terms if isinstance(term, Correlated) and term.width > 1]
        is_ratio = np.arange(count) < self.n_ratios
        self._is_ratio = is_ratio
        # Outside the blocks, each parameter has an axis of its own. min_ratio bounds the user's ratios.
        self.readout = np.eye(count)
        if min_ratio is not None:
            self.readout[is_ratio] = design.scaling.gamma_map[is_ratio]
        self.axes = np.linalg.inv(self.readout)
        self.bounded = structure.is_variance & is_ratio & (self.semidefinite or min_ratio is not None)
        for span, _ in self.blocks:
            self.bounded[span] = False
        self.lower = np.where(self.bounded, min_ratio or 0.0, 0.0)
        self.least_metric = np.zeros(count)
        if self.correlation is not None:
            span = structure.correlation_span
            self.least_metric[span] = self.correlation.least_metric
            bounds = self.correlation.lower
            self.bounded[span] = np.isfinite(bounds)
            self.lower[span] = np.where(np.isfinite(bounds), bounds, 0)
        elif structure.residual.n_latent:
            self.least_metric[structure.correlation_span] = _LATENT_METRIC
        self.origin = np.where(is_ratio, self.axes @ self.lower, structure.with_ratios(0))
        self.lengths = np.linalg.norm(self.axes, axis=0)
        self.fixed = np.zeros(count, dtype=bool)

    def with_fixed(self, fixed: Bools) -> Space:
        """The same space, in which these parameters do not move."""
        other = object.__new__(Space)
        vars(other).update(vars(self), fixed=fixed)
        return other

    @cached_property
    def _gaussian(self) -> Gaussian:
        return Gaussian(self.design)

    def contains(self, gamma: Floats) -> bool:
        if self.correlation is not None and not self.correlation.admits(gamma[self.design.structure.correlation_span]):
            return False
        return self.semidefinite or self._gaussian.at(gamma).is_positive_definite()

    def _zero(self, gamma: Floats) -> float:
        """What is within rounding of the boundary is put on it."""
        return _ZERO * max(1.0, 1e-4 * max(map(abs, gamma[: self.n_ratios].tolist()), default=0))

    def _spectrum(self, gamma: Floats, span: slice, size: int) -> tuple[Floats, Floats]:
        """A block's eigenvalues, falling, and their vectors."""
        values, vectors = eigen(symmetric(gamma[span], size))
        return np.where(values < self._zero(gamma), 0, values)[::-1], vectors[:, ::-1]

    def _above_bounds(self, gamma: Floats) -> Floats:
        heights = self.readout @ gamma - self.lower
        zero = np.where(self._is_ratio, self._zero(gamma), _ZERO)
        return np.where(self.bounded & (heights * self.lengths < zero), 0, heights)

    def project(self, gamma: Floats, margin: float = 0.0) -> Floats:
        """A nearby admissible point, with every variance at least `margin` from its bound."""
        heights = self._above_bounds(gamma)
        out = self.axes @ (self.lower + np.where(self.bounded, np.maximum(heights, margin / self.lengths), heights))
        for span, size in self.blocks:
            values, vectors = self._spectrum(gamma, span, size)
            out[span] = ((vectors * np.maximum(values, margin)) @ vectors.T)[triangle(size)]
        if self.correlation is not None:
            span = self.design.structure.correlation_span
            out[span] = self.correlation.project(out[span], margin)
        for _ in range(60):
            if self.contains(out):
                return out
            out = (out + self.origin) / 2
        return self.origin

    def coordinates(self, gamma: Floats) -> Coordinates:
        """Lay coordinates around gamma. One with a bound is the root of its height above that bound."""
        count = len(gamma)
        heights = self._above_bounds(gamma)
        jacobian = self.axes.copy()
        second = np.zeros((count, count, count))
        for root in self.bounded.nonzero()[0]:
            jacobian[:, root] *= 2 * np.sqrt(heights[root])
            second[:, root, root] = 2 * self.axes[:, root]
        on_edge = self.bounded & (heights == 0)
        sizes = np.abs(heights) * self.lengths
        for span, size in self.blocks:
            values, vectors = self._spectrum(gamma, span, size)
            jacobian[span, span], second[span, span, span] = _block_coordinates(values, vectors)
            rows, columns = triangle(size)
            on_edge[span] = values[columns] == 0
            sizes[span] = np.where(rows == columns, values[columns], 0.0)
        span = self.design.structure.correlation_span
        if self.correlation is not None and (local := self.correlation.coordinates(gamma[span])) is not None:
            jacobian[span, span], second[span, span, span] = local
        is_ratio = self._is_ratio
        plain = Coordinates(
            gamma, jacobian, second, on_edge, self.fixed, (gamma - self.origin) * is_ratio, self.least_metric
        )
        largest = int((sizes * is_ratio).argmax()) if self.n_ratios else None
        if largest is None or sizes[largest] < _DOMINANT:
            return plain
        # A step d along the noise axis divides all ratios by (1 + d)^2 = 1 / (1 - 2 d + 3 d^2 - ...).
        second[:, largest, :] = second[:, :, largest] = -2 * jacobian * is_ratio[:, None]
        second[:, largest, largest] = 6 * plain.heights
        jacobian[:, largest] = -2 * plain.heights
        return replace(plain, noise_axis=largest, n_ratios=self.n_ratios)

    def held(self, gamma: Floats) -> Bools:
        """The user's parameters that sit on the boundary: zero variances, and a singular block's covariances."""
        held = self.bounded & (self._above_bounds(gamma) == 0)
        for span, size in self.blocks:
            if self._spectrum(gamma, span, size)[0][-1] == 0:
                to_user = self.design.scaling.gamma_map[span, span]
                vanishes = np.abs(to_user @ self.project(gamma)[span]) <= 1e-12 * np.abs(to_user).sum(axis=1)
                held[span] = np.not_equal(*triangle(size)) | vanishes
        return held


def _block_coordinates(values: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """For a block L L' with L = vectors sqrt(values), coordinate (i, j) adds eigenvector v_i to column j of L.

    That changes the block by sqrt(value_j) (v_i v_j' + v_j v_i'), and two steps in one column by v_i v_l' + v_l v_i'.
    """
    rows, columns = triangle(len(values))
    products = vectors[rows][:, :, None] * vectors[columns][:, None, :]
    products = products + products.swapaxes(1, 2)  # [entry of the block, i, l]
    jacobian = products[:, rows, columns] * np.sqrt(values[columns])
    return jacobian, products[:, rows[:, None], rows] * (columns[:, None] == columns)
