"""Random terms. Each adds z_a' G z_b to the covariance of two rows that share a level, with G = sum_j gamma_j G_j."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._arrays import Bools, Floats, Ints, dots, is_semidefinite, symmetric_units, triangle
from .._caching import cached_property
from .columns import orthonormaliser, typical_size


@dataclass(frozen=True)
class Rescaling:
    """From a term's scaled effects and parameters to the user's."""

    effects: Floats  # (q, q)
    params: Floats  # (J, J)


@dataclass(frozen=True)
class Term(ABC):
    levels: Ints  # (N,) rows share effects if they are in one group and have one level
    columns: Floats  # (N, q) z

    is_linked: ClassVar[bool] = False  # whether the effects of different levels correlate

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @property
    def n_params(self) -> int:
        return len(self.basis)

    @property
    @abstractmethod
    def basis(self) -> Floats:
        """(J, q, q) the G_j."""

    @cached_property
    def is_variance(self) -> Bools:
        """Which G_j are positive semi-definite, so that gamma_j is a variance and not a covariance."""
        return np.array([is_semidefinite(matrix) for matrix in self.basis])

    @cached_property
    def spans_group(self) -> bool:
        """Whether all rows of a group share the effects."""
        return not self.levels.any()

    def covariance(self, gamma: Floats) -> Floats:
        """G, from this term's own parameters."""
        return (gamma @ self.basis.reshape(len(gamma), self.width**2)).reshape(self.width, self.width)

    def entries(self, a: Ints, b: Ints) -> Floats:
        """V_j[a, b] for rows of one group, as (J, len(a))."""
        products = self._products(a, b)
        return products if self.spans_group else products * (self.levels[a] == self.levels[b])

    @abstractmethod
    def _products(self, a: Ints, b: Ints) -> Floats:
        """z_a' G_j z_b."""

    @abstractmethod
    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        """A change of basis after which the V_j have entries near 1."""

    def rescaled(self, by: Rescaling) -> Term:
        columns = np.zeros_like(self.columns)
        # Not a matrix product: equal rows must stay equal to the last bit, or strata would split.
        for source, target in zip(*np.nonzero(by.effects), strict=True):
            columns[:, target] += self.columns[:, source] * by.effects[source, target]
        return replace(self, columns=columns)

    def take(self, rows: Ints | slice) -> Term:
        columns = self.columns[rows] if isinstance(rows, slice) else self.columns.take(rows, axis=0)
        # Zeros that are never written take no memory.
        levels = np.zeros(len(columns), dtype=self.levels.dtype) if self.spans_group else self.levels[rows]
        return replace(self, levels=levels, columns=columns)

    def followed_by(self, other: Term) -> Term:
        levels = np.concatenate([self.levels, other.levels])
        return replace(self, levels=levels, columns=np.vstack([self.columns, other.columns]))


@dataclass(frozen=True)
class Correlated(Term):
    """Effects with a free covariance. The parameters are its lower triangle."""

    @property
    def basis(self) -> Floats:
        return symmetric_units(self.width)

    @cached_property
    def is_variance(self) -> Bools:
        return np.equal(*triangle(self.width))

    def _products(self, a: Ints, b: Ints) -> Floats:
        za = self.columns.take(a, axis=0).T
        zb = self.columns.take(b, axis=0).T
        out = np.empty((self.n_params, len(a)))
        for j, (r, c) in enumerate(zip(*triangle(self.width), strict=True)):
            out[j] = za[r] * zb[c] if r == c else za[r] * zb[c] + za[c] * zb[r]
        return out

    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        effects = orthonormaliser(self.columns, names)
        rows, columns = triangle(self.width)
        return Rescaling(effects, (effects @ self.basis @ effects.T)[:, rows, columns].T)


@dataclass(frozen=True)
class Pooled(Term):
    """Independent effects with one variance: statsmodels' variance component."""

    @cached_property
    def basis(self) -> Floats:
        return np.eye(self.width)[None]

    @cached_property
    def is_variance(self) -> Bools:
        return np.ones(1, dtype=bool)

    def _products(self, a: Ints, b: Ints) -> Floats:
        return dots(self.columns.take(a, axis=0), self.columns.take(b, axis=0))[None]

    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        unit = typical_size(self.columns)
        return Rescaling(np.eye(self.width) / unit, np.array([[unit**-2]]))


@dataclass(frozen=True)
class Given(Term):
    """One effect for each occasion, and the user's own matrices (varcov) as the G_j. The columns are indicators."""

    matrices: Floats  # (J, p, p)

    @classmethod
    def at(cls, occasions: Ints, matrices: Floats) -> Given:
        return cls(np.zeros_like(occasions), np.eye(matrices.shape[1])[occasions], matrices)

    @property
    def basis(self) -> Floats:
        return self.matrices

    @cached_property
    def occasions(self) -> Ints:
        return self.columns.argmax(axis=1)

    def _products(self, a: Ints, b: Ints) -> Floats:
        return self.matrices[:, self.occasions[a], self.occasions[b]]

    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        return Rescaling(np.eye(self.width), np.diag([1 / (np.abs(matrix).max() or 1.0) for matrix in self.matrices]))

    def rescaled(self, by: Rescaling) -> Term:
        return replace(self, matrices=self.matrices * np.diag(by.params)[:, None, None])


@dataclass(frozen=True)
class Shift(Pooled):
    """An intercept for each group whose variance is zero, and no parameter. Weights can free it in a stray group."""

    @cached_property
    def basis(self) -> Floats:
        return np.zeros((0, 1, 1))

    @cached_property
    def is_variance(self) -> Bools:
        return np.zeros(0, dtype=bool)

    def _products(self, a: Ints, b: Ints) -> Floats:
        return np.zeros((0, len(a)))
