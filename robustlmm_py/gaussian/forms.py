"""Quadratic forms of one batch's data M = [X y] in S^-1, and their derivatives."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._arrays import Floats, invert, products, slices, stack_inner, stack_times, transposed
from .factor import SigmaFactor
from .layer import Layer, Projection, paired_traces

# Numbers in one array of V_j times columns.
_ENTRIES = 1 << 23


class Forms(Protocol):
    gram: Floats  # (m, m) M' S^-1 M

    def slopes(self) -> Floats:
        """(J, m, m) M' S^-1 V_j S^-1 M, which is minus the derivative of the gram."""

    def bends(self, combinations: Floats) -> Floats:
        """(J, J) the sum over the columns c of (m, n) of c' M' S^-1 V_j S^-1 V_l S^-1 M c."""


class RowForms:
    """For any factor, from the rows."""

    def __init__(self, factor: SigmaFactor, data: Floats) -> None:
        self._factor = factor
        self._solved = factor.masked(factor.solve(data))
        self.gram = data.T @ self._solved
        self._at_once = max(_ENTRIES // (len(data) * factor.n_params + 1), 1)

    def slopes(self) -> Floats:
        return self._factor.derivative_grams(self._solved)

    def bends(self, combinations: Floats) -> Floats:
        factor = self._factor
        total = np.zeros((self._factor.n_params,) * 2)
        for columns in slices(combinations.shape[1], self._at_once):
            moved = factor.derivative_products(self._solved @ combinations[:, columns])
            solved = factor.masked(factor.solve(moved.reshape(len(moved), -1))).reshape(moved.shape)
            total += np.tensordot(moved, solved, ([0, 2], [0, 2]))
        return total


class LevelTotals:
    """All that a single layer over a fixed R needs from the data, so that a step of the fit never touches the rows.

    M = Z b + rest in each level. The rest is taken once, from the rows, so nothing cancels when G is huge.
    """

    def __init__(self, projection: Projection, data: Floats) -> None:
        a = projection.a
        residual = projection.base
        self.totals = projection.w_kept.cross(data)
        ridge = (1e-9 * np.einsum("bqq->bq", a) + 1e-100)[:, :, None] * np.eye(a.shape[1])
        self.coefficients = products(invert(a + ridge)[0], self.totals)
        rest = residual.masked(data - projection.layout.z.spread(self.coefficients))
        self.rest_totals = projection.w_kept.cross(rest)
        self.within = rest.T @ residual.solve(rest) + stack_inner(self.rest_totals, self.coefficients)


class LevelForms:
    """From `LevelTotals`, with T = Z' S^-1 M in each level."""

    def __init__(self, layer: Layer, totals: LevelTotals) -> None:
        self._layer = layer
        self._t = products(layer.shrinkage, totals.totals)
        self._by_effect = np.ascontiguousarray(self._t.swapaxes(0, 1))
        effects = self._moved(layer.g).swapaxes(0, 1) if layer.g.ndim == 2 else products(layer.g, self._t)
        leak = stack_inner(totals.rest_totals, effects)
        self.gram = totals.within + stack_inner(totals.coefficients, self._t) - leak

    def _moved(self, g: Floats) -> Floats:
        """(q, B, m) G T."""
        return (g @ self._by_effect.reshape(len(g), -1)).reshape(self._by_effect.shape)

    def slopes(self) -> Floats:
        return np.array([stack_inner(self._by_effect, self._moved(g)) for g in self._layer.layout.basis])

    def bends(self, combinations: Floats) -> Floats:
        combined = stack_times(self._t, combinations)
        return paired_traces(self._layer.k, products(combined, transposed(combined)), self._layer.layout.basis)
