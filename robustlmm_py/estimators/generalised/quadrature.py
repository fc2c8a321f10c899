"""Adaptive Gauss-Hermite quadrature, for one grouping factor with one or two effects, or for nested intercepts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import TypeVar, cast

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from ..._arrays import Floats, semidefinite_root, transposed
from ..._caching import cached_property
from ..._threads import each
from ...design.core import Design
from ...design.groupings import groupings_of
from ...gaussian.layer import Layer
from .laplace import Laplace
from .mode import Likelihood, Mode
from .nested import NESTED_LADDERS, NestedBatch, nested_batches, nesting_depth

T = TypeVar("T")
# The numbers of points along each effect that are tried in turn, by the number of effects.
_LADDERS = {1: (5, 9, 15, 31, 63), 2: (3, 5, 9, 15)}
# A rule is exact enough if the next changes log L by less. For many groups, times the root of their hundreds.
_SETTLED = 0.003
# Points that hold less than this share of the weight are not worth their time.
_LEAST_WEIGHT = 1e-14


def count_effects(design: Design) -> int | None:
    """Those of one group, if quadrature can be had."""
    width = sum(term.width for term in design.structure.terms)
    is_one_factor = design.has_independent_groups and len(groupings_of(design)) == 1
    if design.structure.has_links:
        return None
    return width if is_one_factor and width in _LADDERS else None


def count_dimensions(design: Design) -> int | None:
    """Of the integrals, for one factor or for nested intercepts."""
    return count_effects(design) or nesting_depth(design)


@cache
def _rule(points: int, width: int) -> tuple[Floats, Floats]:
    """(K, width) nodes and (K,) log weights for the standard normal law."""
    nodes, weights = hermegauss(points)
    places = np.array(list(product(range(points), repeat=width)))
    joint = (weights / weights.sum())[places].prod(axis=1)
    used = joint > _LEAST_WEIGHT**2
    return nodes[places[used]], np.log(joint[used])


class _Batch:
    """The K nodes b + H^(1/2) x of each of B groups, and their weights under the effects' law given the rows."""

    def __init__(self, mode: Mode, layer: Layer, points: int) -> None:
        likelihood = mode.likelihood
        rows = layer.batch.rows
        self._layer = layer
        self._mode = mode
        self._y = likelihood.design.y[rows]
        self._family = mode.family.take(rows)
        self._cells = 1.0 if likelihood.cells is None else likelihood.cells[rows]
        self._starts = np.flatnonzero(np.diff(layer.z.codes, prepend=-1))
        nodes, log_weights = _rule(points, layer.z.width)
        self._steps = semidefinite_root(layer.h) @ nodes.T
        shifts = np.ascontiguousarray(layer.z.spread(self._steps).T)
        self._linear = mode.linear[rows] + shifts
        self._terms = self._family.derivatives(self._y, self._linear)
        quadratic = mode.terms.value[rows] + shifts * (mode.terms.first[rows] - shifts * mode.precisions[rows] / 2)
        excess = self._totals(self._cells * self._terms.value - quadratic) + log_weights[:, None]
        by_group = logsumexp(excess, axis=0)
        self.correction = float(by_group.sum())  # to Laplace's log L
        self._weights = np.exp(excess - by_group)

    def _totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts, axis=-1)

    def scores(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives of log L in each row's offset, in the shape by row, and in gamma by group.

        The first two are the means of the rows' own. With S = (I + A G)^-1, u = S (Z' d1 + A b) and A(b) = -Z' d2 Z,
        that in G is (E[u u'] - S A - S (E[A(b)] - A) S') / 2, which needs no inverse of G.
        """
        layer = self._layer
        by_row = self._weights.take(layer.z.codes, axis=1)
        by_row *= self._cells
        of_shape = self._family.shape_scores(self._y, self._linear, by_row)
        a = layer.projection.a
        effects = layer.level_effects(self._mode.target[layer.batch.rows])[:, :, None] + self._steps
        pulls = layer.shrinkage @ (layer.z.cross((self._cells * self._terms.first).T) + a @ effects)
        bends = layer.z.cross(layer.z.columns * -(by_row * self._terms.second).sum(axis=0)[:, None])
        moments = (pulls * self._weights.T[:, None]) @ transposed(pulls)
        of_g = moments - layer.k - layer.shrinkage @ (bends - a) @ transposed(layer.shrinkage)
        of_gamma = np.tensordot(of_g, layer.layout.basis, ([1, 2], [1, 2]))[:, layer.batch.position] / 2
        return (by_row * self._terms.first).sum(axis=0), of_shape, of_gamma


def _by_batch(mode: Mode, points: int, work: Callable[[_Batch | NestedBatch], T]) -> list[T]:
    design = mode.likelihood.design
    if count_effects(design):
        return each(lambda layer: work(_Batch(mode, cast(Layer, layer), points)), mode.sigma.factors)
    return each(lambda rows: work(NestedBatch(mode, rows, points)), nested_batches(design, points))


def _correction(mode: Mode, points: int) -> float:
    return sum(_by_batch(mode, points, lambda batch: batch.correction))


def enough_points(mode: Mode) -> int:
    """The fewest on the ladder that the next rung does not improve on."""
    design = mode.likelihood.design
    ladder = _LADDERS[width] if (width := count_effects(design)) else NESTED_LADDERS[cast(int, nesting_depth(design))]
    settled = _SETTLED * max(design.n_groups / 100, 1) ** 0.5
    last = _correction(mode, ladder[0])
    for points, more in zip(ladder, ladder[1:], strict=False):
        following = _correction(mode, more)
        if abs(following - last) < settled:
            return points
        last = following
    return ladder[-1]


class Quadrature(Laplace):
    """The same objective by quadrature. Its gradient is a quadrature too, and not the derivative of the first.

    The two differ by the rule's error, which would stall the minimiser. So `value` is the gradient's integral along
    the steps taken, by the trapezoid rule.
    """

    def __init__(self, points: int, likelihood: Likelihood, beta: Floats, gamma: Floats, near: Laplace) -> None:
        self.points = points
        super().__init__(likelihood, beta, gamma, near)

    def _objective(self, near: Laplace | None) -> float:
        if not self.mode.converged:
            return np.inf
        if not isinstance(near, Quadrature) or near.points != self.points:
            return 0.0
        return near.value + (near.gradient + self.gradient) @ (self.theta - near.theta) / 2 / self.likelihood.size

    def moved(self, beta: Floats, gamma: Floats) -> Quadrature:
        return Quadrature(self.points, self.likelihood, beta, gamma, self)

    @cached_property
    def _sums(self) -> tuple[float, list[Floats]]:
        found = _by_batch(self.mode, self.points, lambda batch: (batch.correction, batch.scores()))
        corrections, scores = zip(*found, strict=True)
        return sum(corrections), [np.concatenate(parts) for parts in zip(*scores, strict=True)]

    @property
    def log_likelihood(self) -> float:
        return self.mode.log_likelihood + self._sums[0]

    @property
    def linear_scores(self) -> Floats:  # type: ignore[override]
        return self._sums[1][0]

    @property
    def _shape_scores(self) -> Floats:  # type: ignore[override]
        return self._sums[1][1]

    def _group_gamma_scores(self) -> Floats:
        return self._sums[1][2]

    def _gamma_scores(self) -> Floats:
        return self._sums[1][2].sum(axis=0)
