"""Adaptive Gauss-Hermite quadrature, for one grouping factor with one or two effects, or for nested intercepts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import TypeVar, cast

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._arrays import Floats, semidefinite_root, stack_times, transposed
from ..._caching import cached_property
from ..._threads import each
from ...design.core import Design
from ...design.groupings import groupings_of
from ...gaussian.layer import Layer
from .laplace import Laplace
from .mode import FamilyLikelihood, Mode
from .nested import NESTED_LADDERS, NestedBatch, nesting_depth

T = TypeVar("T")
# The numbers of points along each effect that are tried in turn, by the number of effects.
_LADDERS = {1: (5, 9, 15, 31, 63), 2: (3, 5, 9, 15)}
# A rule is exact enough if the next changes log L by less. For many groups, times the root of their hundreds.
_SETTLED = 0.003
# Points that hold less than this share of the weight are not worth their time.
_LEAST_WEIGHT = 1e-28
# Numbers in one batch's array of nodes by rows.
_BATCH_ENTRIES = 1 << 16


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
    used = joint > _LEAST_WEIGHT
    return nodes[places[used]], np.log(joint[used])


class _Batch:
    """The K nodes b + H^(1/2) x of each of B groups, and their weights under the effects' law given the rows."""

    def __init__(self, mode: Mode, layer: Layer, rows: slice, points: int) -> None:
        likelihood = mode.likelihood
        in_layer = slice(rows.start - layer.batch.rows.start, rows.stop - layer.batch.rows.start)
        codes = layer.z.codes[in_layer]
        self._layer = layer
        self._groups = slice(codes[0], codes[-1] + 1)
        self._codes = codes - codes[0]
        self._starts = np.flatnonzero(np.diff(codes, prepend=-1))
        self._z = layer.z.columns[in_layer].T
        self._modes = mode.effects[rows][self._starts]
        self._y = likelihood.design.y[rows]
        self._family = mode.family.take(rows)
        self._cells = 1.0 if likelihood.cells is None else likelihood.cells[rows]
        self._nodes, log_weights = _rule(points, layer.z.width)
        self._roots = semidefinite_root(layer.h[self._groups])
        loadings = np.einsum("qn,nqr->rn", self._z, self._roots[self._codes])
        self._linear = mode.linear[rows] + self._nodes @ loadings
        self._terms = self._family.derivatives(self._y, self._linear)
        excess = self._totals(self._cells * self._terms.value) - self._quadratic(mode, rows, loadings)
        excess += log_weights[:, None]
        highest = excess.max(axis=0)
        weights = np.exp(excess - highest)
        totals = weights.sum(axis=0)
        self.correction = float(np.sum(highest + np.log(totals)))  # to Laplace's log L
        self._weights = weights / totals

    def _totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _quadratic(self, mode: Mode, rows: slice, loadings: Floats) -> Floats:
        """(K, B) each group's log density at the nodes, as Laplace's approximation has it."""
        slopes = self._totals(loadings * mode.terms.first[rows])
        bends = self._totals(loadings[:, None] * loadings * mode.precisions[rows])
        squares = (self._nodes[:, :, None] * self._nodes[:, None]).reshape(len(self._nodes), -1)
        of_bends = squares @ bends.reshape(squares.shape[1], -1)
        return self._totals(mode.terms.value[rows]) + self._nodes @ slopes - of_bends / 2

    def scores(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives of log L in each row's offset, in the shape by row, and in gamma by group.

        The first two are the means of the rows' own. With S = (I + A G)^-1, u = S (Z' d1 + A b) and A(b) = -Z' d2 Z,
        that in G is (E[u u'] - S A - S (E[A(b)] - A) S') / 2, which needs no inverse of G.
        """
        layer = self._layer
        by_row = self._weights.take(self._codes, axis=1)
        by_row *= self._cells
        of_shape = self._family.shape_scores(self._y, self._linear, by_row)
        a = layer.projection.a[self._groups]
        shrinkage = layer.shrinkage[self._groups]
        effects = self._modes[:, :, None] + stack_times(self._roots, self._nodes.T)
        slopes = np.stack([self._totals(self._cells * column * self._terms.first).T for column in self._z], axis=1)
        pulls = shrinkage @ (slopes + a @ effects)
        precisions = -np.einsum("kn,kn->n", by_row, self._terms.second)
        bends = self._totals(self._z[:, None] * self._z * precisions).T
        moments = (pulls * self._weights.T[:, None]) @ transposed(pulls)
        of_g = moments - layer.k[self._groups] - shrinkage @ (bends - a) @ transposed(shrinkage)
        of_gamma = np.tensordot(of_g, layer.layout.basis, ([1, 2], [1, 2]))[:, layer.batch.position] / 2
        return np.einsum("kn,kn->n", by_row, self._terms.first), of_shape, of_gamma


def _whole_groups(design: Design, rows: slice, n_nodes: int) -> list[slice]:
    """These rows, cut between groups into pieces whose arrays of nodes by rows stay in the processor's cache."""
    wanted = np.r_[rows.start : rows.stop : max(_BATCH_ENTRIES // n_nodes, 1), rows.stop]
    edges = np.unique(design.offsets[np.searchsorted(design.offsets, wanted)])
    return list(map(slice, edges[:-1], edges[1:]))


def _by_batch(mode: Mode, points: int, work: Callable[[_Batch | NestedBatch], T]) -> list[T]:
    design = mode.likelihood.design
    n_nodes = points ** cast(int, count_dimensions(design))
    if not count_effects(design):
        pieces = _whole_groups(design, slice(0, len(design.y)), n_nodes)
        return each(lambda rows: work(NestedBatch(mode, rows, points)), pieces)
    layers = cast(list[Layer], mode.sigma.factors)
    parts = [(layer, rows) for layer in layers for rows in _whole_groups(design, layer.batch.rows, n_nodes)]
    return each(lambda part: work(_Batch(mode, *part, points)), parts)


def _correction(mode: Mode, points: int) -> float:
    return sum(_by_batch(mode, points, lambda batch: batch.correction))


def enough_points(point: Laplace) -> int:
    """The fewest on the ladder, from the point's own up, that the next rung does not improve on."""
    mode = point.mode
    design = mode.likelihood.design
    ladder = _LADDERS[width] if (width := count_effects(design)) else NESTED_LADDERS[cast(int, nesting_depth(design))]
    settled = _SETTLED * max(design.n_groups / 100, 1) ** 0.5
    ladder = ladder[ladder.index(point.points) :] if point.points > 1 else ladder
    last = point.log_likelihood - mode.log_likelihood if point.points > 1 else _correction(mode, ladder[0])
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

    def __init__(self, points: int, likelihood: FamilyLikelihood, beta: Floats, gamma: Floats, near: Laplace) -> None:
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
