"""The covariance Sigma = eta (R + sum_j gamma_j V_j) within a group, kept as a few numbers per row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._caching import cached_property
from .residual import Residual
from .terms import Term


@dataclass(frozen=True)
class Structure:
    """A list of random terms and one residual model.

    The J parameters `gamma` are each term's variance ratios in turn, and then the residual model's.
    """

    terms: tuple[Term, ...]
    residual: Residual
    occasions: Ints | None  # (N,)

    @property
    def n_rows(self) -> int:
        return len(self.residual.scale)

    @property
    def has_links(self) -> bool:
        return any(term.is_linked for term in self.terms)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where each term's ratios are in gamma."""
        edges = np.cumsum([0, *(term.n_params for term in self.terms)]).tolist()
        return tuple(map(slice, edges[:-1], edges[1:]))

    @cached_property
    def n_ratios(self) -> int:
        return self.spans[-1].stop if self.terms else 0

    @cached_property
    def n_params(self) -> int:
        return self.n_ratios + self.residual.n_params

    @property
    def correlation_span(self) -> slice:
        return slice(self.n_ratios, self.n_ratios + self.residual.n_correlation)

    @property
    def is_variance(self) -> Bools:
        """(J,) which parameters are variances over eta."""
        out = np.zeros(self.n_params, dtype=bool)
        for term, span in zip(self.terms, self.spans, strict=True):
            out[span] = term.is_variance
        if self.residual.correlation is not None:
            out[self.correlation_span] = self.residual.correlation.is_variance
        return out

    @cached_property
    def is_over_eta(self) -> Bools:
        """(J,) which parameters are variances or covariances over eta. Sigma is linear in those."""
        out = np.arange(self.n_params) < self.n_ratios
        correlation = self.residual.correlation
        out[self.correlation_span] = correlation is not None and correlation.is_linear
        out.flags.writeable = False
        return out

    def with_ratios(self, value: float) -> Floats:
        """The gamma with all variance ratios at this value, no covariances, and the residual model's start."""
        return np.append(value * self.is_variance[: self.n_ratios], self.residual.start)

    def params_of(self, terms: Sequence[int], gamma: Floats) -> Floats:
        """The part of gamma that belongs to these terms and to the residual model."""
        return np.concatenate([*(gamma[self.spans[index]] for index in terms), gamma[self.n_ratios :]])

    def places_of(self, terms: Sequence[int]) -> Bools:
        """(S,) which of the effects that a row touches belong to these terms."""
        return np.array([index in terms for index, term in enumerate(self.terms) for _ in range(term.width)], bool)

    def matrices(self, rows: Ints, gamma: Floats) -> tuple[Floats, Floats]:
        """Sigma(1, gamma) on rows of one group, and its (J, p, p) derivatives."""
        a, b = (rows[index] for index in all_pairs(len(rows)))
        shape = (len(rows), len(rows))
        return self.covariances(a, b, gamma).reshape(shape), self.derivatives(a, b, gamma).reshape(-1, *shape)

    def take(self, rows: Ints | slice) -> Structure:
        occasions = None if self.occasions is None else self.occasions[rows]
        return Structure(tuple(term.take(rows) for term in self.terms), self.residual.take(rows), occasions)

    def with_precisions(self, precisions: Floats) -> Structure:
        """Each row's residual variance divided by its precision."""
        return Structure(self.terms, self.residual.with_precisions(precisions), self.occasions)

    def followed_by(self, other: Structure) -> Structure:
        terms = tuple(mine.followed_by(theirs) for mine, theirs in zip(self.terms, other.terms, strict=True))
        return Structure(terms, self.residual.followed_by(other.residual), None)

    def loadings(self) -> Floats:
        """(N, S): what multiplies each of the effects that a row touches."""
        return np.hstack([np.zeros((self.n_rows, 0)), *(term.columns for term in self.terms)])

    def entries(self, a: Ints, b: Ints) -> Floats:
        """The terms' V_j[a, b] for rows of one group, as (n_ratios, len(a))."""
        if len(self.terms) == 1:
            return self.terms[0].entries(a, b)
        return np.vstack([np.zeros((0, len(a))), *(term.entries(a, b) for term in self.terms)])

    def covariances(self, a: Ints, b: Ints, gamma: Floats) -> Floats:
        """Sigma(1, gamma)[a, b] for rows of one group."""
        count = self.n_ratios
        return self.residual.entries(a, b, gamma[count:]) + gamma[:count] @ self.entries(a, b)

    def derivatives(self, a: Ints, b: Ints, gamma: Floats) -> Floats:
        """(J, len(a)) the derivatives of those in gamma."""
        if not self.residual.n_params:
            return self.entries(a, b)
        return np.vstack([self.entries(a, b), self.residual.derivatives(a, b, gamma[self.n_ratios :])])

    def row_variances(self, gamma: Floats) -> Floats:
        """The diagonal of Sigma(1, gamma), as (N,)."""
        rows = np.arange(self.n_rows)
        return self.covariances(rows, rows, gamma)


def all_pairs(count: int) -> tuple[Ints, Ints]:
    """Row and column of each entry of a count x count matrix, row by row."""
    rows, columns = np.divmod(np.arange(count * count), count)
    return rows, columns
