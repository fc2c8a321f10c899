"""M = L D L' for a sparse positive definite M whose pattern is laid out once, with the entries of M^-1 on that pattern.

The nodes of few neighbours go first, in stages. No two nodes of a stage are neighbours, so a stage is a handful of
array operations. What is left falls into dense blocks. The inverse is Takahashi's recursion, from the last stage back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.csgraph import connected_components

from .._arrays import Floats, Ints, stable_order
from .._caching import cached_property
from .._typing import Foreign
from .limits import check_tied_effects

# A node with more neighbours, or one among so few that are left, is quicker in a dense block.
_MOST_NEIGHBOURS = 48
_FEW_NODES = 100
_MOST_STAGES = 300


@dataclass(frozen=True)
class _Stage:
    """An edge joins one of the `pivots`, its owner, to a node that goes later. A pair is two edges of one owner."""

    pivots: Ints
    starts: Ints  # of each pivot's edges
    owners: Ints
    nodes: Ints
    first: Ints  # the edges of each pair, in both orders
    second: Ints


class Elimination:
    """The order of the nodes, and where each of the matrix's entries and of its fill is held."""

    def __init__(self, count: int, rows: Ints, columns: Ints) -> None:
        self.count = count
        graph = sparse.csr_matrix((np.ones(len(rows), dtype=bool), (rows, columns)), (count, count))
        graph = _without_loops(graph + graph.T)
        is_left = np.ones(count, dtype=bool)
        rng = np.random.default_rng(0)
        self.stages: list[_Stage] = []
        keys = [self._keys(rows, columns), np.arange(count) * (count + 1)]
        while is_left.sum() > _FEW_NODES and len(self.stages) < _MOST_STAGES:
            pivots = _unconnected(graph, is_left, rng)
            if not pivots.size:
                break
            edges = graph[pivots]
            stage = _stage(pivots, edges)
            self.stages.append(stage)
            keys.append(self._keys(stage.nodes[stage.first], stage.nodes[stage.second]))
            is_left[pivots] = False
            left = sparse.diags(is_left, dtype=bool)
            graph = _without_loops(left @ (graph + edges.T @ edges) @ left)
        self.blocks = _blocks(graph, is_left)
        check_tied_effects(np.array([len(block) for block in self.blocks], dtype=np.int64))
        self._sorted = np.unique(np.concatenate(keys))
        self.size = len(self._sorted)
        self.stage_places = [self._stage_places(stage) for stage in self.stages]
        self.block_places = self._block_places()

    def _keys(self, rows: Ints, columns: Ints) -> Ints:
        return np.maximum(rows, columns).astype(np.int64) * self.count + np.minimum(rows, columns)

    def places(self, rows: Ints, columns: Ints) -> Ints:
        return np.searchsorted(self._sorted, self._keys(rows, columns))

    def _stage_places(self, stage: _Stage) -> tuple[Ints, Ints, Ints]:
        """Those of the pivots, of the edges and of the pairs."""
        of_pairs = self.places(stage.nodes[stage.first], stage.nodes[stage.second])
        return self.places(stage.pivots, stage.pivots), self.places(stage.pivots[stage.owners], stage.nodes), of_pairs

    def _block_places(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each block, the places of its entries, and their rows and columns within it."""
        numbers = np.full(self.count, -1)
        within = np.zeros(self.count, dtype=np.intp)
        for number, block in enumerate(self.blocks):
            numbers[block] = number
            within[block] = np.arange(len(block))
        rows, columns = np.divmod(self._sorted, self.count)
        held = np.flatnonzero((numbers[rows] >= 0) & (numbers[rows] == numbers[columns]))
        held = held[np.argsort(numbers[rows[held]], kind="stable")]
        ends = np.searchsorted(numbers[rows[held]], np.arange(1, len(self.blocks)))
        return [(part, within[rows[part]], within[columns[part]]) for part in np.split(held, ends)][: len(self.blocks)]


def _without_loops(graph: Foreign) -> Foreign:
    entries = graph.tocoo()
    kept = (entries.row != entries.col) & entries.data
    return sparse.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), graph.shape)


def _unconnected(graph: Foreign, is_left: Ints, rng: np.random.Generator) -> Ints:
    """The nodes of about the least degree that have a lower one than all their neighbours, with ties drawn by lot."""
    degrees = np.diff(graph.indptr)
    most = min(2 * degrees[is_left].min() + 2, _MOST_NEIGHBOURS)
    ranks = np.where(is_left & (degrees <= most), degrees + rng.random(len(degrees)), np.inf)
    of_neighbours = np.minimum.reduceat(np.append(ranks[graph.indices], np.inf), graph.indptr[:-1])
    return np.flatnonzero(ranks < np.where(degrees > 0, of_neighbours, np.inf))


def _stage(pivots: Ints, edges: Foreign) -> _Stage:
    degrees = np.diff(edges.indptr)
    owners = np.repeat(np.arange(len(pivots)), degrees)
    partners = degrees[owners]
    first = np.repeat(np.arange(len(owners)), partners)
    second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners - edges.indptr[owners], partners)
    return _Stage(pivots, edges.indptr, owners, edges.indices.astype(np.intp), first, second)


def _blocks(graph: Foreign, is_left: Ints) -> list[Ints]:
    left = np.flatnonzero(is_left)
    if len(left) <= _FEW_NODES:
        return [left] if left.size else []
    labels = connected_components(graph[left][:, left], directed=False)[1]
    return np.split(left[stable_order(labels)], np.cumsum(np.bincount(labels))[:-1])


class Factorisation:
    """Of the matrix with these `values` at the elimination's places. `logdet` is infinite unless it is definite."""

    def __init__(self, elimination: Elimination, values: Floats) -> None:
        self._elimination = elimination
        values = values.copy()
        self._stages = []
        diagonals = [np.ones(1)]
        for stage, (of_pivots, of_edges, of_pairs) in zip(elimination.stages, elimination.stage_places, strict=True):
            diagonal = values[of_pivots]
            multipliers = values[of_edges] / diagonal[stage.owners]
            # An entry off the diagonal is met in both orders.
            changes = multipliers[stage.first] * values[of_edges][stage.second] * (stage.first >= stage.second)
            values -= np.bincount(of_pairs, changes, len(values))
            matrix = sparse.csr_matrix((multipliers, stage.nodes, stage.starts), (len(diagonal), elimination.count))
            self._stages.append((stage.pivots, diagonal, matrix))
            diagonals.append(diagonal)
        self._roots = []
        for block, (places, rows, columns) in zip(elimination.blocks, elimination.block_places, strict=True):
            dense = np.zeros((len(block), len(block)), order="F")
            dense[rows, columns] = values[places]
            root, failed = dpotrf(dense, lower=True, overwrite_a=True)
            self._roots.append(root)
            diagonals.append(np.diag(root) ** 2 * (not failed))
        whole = np.concatenate(diagonals)
        self.logdet = float(np.log(whole).sum()) if (whole > 0).all() else np.inf

    def solve(self, right: Floats) -> Floats:
        """M^-1 times (count, m)."""
        out = right.astype(float)
        for pivots, diagonal, matrix in self._stages:
            out -= matrix.T @ out[pivots]
            out[pivots] /= diagonal[:, None]
        for block, root in zip(self._elimination.blocks, self._roots, strict=True):
            out[block] = cho_solve((root, True), out[block], check_finite=False)
        return self._backward(out)

    def _backward(self, values: Floats) -> Floats:
        for pivots, _, matrix in reversed(self._stages):
            values[pivots] -= matrix @ values
        return values

    def draw(self, white: Floats) -> Floats:
        """(count,) with the covariance M^-1."""
        out = white.copy()
        for pivots, diagonal, _ in self._stages:
            out[pivots] /= np.sqrt(diagonal)
        for block, root in zip(self._elimination.blocks, self._roots, strict=True):
            out[block] = solve_triangular(root, out[block], trans="T", lower=True)
        return self._backward(out)

    @cached_property
    def inverse(self) -> Floats:
        """The entries of M^-1 at the elimination's places."""
        elimination = self._elimination
        out = np.zeros(elimination.size)
        for root, (places, rows, columns) in zip(self._roots, elimination.block_places, strict=True):
            out[places] = dpotri(root, lower=True)[0][rows, columns]
        stages = zip(elimination.stages, elimination.stage_places, self._stages, strict=True)
        for stage, (of_pivots, of_edges, of_pairs), (_, diagonal, matrix) in reversed(list(stages)):
            edges = -np.bincount(stage.first, out[of_pairs] * matrix.data[stage.second], len(of_edges))
            out[of_edges] = edges
            out[of_pivots] = 1 / diagonal - np.bincount(stage.owners, edges * matrix.data, len(diagonal))
        return out
