"""Which random effects are eliminated together, and batches of independent groups that are solved one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._arrays import Floats, Ints, pair_codes
from .._caching import cached_property
from .._threads import each
from .._typing import Foreign
from ..design.core import Design
from ..design.groupings import Grouping, groupings_of, series_of
from ..design.limits import check_dense_effects, check_effects
from ..design.residual import Residual
from ..design.structure import Structure
from .graph import Graph

# With so few effects in a group, one layer for all of them is quicker than one for each grouping.
_ONE_LAYER_WIDTH = 8
# Numbers in a batch's largest arrays, which should stay in the processor's cache.
_BATCH_ENTRIES = 1 << 17
# Up to so many entries, a dense product costs less than the call of a sparse one.
_DENSE_ENTRIES = 12_000


class Loadings:
    """The sparse N x (B q) matrix Z in which each row has q entries, in the columns of its own level."""

    def __init__(self, codes: Ints, count: int, columns: Floats, pattern: tuple[Ints, Ints] | None = None) -> None:
        self.codes = codes
        self.count = count
        self.columns = columns
        self.width = columns.shape[1]
        if pattern is None:
            indices = (codes[:, None] * self.width + np.arange(self.width)).astype(np.int32).ravel()
            pattern = indices, np.arange(0, len(indices) + 1, self.width, dtype=np.int32)
        self._pattern = pattern

    def with_columns(self, columns: Floats) -> Loadings:
        return self if columns is self.columns else Loadings(self.codes, self.count, columns, self._pattern)

    @cached_property
    def matrix(self) -> Foreign:
        return sparse.csr_matrix((self.columns.ravel(), *self._pattern), (len(self.codes), self.count * self.width))

    @cached_property
    def _operators(self) -> tuple[Foreign, Foreign]:
        """Z and Z', dense if they are small."""
        shape = (len(self.codes), self.count * self.width)
        if shape[0] * shape[1] > _DENSE_ENTRIES:
            return self.matrix, self.matrix.T
        dense = np.zeros(shape)
        dense[np.arange(shape[0])[:, None], self._pattern[0].reshape(-1, self.width)] = self.columns
        return dense, dense.T

    def cross(self, right: Floats) -> Floats:
        """Z' times (N, ...), as (B, q, ...)."""
        return (self._operators[1] @ right.reshape(len(right), -1)).reshape(self.count, self.width, *right.shape[1:])

    def spread(self, stack: Floats) -> Floats:
        """Z times (B, q, ...), as (N, ...)."""
        return (self._operators[0] @ stack.reshape(self.count * self.width, -1)).reshape(
            len(self.codes), *stack.shape[2:]
        )

    def parents(self, codes: Ints) -> Ints:
        """For each level, the given code of one of its rows."""
        out = np.empty(self.count, dtype=np.intp)
        out[self.codes] = codes
        return out


@dataclass(frozen=True)
class Placement:
    """Where one term's effects are among the q of a level. Its inner levels, if any, lie side by side."""

    term: int
    span: slice
    slots: Ints  # (N, width) or (1, width): the effects that each row touches


@dataclass(frozen=True)
class LayerLayout:
    """Random effects that are independent between the B levels of one grouping, with covariance G within each."""

    z: Loadings
    params: Ints  # where its parameters are in gamma
    basis: Floats  # (len(params), q, q) the G_j
    placements: tuple[Placement, ...]
    extra: Floats | None = None  # (B, q, q) what a `Weighting` adds to each level's G

    def covariance(self, gamma: Floats) -> Floats:
        return (gamma[self.params] @ self.basis.reshape(len(self.basis), self.z.width**2)).reshape(self.basis.shape[1:])

    def level_covariances(self, gamma: Floats) -> Floats:
        """(q, q) G; or (B, q, q), where levels have extra covariances."""
        shared = self.covariance(gamma)
        return shared if self.extra is None else shared + self.extra

    def with_extra(self, extra: Floats) -> LayerLayout:
        return LayerLayout(self.z, self.params, self.basis, self.placements, extra)

    @cached_property
    def example_rows(self) -> list[Ints]:
        """For each placement, one row of each of its term's levels. If those are the layer's, in their order."""
        found = []
        for placement in self.placements:
            if len(placement.slots) == 1:
                found.append(self.z.parents(np.arange(len(self.z.codes))))
            else:
                found.append(np.unique(self.z.codes * self.z.width + placement.slots[:, 0], return_index=True)[1])
        return found

    @property
    def terms(self) -> list[int]:
        return [placement.term for placement in self.placements]

    def slots_of(self, terms: Sequence[int], rows: Ints | slice) -> Ints:
        """(rows, w) the effects of these terms that the rows touch."""
        slots = (placement.slots for placement in self.placements if placement.term in terms)
        return np.hstack([np.broadcast_to(touched, (len(self.z.codes), touched.shape[1]))[rows] for touched in slots])

    def by_row(self, effects: Floats) -> dict[int, Floats]:
        """From (B, q) effects to the (N, width) of each term."""
        return {placement.term: effects[self.z.codes[:, None], placement.slots] for placement in self.placements}


@dataclass(frozen=True)
class Batch:
    """Adjacent groups."""

    rows: slice
    group: Ints  # (N,) counted from the batch's first
    residual: Residual
    series: Ints | None
    layers: tuple[LayerLayout, ...]  # each one's levels lie inside the next one's
    crossed: tuple[LayerLayout, ...]  # the factors that cross the only layer
    n_ratios: int
    graph: Graph | None = None  # of a design with linked terms, whose other terms are all `crossed`

    @property
    def n_groups(self) -> int:
        return int(self.group[-1]) + 1

    @cached_property
    def position(self) -> Ints:
        """Where each entry of gamma is in the factors' own order, which has the residual model first."""
        if self.graph is not None:
            return np.arange(self.graph.structure.n_params)
        of_residuals = self.n_ratios + np.arange(self.residual.n_params)
        return np.argsort(np.concatenate([of_residuals, *(layer.params for layer in (*self.layers, *self.crossed))]))


@dataclass(frozen=True)
class Plan:
    """The grouping of each layer and of each crossed factor, with the terms that it takes."""

    layers: tuple[Grouping, ...]
    crossed: tuple[Grouping, ...]
    widths: Ints  # (n,) the most effects that one level of any layer has, in each group


def plan_of(design: Design) -> Plan:
    return design.cached("plan", lambda: _sparse_plan(design) if _crosses_sparsely(design) else _layered_plan(design))


def _crosses_sparsely(design: Design) -> bool:
    """Whether no grouping holds all others, and nothing but their effects ties the rows together."""
    if design.has_independent_groups or design.whole_groups or design.structure.residual.correlation is not None:
        return False
    coarsest, *others = groupings_of(design)
    return not all(grouping.is_inside(coarsest) for grouping in others)


def _n_effects(design: Design, grouping: Grouping) -> int:
    """In one level."""
    return sum(design.structure.terms[index].width for index in grouping.terms)


def _sparse_plan(design: Design) -> Plan:
    """The factor with the most effects is eliminated level by level, and the others cross it."""
    *others, largest = sorted(
        groupings_of(design), key=lambda placement: placement.count * _n_effects(design, placement)
    )
    check_dense_effects(sum(factor.count * _n_effects(design, factor) for factor in others))
    return Plan((largest,), tuple(others), np.array([_n_effects(design, largest)]))


def effects_per_group(design: Design, groupings: tuple[Grouping, ...] | list[Grouping]) -> Ints:
    counts = (np.bincount(factor.parents(design.group)) * _n_effects(design, factor) for factor in groupings)
    return sum(counts, np.zeros(design.n_groups, dtype=np.int64))


def _layered_plan(design: Design) -> Plan:
    """A grouping gets a layer of its own if all that is eliminated before it lies inside its levels."""
    together = list(groupings_of(design))
    layers = []
    if not design.whole_groups and effects_per_group(design, together).max() > _ONE_LAYER_WIDTH:
        series = series_of(design)
        last = None if series is None else Grouping(series)
        inner = [grouping for grouping in together if grouping.count > design.n_groups]
        together = [grouping for grouping in together if grouping.count == design.n_groups]
        for grouping in reversed(inner):
            if not grouping.terms:
                continue
            if last is None or last.is_inside(grouping):
                layers.append(grouping)
                last = grouping
            else:
                together.append(grouping)
    widths = effects_per_group(design, together)
    check_effects(int(widths.max()), int(widths @ design.sizes))
    widths = np.maximum(widths, max((_n_effects(design, factor) for factor in layers), default=1))
    if terms := sorted(index for factor in together for index in factor.terms):
        layers.append(Grouping(design.group, tuple(terms)))
    return Plan(tuple(layers), (), widths)


def batches_of_groups(design: Design) -> list[Batch]:
    return design.cached("batches", lambda: _batches(design))


def _batches(design: Design) -> list[Batch]:
    """Cut the design between groups, and number each piece's levels and series from zero."""
    if design.structure.has_links:
        return [_linked_batch(design)]
    plan = plan_of(design)
    series = series_of(design)
    edges = _batch_edges(design)
    group = design.group

    def batch(rows: slice) -> Batch:
        structure = design.structure.take(rows)
        batch_group = group[rows] - group[rows.start]

        def layout_of(factor: Grouping) -> LayerLayout:
            codes = batch_group if factor.codes is group else factor.codes[rows] - factor.codes[rows.start]
            return _layout(structure, codes, factor.terms)

        layers = tuple(map(layout_of, plan.layers))
        crossed = tuple(map(layout_of, plan.crossed))
        batch_series = None if series is None else series[rows] - series[rows.start]
        return Batch(rows, batch_group, structure.residual, batch_series, layers, crossed, structure.n_ratios)

    return each(batch, map(slice, edges[:-1], edges[1:]))


def _linked_batch(design: Design) -> Batch:
    structure = design.structure
    layouts = tuple(_layout(structure, one.codes, one.terms) for one in groupings_of(design) if one.terms)
    graph = Graph(structure, design.group, [(layout.z.codes, layout.z.width) for layout in layouts])
    residual = replace(structure.residual, n_latent=0)
    return Batch(slice(0, len(design.y)), design.group, residual, None, (), layouts, structure.n_ratios, graph)


def _batch_edges(design: Design) -> list[int]:
    """The first row of each batch. All groups of a batch are padded to its widest."""
    widths = plan_of(design).widths
    sizes = design.sizes
    first = 0
    edges = [0]
    while first < design.n_groups:
        window = slice(first, first + _BATCH_ENTRIES // 2)
        width = np.maximum.accumulate(widths[window])
        entries = width * (np.cumsum(sizes[window]) + width * np.arange(1, len(width) + 1))
        first += max(int(np.searchsorted(entries, _BATCH_ENTRIES)), 1)
        edges.append(int(design.offsets[first]))
    return edges


def _layout(structure: Structure, codes: Ints, terms: tuple[int, ...]) -> LayerLayout:
    """Set the terms' effects side by side within each level of `codes`."""
    placements = []
    width = 0
    for index in terms:
        term = structure.terms[index]
        inner = _inner_numbers(codes, term.levels) if term.levels.any() else np.zeros(1, dtype=np.intp)
        slots = width + inner[:, None] * term.width + np.arange(term.width)
        placements.append(Placement(index, slice(width, int(slots.max()) + 1), slots))
        width = placements[-1].span.stop
    params = np.concatenate([np.arange(structure.n_ratios)[structure.spans[index]] for index in terms])
    columns = np.zeros((len(codes), width))
    basis = np.zeros((len(params), width, width))
    done = 0
    for placed in placements:
        term = structure.terms[placed.term]
        span = placed.span
        if span.stop - span.start == term.width:
            columns[:, span] = term.columns
        else:
            np.put_along_axis(columns, placed.slots, term.columns, axis=1)
        for first in range(span.start, span.stop, term.width):
            of_level = slice(first, first + term.width)
            basis[done : done + term.n_params, of_level, of_level] = term.basis
        done += term.n_params
    return LayerLayout(Loadings(codes, int(codes.max()) + 1, columns), params, basis, tuple(placements))


def _inner_numbers(codes: Ints, levels: Ints) -> Ints:
    """Number the levels from zero within each code, in the order of the levels."""
    cells = Grouping(pair_codes(codes, levels))
    if cells.count == codes.max() + 1:
        return np.zeros(1, dtype=np.intp)
    outer = cells.parents(codes)
    order = np.lexsort((cells.parents(levels), outer))
    numbers = np.empty(cells.count, dtype=np.intp)
    numbers[order] = np.arange(cells.count) - np.searchsorted(outer[order], outer[order])
    return numbers[cells.codes]
