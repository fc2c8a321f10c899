"""S = R + Z G Z' for a diagonal R, where some terms' levels are linked.

With b = L u for a block diagonal L and u of the sparse precision Q, everything follows from M = Q + L'Z' R^-1 Z L:
S^-1 = R^-1 - R^-1 Z L M^-1 L'Z' R^-1, and |S| = |R| |M| / |Q|. The parameters are in gamma's own order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._arrays import Floats, dots, transposed
from .._caching import cached_property
from .._differences import forward_slopes, semidefinite_steps
from ..design.elimination import Factorisation
from .factor import ResidualFactor, SigmaFactor, totals_by
from .layer import changed_diagonal, term_products
from .layout import LayerLayout

# The traces divide by the roots of the variances, so none is quite zero.
_LEAST_VARIANCE = 1e-14
# The relative step of the finite differences that give the information.
_STEP = 1e-5
_PROBES = 16


class SparseFactor(SigmaFactor):
    has_quick_information = False

    def __init__(self, residuals: ResidualFactor, gamma: Floats, at: Callable[[Floats], SigmaFactor]) -> None:
        self.residuals = residuals
        self.batch = residuals.batch
        self.keep = residuals.keep
        self.n_params = len(gamma)
        assert self.batch.graph is not None
        graph = self._graph = self.batch.graph
        self._gamma = gamma
        self._at = at
        self._weights = self.masked(residuals.diagonal)
        self.precisions = [one.precision(gamma) for one in graph.linked]
        self._roots = []
        columns = []
        for layout in self.batch.crossed:
            sizes, axes = np.linalg.eigh(layout.level_covariances(gamma))
            root = axes * np.sqrt(np.maximum(sizes, _LEAST_VARIANCE))[..., None, :]
            self._roots.append(np.broadcast_to(root, (layout.z.count, *root.shape[-2:])))
            columns.append(layout.z.spread(self._roots[-1]))
        self._deviations = [np.sqrt(max(gamma[one.variance], _LEAST_VARIANCE)) for one in graph.linked]
        columns += [one.column[:, None] * size for one, size in zip(graph.linked, self._deviations, strict=True)]
        self._columns = np.hstack(columns)  # (N, S) Z L
        self._edges = np.cumsum([0, *(part.shape[1] for part in columns)])
        width = self._columns.shape[1]
        pattern = (graph.slots.ravel(), np.arange(0, graph.slots.size + 1, width))
        self._z = sparse.csr_matrix((self._columns.ravel(), *pattern), (len(self._columns), graph.count))
        products = (self._columns * self._weights[:, None])[:, :, None] * self._columns[:, None, :] * np.tri(width)
        values = np.bincount(graph.row_places.ravel(), products.ravel(), graph.elimination.size)
        values[graph.own_places] += 1
        for places, precision in zip(graph.link_places, self.precisions, strict=True):
            values[places] += precision.values
        self._factor = Factorisation(graph.elimination, values)

    @property
    def effects_logdet(self) -> float:
        return self._factor.logdet - sum(precision.factor.logdet for precision in self.precisions)

    @property
    def logdet(self) -> float:
        return self.residuals.logdet + self.effects_logdet

    def _nodes(self, columns: Floats) -> Floats:
        """(count, m) the predicted u."""
        return self._factor.solve(self._z.T @ (columns * self._weights[:, None]))

    def solve(self, columns: Floats) -> Floats:
        return self.residuals.solve(columns - self._z @ self._nodes(columns))

    def random_part(self, residuals: Floats) -> Floats:
        return self._z @ self._nodes(residuals[:, None])[:, 0]

    def effects(self, residuals: Floats) -> dict[int, Floats]:
        nodes = self._nodes(residuals[:, None])[:, 0]
        found: dict[int, Floats] = {}
        first = 0
        for layout, root in zip(self.batch.crossed, self._roots, strict=True):
            of_levels = nodes[first : first + root.size // root.shape[-1]].reshape(len(root), -1, 1)
            found |= layout.by_row((root @ of_levels)[:, :, 0])
            first += of_levels.size
        for one, deviation in zip(self._graph.linked, self._deviations, strict=True):
            found[one.term] = deviation * nodes[one.span][one.nodes, None]
        return found

    def of_nodes(self, term: int, columns: Floats) -> tuple[Floats, Floats]:
        """A linked term's effects at all its nodes, as each of (N, m) predicts them; and their variances."""
        number, one = next(pair for pair in enumerate(self._graph.linked) if pair[1].term == term)
        nodes = np.arange(one.span.start, one.span.stop)
        variances = self._factor.inverse[self._graph.elimination.places(nodes, nodes)]
        deviation = self._deviations[number]
        return deviation * self._nodes(columns)[one.span], deviation**2 * variances

    def _term_products(self, columns: Floats) -> Floats:
        """(N, J, m) with zeros for the scale. For a kernel's parameter, dK = -K dQ K."""
        out = np.zeros((len(columns), self.n_params, columns.shape[1]))
        for layout in self.batch.crossed:
            out[:, layout.params] = term_products(layout, columns)
        for one, precision in zip(self._graph.linked, self.precisions, strict=True):
            spread = precision.factor.solve(totals_by(one.nodes, one.links.count, columns * one.column[:, None]))
            out[:, one.variance] = spread[one.nodes] * one.column[:, None]
            if one.parameter is not None:
                moved = precision.factor.solve(precision.slope_matrix @ spread)
                out[:, one.parameter] = -self._gamma[one.variance] * moved[one.nodes] * one.column[:, None]
        return out

    def derivative_products(self, columns: Floats) -> Floats:
        out = self._term_products(columns)
        out[:, self.n_params - self.residuals.n_params :] = self.residuals.derivative_products(columns)
        return out

    def derivative_grams(self, columns: Floats) -> Floats:
        return np.tensordot(self.derivative_products(columns), columns, (0, 0))

    def multiply(self, columns: Floats) -> Floats:
        nodes = self._z.T @ columns
        for one, precision in zip(self._graph.linked, self.precisions, strict=True):
            nodes[one.span] = precision.factor.solve(nodes[one.span])
        return self.residuals.multiply(columns) + self._z @ nodes

    @cached_property
    def _gains(self) -> Floats:
        """(N, S) M^-1 times each row of Z L, at that row's own nodes."""
        return np.einsum("nab,nb->na", self._factor.inverse[self._graph.row_places], self._columns)

    @cached_property
    def effect_variances(self) -> Floats:  # type: ignore[override]
        return dots(self._gains, self._columns)

    @cached_property
    def diagonal(self) -> Floats:
        ones = np.ones((len(self._weights), 1))
        return changed_diagonal(self.residuals, self.effect_variances * self.residuals.solve(ones)[:, 0] ** 2)

    @property
    def diagonal_slopes(self) -> Floats:
        raise NotImplementedError("Only the trimmed fits of a linear model ask for these.")

    def level_information(self) -> list[tuple[LayerLayout, Floats]]:
        return self._level_information

    @cached_property
    def _level_information(self) -> list[tuple[LayerLayout, Floats]]:
        """L' Z_l' S^-1 Z_l L = I - (M^-1)_ll, which is the sum of gains times loadings, and so does not cancel."""
        found = []
        for number, (layout, root) in enumerate(zip(self.batch.crossed, self._roots, strict=True)):
            gains = self._gains[:, self._edges[number] : self._edges[number + 1]]
            totals = layout.z.cross(gains * self._weights[:, None])
            information = totals @ transposed(root / np.einsum("bqr,bqr->br", root, root)[:, None, :])
            found.append((layout, (information + transposed(information)) / 2))
        return found

    @cached_property
    def _group_traces(self) -> Floats:
        """For a kernel's parameter, trace((M^-1 - K) dQ)."""
        batch = self.batch
        out = np.zeros((batch.n_groups, self.n_params))
        for layout, information in self._level_information:
            by_level = np.tensordot(information, layout.basis, ([1, 2], [1, 2]))
            out[:, layout.params] = totals_by(layout.z.parents(batch.group), batch.n_groups, by_level)
        for number, (one, precision) in enumerate(zip(self._graph.linked, self.precisions, strict=True)):
            gains = self._gains[:, self._edges[len(batch.crossed) + number]]
            by_row = self._weights * one.column * gains / self._deviations[number]
            out[:, one.variance] = np.bincount(batch.group, by_row, batch.n_groups)
            if one.parameter is not None:
                groups = np.empty(one.links.count, dtype=np.intp)
                groups[one.nodes] = batch.group
                by_entry = precision.slope_traces(self._factor.inverse[self._graph.link_places[number]])
                out[:, one.parameter] = np.bincount(groups[one.links.rows], by_entry, batch.n_groups)
        if self.residuals.n_params:
            by_row = self.residual_shares[:, None] * batch.residual.scale
            out[:, -self.residuals.n_params :] = totals_by(batch.group, batch.n_groups, by_row)
        return out

    def group_traces(self) -> Floats:
        return self._group_traces

    @property
    def traces(self) -> Floats:
        return self._group_traces.sum(axis=0)

    @cached_property
    def information(self) -> Floats:
        """trace(S^-1 V_j S^-1 V_l), by differences of the traces where S is linear in gamma_j.

        Between two other parameters it is estimated from seeded draws, since only degrees of freedom rest on it.
        """
        structure = self._graph.structure
        count = structure.n_ratios
        is_variance = structure.is_variance[:count]
        sizes = _STEP * (np.abs(self._gamma[:count]) * is_variance + 1 / np.abs(self._weights).mean() / 10)
        steps = semidefinite_steps(sizes, is_variance, ~is_variance)
        ratios, others = np.split(self._gamma, [count])
        out = np.zeros((self.n_params,) * 2)
        out[:count] = -forward_slopes(lambda at: self._at(np.append(at, others)).traces, ratios, self.traces, steps)
        for one in self._graph.linked:
            if one.parameter is not None:
                # That trace also grows with its own term's variance, through V_j.
                out[one.variance, one.parameter] += self.traces[one.parameter] / max(self._gamma[one.variance], 1e-300)
        out[count:, :count] = out[:count, count:].T
        if count < self.n_params:
            out[count:, count:] = self._sampled_information()[count:, count:]
        return (out + out.T) / 2

    def _sampled_information(self) -> Floats:
        """Hutchinson's estimate: the mean of (V_j S^-1 e)' S^-1 V_l e over random signs e."""
        signs = self.masked(np.random.default_rng(0).choice([-1.0, 1.0], (len(self._weights), _PROBES)))
        left = self.derivative_products(self.masked(self.solve(signs)))
        right = self.derivative_products(signs)
        solved = self.masked(self.solve(right.reshape(len(right), -1))).reshape(right.shape)
        return np.tensordot(left, solved, ([0, 2], [0, 2])) / _PROBES
