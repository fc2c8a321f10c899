"""Sigma(1, gamma) for a whole design, on the rows kept. Batches are independent, and run on the fit's threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._arrays import Bools, Floats, Ints, inverse_of, semidefinite_root, stable_order, transposed
from .._caching import cached_property
from .._threads import each, stacked
from ..design.core import Design
from .crossing import Crossing, CrossProducts
from .factor import ResidualFactor, SigmaFactor
from .forms import Forms, LevelForms, LevelTotals, RowForms
from .layer import Layer, Projection
from .layout import Batch, batches_of_groups
from .sparse import SparseFactor
from .weighting import Weighting

T = TypeVar("T")
# Fewer columns than this are copied one by one, which is quicker than row by row.
_FEW_COLUMNS = 6


@dataclass(frozen=True)
class Conditional:
    """Each cell given the other cells kept."""

    residual: Floats  # (N,) standardised
    variance: Floats  # (N,)


@dataclass(frozen=True)
class LevelScores:
    """For the B levels of one layer or crossed factor. Under the model a score has that covariance."""

    codes: Ints  # (N,)
    scores: Floats  # (B, q) Z_l' Sigma^-1 r
    covariance: Floats  # (B, q, q) Z_l' Sigma^-1 Z_l
    rows: slice


@dataclass(frozen=True)
class ChosenScores:
    """The same for chosen levels and terms."""

    scores: Floats  # (m, w)
    covariance: Floats  # (m, w, w)


def data_of(design: Design, rows: slice) -> Floats:
    """M = [X y] on these rows."""
    data = np.empty((rows.stop - rows.start, design.x.shape[1] + 1))
    if design.x.shape[1] < _FEW_COLUMNS:
        for place, column in enumerate(design.x[rows].T):
            data[:, place] = column
    else:
        data[:, :-1] = design.x[rows]
    data[:, -1] = design.y[rows]
    return data


def precision_in(gram: Floats) -> Floats:
    """X' Sigma^-1 X out of M' Sigma^-1 M, kept invertible where a column has lost all its rows."""
    precision = gram[:-1, :-1].copy()
    diagonal = precision.reshape(-1)[:: len(precision) + 1]
    sizes = np.abs(diagonal)
    diagonal += 1e-13 * (sizes + sizes.min()) + 1e-30
    return precision


class _Solver:
    """One batch with its rows kept. It holds what does not change with gamma."""

    def __init__(self, design: Design, batch: Batch, keep: Bools | None, weighting: Weighting | None) -> None:
        if weighting is not None:
            batch = weighting.applied_to(batch)
        self.design = design
        self.batch = batch
        self.keep = None if keep is None or keep[batch.rows].all() else keep[batch.rows]
        self._fixed_start = None if batch.residual.n_params else self._start(np.zeros(0))

    def _start(self, params: Floats) -> tuple[ResidualFactor, Projection | None, CrossProducts | None]:
        residual = ResidualFactor(self.batch, self.keep, params)
        projection = Projection(residual, self.batch.layers[0]) if self.batch.layers else None
        return residual, projection, CrossProducts(projection) if projection and self.batch.crossed else None

    def at(self, gamma: Floats) -> SigmaFactor:
        residual, projection, products = self._fixed_start or self._start(
            gamma[len(gamma) - self.batch.residual.n_params :]
        )
        if self.batch.graph is not None:
            return SparseFactor(residual, gamma, self.at)
        if projection is None:
            return residual
        layer = Layer(projection, gamma)
        for layout in self.batch.layers[1:]:
            layer = Layer(Projection(layer, layout), gamma)
        return layer if products is None else Crossing(layer, products, gamma, self.at)

    def _data(self) -> Floats:
        data = data_of(self.design, self.batch.rows)
        if self.keep is not None:
            data[np.flatnonzero(~self.keep)] = 0
        return data

    _kept_data = cached_property(_data)
    _totals: LevelTotals | None = None

    def forms(self, factor: SigmaFactor) -> Forms:
        if self._fixed_start is None or len(self.batch.layers) > 1 or not isinstance(factor, Layer):
            return RowForms(factor, self._kept_data)
        self._totals = self._totals or LevelTotals(factor.projection, self._data())
        return LevelForms(factor, self._totals)


class Gaussian:
    """A design, the rows of it that are kept (all, by default), and any weights on its cells and levels."""

    def __init__(self, design: Design, keep: Bools | None = None, weighting: Weighting | None = None) -> None:
        self.weighting = weighting
        self.design = design
        self.keep = np.ones(len(design.y), dtype=bool) if keep is None else keep
        self.count = int(np.count_nonzero(self.keep))
        batches = batches_of_groups(design)
        self.position = batches[0].position
        self._solvers = each(lambda batch: _Solver(design, batch, keep, weighting), batches)

    def at(self, gamma: Floats) -> Sigma:
        return Sigma(self, gamma, each(lambda solver: solver.at(gamma), self._solvers))


class Sigma:
    """Sigma(1, gamma). Sigma^-1 is its inverse on the rows kept, V_j its derivative in gamma_j, and M = [X y]."""

    def __init__(self, gaussian: Gaussian, gamma: Floats, factors: list[SigmaFactor]) -> None:
        self.gaussian = gaussian
        self.gamma = gamma
        self.factors = factors
        self.keep = gaussian.keep
        self.batch_rows = [factor.batch.rows for factor in factors]
        self.has_quick_information = factors[0].has_quick_information
        self._position = gaussian.position

    @cached_property
    def logdet(self) -> float:
        return sum(each(lambda factor: factor.logdet, self.factors))

    def _stacked(self, work: Callable[[SigmaFactor], Floats]) -> Floats:
        parts = each(work, self.factors)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _by_row(self, work: Callable[[SigmaFactor], Floats]) -> Floats:
        """The same for results with a line for each row, which are written in place so as not to be held twice."""
        return stacked(lambda factor: (work(factor),), self.factors, self.batch_rows)[0]

    def batches(self) -> list[tuple[slice, SigmaFactor]]:
        """Each batch's rows and its factor, for sums over large data."""
        return [(factor.batch.rows, factor) for factor in self.factors]

    def _on_columns(self, method: str, columns: Floats) -> Floats:
        flat = columns.reshape(len(columns), -1)
        return self._by_row(lambda factor: getattr(factor, method)(flat[factor.batch.rows]))

    def innovations(self, columns: Floats) -> Floats:
        """Sigma^-1 times (N, ...) on the rows kept; on the others, the error of predicting them from those."""
        return self._on_columns("solve", columns).reshape(columns.shape)

    def solve(self, columns: Floats) -> Floats:
        """Sigma^-1 times (N, ...), zero on the rows not kept."""
        flat = columns.reshape(len(columns), -1)
        return self._by_row(lambda factor: factor.masked(factor.solve(flat[factor.batch.rows]))).reshape(columns.shape)

    def multiply(self, columns: Floats) -> Floats:
        """Sigma times (N, ...), on all rows."""
        return self._on_columns("multiply", columns).reshape(columns.shape)

    def derivative_products(self, columns: Floats) -> Floats:
        """(N, J, ...) each V_j times (N, ...), on all rows."""
        flat = columns.reshape(len(columns), -1)
        moved = self._by_row(lambda factor: factor.derivative_products(flat[factor.batch.rows])[:, self._position])
        return moved.reshape(len(columns), len(self.gamma), *columns.shape[1:])

    @cached_property
    def diagonal(self) -> Floats:
        """(N,) of Sigma^-1 on a row kept; on any other, its variance given the rows kept."""
        return self._by_row(lambda factor: factor.diagonal)

    @property
    def residual_diagonal(self) -> Floats:
        """(N,) the same for the residuals' covariance R alone."""
        return self._by_row(lambda factor: factor.residuals.diagonal)

    @property
    def residual_shares(self) -> Floats:
        """(N,) the diagonal of R Sigma^-1; zero on the rows not kept."""
        return self._by_row(lambda factor: factor.residual_shares)

    @property
    def residual_traces(self) -> Floats:
        """(N, m) each row's part of trace(R^-1 dR), for the m parameters of R."""
        return self._by_row(lambda factor: factor.residuals.row_traces)

    def residual_innovations(self, columns: Floats) -> Floats:
        """The `innovations` of (N, m) under R alone."""
        return self._by_row(lambda factor: factor.residuals.solve(columns[factor.batch.rows]))

    def conditional(self, residuals: Floats) -> Conditional:
        # A new row at the time of a row kept in its series has no variance left.
        diagonal = np.maximum(self.diagonal, 1e-300)
        variance = np.where(self.keep, 1 / diagonal, diagonal)
        return Conditional(self.innovations(residuals) / np.sqrt(diagonal), variance)

    @cached_property
    def log_precisions(self) -> Floats:
        """(N,) minus the log of each cell's variance given the rest; for crossed factors, very nearly."""
        return self._by_row(lambda factor: np.log(factor.smooth_diagonal))

    def log_precision_slopes(self) -> Floats:
        """(N, J) the derivatives of those, on the rows kept."""
        return self._by_row(
            lambda factor: (factor.diagonal_slopes / factor.smooth_diagonal[:, None])[:, self._position]
        )

    def log_precision_gradient(self) -> Floats:
        """(J,) the sum of those over the rows kept."""

        def work(factor: SigmaFactor) -> Floats:
            return factor.diagonal_gradient(factor.masked(1 / factor.smooth_diagonal))

        return self._summed(work, self.factors)[self._position]

    def _summed(self, work: Callable[[T], Floats], items: list[T]) -> Floats:
        first, *others = each(work, items)
        return sum(others, first)

    @cached_property
    def traces(self) -> Floats:
        """(J,) trace(Sigma^-1 V_j), the gradient of log |Sigma|."""
        return self._summed(lambda factor: factor.traces, self.factors)[self._position]

    def group_traces(self) -> Floats:
        """(n, J) each group's part of those."""
        return self._stacked(lambda factor: factor.group_traces())[:, self._position]

    @cached_property
    def information(self) -> Floats:
        """(J, J) trace(Sigma^-1 V_j Sigma^-1 V_l)."""
        return self._summed(lambda factor: factor.information, self.factors)[self._position][:, self._position]

    @cached_property
    def _forms(self) -> list[Forms]:
        return each(lambda pair: pair[0].forms(pair[1]), zip(self.gaussian._solvers, self.factors, strict=True))

    @cached_property
    def gram(self) -> Floats:
        """(k + 1, k + 1) M' Sigma^-1 M."""
        first, *others = (forms.gram for forms in self._forms)
        total = sum(others, first)
        return (total + total.T) / 2

    @cached_property
    def precision(self) -> Floats:
        """X' Sigma^-1 X, with any penalty."""
        return precision_in(self.gram) + self.gaussian.design.prior_precision

    @cached_property
    def beta_covariance(self) -> Floats:
        """The inverse of that."""
        return inverse_of(self.precision)

    @cached_property
    def precision_changes(self) -> Floats:
        """(J, k, k) (X' Sigma^-1 X)^-1 X' Sigma^-1 V_j Sigma^-1 X."""
        return self.beta_covariance @ self.gram_slopes[:, :-1, :-1]

    @cached_property
    def restricted_traces(self) -> Floats:
        """(J,) trace(P V_j), where P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1."""
        return self.traces - self.precision_changes.trace(axis1=1, axis2=2)

    @cached_property
    def restricted_information(self) -> Floats:
        """(J, J) trace(P V_j P V_l)."""
        root = np.zeros((len(self.gram), len(self.precision)))
        root[:-1] = semidefinite_root(self.beta_covariance)
        return self.information - 2 * self.gram_bends(root) + self._paired_changes

    @property
    def rough_restricted_information(self) -> Floats:
        """The same if each V_j Sigma^-1 X lies in the span of X, as in a balanced design. It is much quicker."""
        return self.information - self._paired_changes

    @property
    def _paired_changes(self) -> Floats:
        """(J, J) the traces of the products of two `precision_changes`."""
        changes = self.precision_changes
        shape = (len(changes), self.precision.size)
        return changes.reshape(shape) @ transposed(changes).reshape(shape).T

    @cached_property
    def gram_slopes(self) -> Floats:
        """(J, k + 1, k + 1) M' Sigma^-1 V_j Sigma^-1 M, which is minus the derivative of the gram."""
        return self._summed(lambda forms: forms.slopes(), self._forms)[self._position]

    def gram_bends(self, combinations: Floats) -> Floats:
        """(J, J) the sum over the columns c of (k + 1, n) of c' M' Sigma^-1 V_j Sigma^-1 V_l Sigma^-1 M c."""
        total = self._summed(lambda forms: forms.bends(combinations), self._forms)[self._position][:, self._position]
        return (total + total.T) / 2

    def effects(self, residuals: Floats) -> Floats:
        """(N, S) the predicted effects G Z' Sigma^-1 r that each row touches, term by term."""

        def work(factor: SigmaFactor) -> Floats:
            batch_residuals = residuals[factor.batch.rows]
            found = factor.effects(batch_residuals)
            return np.hstack([np.zeros((len(batch_residuals), 0)), *(found[index] for index in sorted(found))])

        return self._by_row(work)

    def random_part(self, residuals: Floats) -> Floats:
        """(N,) Z times those effects."""
        return self._by_row(lambda factor: factor.random_part(residuals[factor.batch.rows]))

    @cached_property
    def effect_variances(self) -> Floats:
        """(N,) the variance of that given the rows, where the residuals do not correlate."""
        return self._by_row(lambda factor: np.broadcast_to(factor.effect_variances, len(factor.batch.group)))

    @property
    def effects_logdet(self) -> float:
        """log |I + Z' R^-1 Z G|."""
        return sum(factor.effects_logdet for factor in self.factors)

    def level_scores(self, residuals: Floats) -> list[list[LevelScores]]:
        """For each layer and crossed factor, innermost first, its scores in each batch."""

        def work(factor: SigmaFactor) -> list[LevelScores]:
            rows = factor.batch.rows
            solved = factor.masked(factor.solve(residuals[rows, None]))[:, 0]
            return [
                LevelScores(layout.z.codes, layout.z.cross(solved), k, rows) for layout, k in factor.level_information()
            ]

        return [list(batches) for batches in zip(*each(work, self.factors), strict=True)]

    def effects_at(self, residuals: Floats, terms: list[int], rows: Ints) -> ChosenScores:
        """For the levels that hold these increasing rows, and the effects of these terms, which share their levels."""
        parts = []
        for factor in self.factors:
            span = factor.batch.rows
            inside = rows[slice(*np.searchsorted(rows, [span.start, span.stop]))] - span.start
            layout, k = next(pair for pair in factor.level_information() if terms[0] in pair[0].terms)
            slots = layout.slots_of(terms, inside)
            levels = layout.z.codes[inside, None]
            scores = layout.z.cross(factor.masked(factor.solve(residuals[span, None]))[:, 0])
            parts.append((scores[levels, slots], k[levels[..., None], slots[:, :, None], slots[:, None, :]]))
        return ChosenScores(*map(np.concatenate, zip(*parts, strict=True)))

    def posteriors(self, term: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """For each level of the layer that holds this term: its rows, the (rows, S) places of the effects that they
        touch in that layer's terms, and the covariance of the level's effects given the rows kept, G - G K G."""
        for factor in self.factors:
            layout, k = next(pair for pair in factor.level_information() if term in pair[0].terms)
            g = layout.covariance(self.gamma)
            rows = stable_order(layout.z.codes)
            covariances = factor.h if isinstance(factor, Layer) and layout is factor.layout else g - g @ k @ g
            slots = layout.slots_of(layout.terms, slice(None))
            members = np.cumsum(np.bincount(layout.z.codes))[:-1]
            for level_rows, covariance in zip(np.split(rows, members), covariances, strict=True):
                yield level_rows + factor.batch.rows.start, slots[level_rows], covariance

    def is_positive_definite(self) -> bool:
        return all(factor.is_positive_definite() for factor in self.factors)
