"""Terms whose levels are correlated: relatives, and latent processes in time or space.

Each row touches one node. The nodes' effects have the covariance gamma K, and only the sparse Q = K^-1 is ever formed.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from .._arrays import Floats, Ints, pair_codes
from .._caching import cached_property
from .._typing import Foreign
from ..exceptions import NotAvailableError
from .elimination import Elimination, Factorisation
from .limits import check_latent_fields
from .terms import Pooled, Rescaling, Term

# Beyond this either way, a kernel's parameter leaves no correlation, or nothing else.
FARTHEST = 12.0

# No correlation comes nearer to 1. The precision would be so large that a mode is lost in the rounding of its solves.
_APART = 1e-6


class Links:
    """Q by its entries on and below the diagonal. `entries` gives those, and their slopes, at a parameter."""

    def __init__(
        self, count: int, rows: Ints, columns: Ints, entries: Callable[[float], tuple[Floats, Floats]]
    ) -> None:
        self.count = count
        self.rows = rows
        self.columns = columns
        self._entries = entries
        self._last: Precision | None = None

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.count, self.rows, self.columns)

    @cached_property
    def places(self) -> Ints:
        return self.elimination.places(self.rows, self.columns)

    def at(self, parameter: float) -> Precision:
        last = self._last
        if last is None or last.parameter != parameter:
            last = self._last = Precision(self, parameter, *self._entries(np.clip(parameter, -FARTHEST, FARTHEST)))
        return last


class Precision:
    """Q at one value of the kernel's parameter."""

    def __init__(self, links: Links, parameter: float, values: Floats, slopes: Floats) -> None:
        self.links = links
        self.parameter = parameter
        self.values = values
        self.slopes = slopes * (abs(parameter) < FARTHEST)
        self.factor = Factorisation(links.elimination, np.bincount(links.places, values, links.elimination.size))

    @cached_property
    def slope_matrix(self) -> Foreign:
        links = self.links
        halves = self.slopes / (1 + (links.rows == links.columns))
        lower = sparse.csr_matrix((halves, (links.rows, links.columns)), (links.count, links.count))
        return lower + lower.T

    def slope_traces(self, other: Floats) -> Floats:
        """Each entry's part of trace((other - K) dQ), for a symmetric matrix that is given at the same entries."""
        links = self.links
        return (other - self.factor.inverse[links.places]) * self.slopes * (2 - (links.rows == links.columns))


@dataclass(frozen=True)
class Linked(Pooled):
    """An intercept. Its levels are not exchangeable, so they are never strays."""

    is_linked: ClassVar[bool] = True
    has_parameter: ClassVar[bool] = False

    @abstractmethod
    def graph(self, group: Ints) -> tuple[Ints, Links]:
        """Each row's node, and the nodes' links."""

    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        return Rescaling(np.eye(1), np.eye(1))


@dataclass(frozen=True)
class Relations:
    """Q for individuals or species, with any inner nodes of a tree after them."""

    kind: str  # "matrix", "pedigree" or "tree"
    labels: pd.Index
    variances: Floats  # the diagonal of K, by label
    rows: Ints
    columns: Ints
    values: Floats

    @cached_property
    def links(self) -> Links:
        return Links(int(self.rows.max()) + 1, self.rows, self.columns, partial(_constant, self.values))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "links"}


def _constant(values: Floats, parameter: float) -> tuple[Floats, Floats]:
    return values, np.zeros(1)


@dataclass(frozen=True)
class Related(Linked):
    nodes: Ints  # (N,) places among the labels of the relations
    relations: Relations

    def graph(self, group: Ints) -> tuple[Ints, Links]:
        return self.nodes, self.relations.links

    def entries(self, a: Ints, b: Ints) -> Floats:
        loadings = self.columns[a, 0] * self.columns[b, 0]
        if np.array_equal(a, b):
            return loadings * self.relations.variances[self.nodes[a]][None]
        distinct, places = np.unique(self.nodes[b], return_inverse=True)
        links = self.relations.links
        units = np.equal.outer(np.arange(links.count), distinct)
        return loadings * links.at(0.0).factor.solve(units)[self.nodes[a], places][None]

    def rescaling(self, names: Sequence[str] | None) -> Rescaling:
        unit = float(np.mean(self.relations.variances[self.nodes]))
        return Rescaling(np.eye(1) / np.sqrt(unit), np.eye(1) / unit)

    def take(self, rows: Ints | slice) -> Term:
        return replace(super().take(rows), nodes=self.nodes[rows])  # type: ignore[call-arg]

    def followed_by(self, other: Term) -> Term:
        assert isinstance(other, Related)
        return replace(super().followed_by(other), nodes=np.append(self.nodes, other.nodes))  # type: ignore[call-arg]


@dataclass(frozen=True)
class Latent(Linked):
    """A process within each level, with the correlation exp(-d / (step e^theta)) at the distance d.

    If it `is_signed`, the times are whole numbers, and the correlation is tanh(theta)^d.
    """

    points: Floats  # (N, dimensions)
    kind: str  # "ar1" or "exponential"
    step: float  # the usual distance to the nearest neighbour
    is_signed: bool

    has_parameter = True

    def entries(self, a: Ints, b: Ints) -> Floats:
        if not np.array_equal(a, b):
            raise NotAvailableError(f"The matrix of a latent {self.kind} term depends on its estimated correlation.")
        return np.ones((1, len(a)))

    def reported(self, parameter: float) -> tuple[float, float]:
        """The correlation across one unit of time, or the range; and its slope."""
        if self.is_signed:
            return float(np.tanh(parameter)), float(np.cosh(parameter) ** -2)
        reach = self.step * np.exp(parameter)
        return (np.exp(-1 / reach), np.exp(-1 / reach) / reach) if self.kind == "ar1" else (reach, reach)

    @property
    def reported_kind(self) -> str:
        return "correlation" if self.is_signed else "share" if self.kind == "ar1" else "positive"

    def _correlations(self, distances: Floats, parameter: float) -> tuple[Floats, Floats]:
        if self.is_signed:
            across = np.tanh(parameter)
            return across**distances, distances * across ** np.maximum(distances - 1, 0) * (1 - across**2)
        falls = distances / (self.step * np.exp(parameter))
        correlations = np.exp(-np.minimum(falls, 100))
        return correlations, correlations * falls

    def nodes_in(self, group: Ints) -> tuple[Ints, Floats]:
        """Each row's node, and each node's series and point."""
        keys = np.column_stack([pair_codes(group, self.levels), self.points])
        distinct, nodes = np.unique(keys, axis=0, return_inverse=True)
        return nodes.ravel(), distinct

    def graph(self, group: Ints) -> tuple[Ints, Links]:
        """On a line each node is linked to the one before it, and in space to all others of its field."""
        nodes, distinct = self.nodes_in(group)
        series = distinct[:, 0].astype(np.intp)
        points = distinct[:, 1:]
        count = len(series)
        if points.shape[1] == 1:
            later = np.flatnonzero(np.diff(series) == 0) + 1
            entries = partial(self._of_chains, count, later, points[later, 0] - points[later - 1, 0])
            return nodes, Links(count, np.r_[:count, later], np.r_[:count, later - 1], entries)
        sizes = np.bincount(series)
        check_latent_fields(sizes)
        starts = np.cumsum(sizes) - sizes
        rows, columns = np.hstack(
            [np.add(np.tril_indices(size), start) for start, size in zip(starts, sizes, strict=True)]
        )
        distances = [cdist(field, field) for field in np.split(points, starts[1:])]
        return nodes, Links(count, rows, columns, partial(self._of_fields, distances))

    def _of_chains(self, count: int, later: Ints, gaps: Floats, parameter: float) -> tuple[Floats, Floats]:
        """A link of correlation r adds r^2 / (1 - r^2) to both its nodes, and has the entry -r / (1 - r^2)."""
        r, slopes = self._correlations(gaps, parameter)
        slopes = slopes * (np.abs(r) < 1 - _APART)
        r = np.clip(r, _APART - 1, 1 - _APART)
        rest = 1 - r * r
        ends = np.append(later, later - 1)
        diagonal = 1 + np.bincount(ends, np.tile(r * r / rest, 2), count)
        of_diagonal = np.bincount(ends, np.tile(2 * r * slopes / rest**2, 2), count)
        return np.append(diagonal, -r / rest), np.append(of_diagonal, -(1 + r * r) * slopes / rest**2)

    def _of_fields(self, distances: list[Floats], parameter: float) -> tuple[Floats, Floats]:
        """Q = K^-1, and dQ = -Q dK Q."""
        parts = []
        for between in distances:
            kernel, slopes = self._correlations(between, parameter)
            inverse = np.linalg.inv(kernel + _APART * np.eye(len(kernel)))
            lower = np.tril_indices(len(kernel))
            parts.append((inverse[lower], -(inverse @ slopes @ inverse)[lower]))
        values, of_values = map(np.concatenate, zip(*parts, strict=True))
        return values, of_values

    def take(self, rows: Ints | slice) -> Term:
        return replace(super().take(rows), points=self.points[rows])  # type: ignore[call-arg]

    def followed_by(self, other: Term) -> Term:
        assert isinstance(other, Latent)
        return replace(super().followed_by(other), points=np.vstack([self.points, other.points]))  # type: ignore[call-arg]
