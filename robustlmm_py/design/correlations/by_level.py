"""One structure, with parameters of its own for each level of a factor that is constant within series."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Bools, Floats, Ints, block_diagonal
from ..._caching import cached_property
from .base import Correlation, Inverse, Kind
from .unstructured import Unstructured

# What is true of the structure, whatever the level.
_TRAITS = ("name", "needs", "simpler", "is_linear", "is_local", "on_boundary")


@dataclass(frozen=True)
class ByLevel(Correlation):
    """The parameters are those of each level in turn."""

    levels: Ints  # (N,)
    labels: tuple[str, ...]  # such as "arm[placebo]"
    shared: Correlation  # on all rows
    sizes_apart: bool = False  # an unstructured covariance starts with 1 in every level, and the scale gives its size

    def __post_init__(self) -> None:
        vars(self).update({trait: getattr(self.shared, trait) for trait in _TRAITS})

    @classmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        raise NotImplementedError("It is made from another structure, by `of`.")

    @classmethod
    def of(cls, shared: Correlation, levels: Ints, labels: Sequence[str]) -> ByLevel:
        return cls(shared.series, shared.times, levels, tuple(labels), shared)

    @cached_property
    def parts(self) -> list[Correlation]:
        """Each level's structure. Only the first level's first variance is eta."""
        later = self.shared
        if isinstance(later, Unstructured) and not self.sizes_apart:
            later = replace(later, first_is_free=True)
        return [self.shared] + [later] * (len(self.labels) - 1)

    @cached_property
    def spans(self) -> list[slice]:
        edges = np.cumsum([0, *(len(part.start) for part in self.parts)]).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    def _each(self, params: Floats) -> Iterator[tuple[Correlation, Floats]]:
        return zip(self.parts, (params[span] for span in self.spans), strict=True)

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        parts = zip(self.labels, self.parts, strict=True)
        return tuple(f"{label}: {name}" for label, part in parts for name in part.names(occasions))

    @cached_property
    def start(self) -> Floats:  # type: ignore[override]
        return np.concatenate([part.start for part in self.parts])

    @property
    def other_starts(self) -> list[Floats]:
        return [np.tile(start, len(self.parts)) for start in self.shared.other_starts]

    @property
    def generic(self) -> Floats:
        return np.concatenate([part.generic for part in self.parts])

    @property
    def lower(self) -> Floats:
        return np.concatenate([part.lower for part in self.parts])

    @property
    def least_metric(self) -> Floats:
        return np.concatenate([part.least_metric for part in self.parts])

    @property
    def optional(self) -> Bools:
        return np.concatenate([part.optional for part in self.parts])

    @property
    def kinds(self) -> list[Kind]:
        return [kind for part in self.parts for kind in part.kinds]

    def admits(self, params: Floats) -> bool:
        return all(part.admits(values) for part, values in self._each(params))

    def project(self, params: Floats, margin: float) -> Floats:
        return np.concatenate([part.project(values, margin) for part, values in self._each(params)])

    def is_degenerate(self, params: Floats) -> bool:
        return any(part.is_degenerate(values) for part, values in self._each(params))

    def coordinates(self, params: Floats) -> tuple[Floats, Floats] | None:
        jacobian = np.zeros((len(params),) * 2)
        second = np.zeros((len(params),) * 3)
        for span, (part, values) in zip(self.spans, self._each(params), strict=True):
            if (found := part.coordinates(values)) is None:
                return None
            jacobian[span, span], second[span, span, span] = found
        return jacobian, second

    def reported(self, params: Floats) -> tuple[Floats, Floats]:
        values, slopes = np.hstack([part.reported(values) for part, values in self._each(params)])
        return values, slopes

    def from_reported(self, values: Floats) -> Floats:
        return np.concatenate([part.from_reported(reported) for part, reported in self._each(values)])

    def tested(self, params: Floats) -> tuple[Floats, Floats]:
        values, slopes = np.hstack([part.tested(values) for part, values in self._each(params)])
        return values, slopes

    def from_tested(self, values: Floats) -> Floats:
        return np.concatenate([part.from_tested(tested) for part, tested in self._each(values)])

    def _pairs(self, a: Ints) -> Iterator[tuple[Correlation, slice, Ints]]:
        """Each level's structure and parameters, and which of these pairs of rows are in it."""
        levels = self.levels[a]
        for level, (part, span) in enumerate(zip(self.parts, self.spans, strict=True)):
            yield part, span, np.flatnonzero(levels == level)

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        out = np.empty(len(a))
        for part, span, pairs in self._pairs(a):
            out[pairs] = part.entries(a[pairs], b[pairs], params[span])
        return out

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        out = np.zeros((len(params), len(a)))
        for part, span, pairs in self._pairs(a):
            out[span, pairs] = part.derivatives(a[pairs], b[pairs], params[span])
        return out

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        parts = self._pairs(a)
        return block_diagonal(*(part.curvature(a[i], b[i], params[span], weight[i]) for part, span, i in parts))

    def neighbours(self, series: Ints) -> tuple[Ints, Ints]:
        return self.shared.neighbours(series)

    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        pieces = []
        for part, span, rows in self._pairs(np.arange(len(series))):
            if rows.size:
                numbered = np.unique(series[rows], return_inverse=True)[1]
                pieces.append((rows, span, part.take(rows).inverse(numbered, keep[rows], params[span])))
        return _SideBySide(pieces, len(series), len(params))

    def take(self, rows: Ints | slice) -> Correlation:
        shared = self.shared.take(rows)
        return replace(self, series=shared.series, times=shared.times, levels=self.levels[rows], shared=shared)

    def on_other_rows(self, series: Ints, times: Floats | None, levels: Ints | None = None) -> Correlation:
        levels = np.zeros(len(series), dtype=np.int64) if levels is None else levels
        return self.of(self.shared.on_other_rows(series, times), levels, self.labels)

    def followed_by(self, other: Correlation) -> Correlation:
        assert isinstance(other, ByLevel)
        return self.of(self.shared.followed_by(other.shared), np.concatenate([self.levels, other.levels]), self.labels)


class _SideBySide(Inverse):
    """From each level's rows, the places of its parameters, and its own inverse."""

    def __init__(self, pieces: list[tuple[Ints, slice, Inverse]], n_rows: int, n_params: int) -> None:
        self._pieces = pieces
        self._shape = (n_params, n_rows)
        self.logdet = sum(inverse.logdet for _, _, inverse in pieces)
        self.diagonal = self._by_row(np.empty(n_rows), lambda inverse, _: inverse.diagonal)

    def _by_row(self, columns: Floats, work: Callable[[Inverse, Floats], Floats]) -> Floats:
        out = np.empty(columns.shape)
        for rows, _, inverse in self._pieces:
            out[rows] = work(inverse, columns[rows])
        return out

    def _by_param(self, after: tuple[int, ...], work: Callable[[Inverse, Ints], Floats]) -> Floats:
        out = np.zeros((*self._shape, *after))
        for rows, span, inverse in self._pieces:
            out[span, rows] = work(inverse, rows)
        return out

    def solve(self, columns: Floats) -> Floats:
        return self._by_row(columns, lambda inverse, part: inverse.solve(part))

    def multiply(self, columns: Floats) -> Floats:
        return self._by_row(columns, lambda inverse, part: inverse.multiply(part))

    def entrywise_product(self, columns: Floats) -> Floats:
        return self._by_row(columns, lambda inverse, part: inverse.entrywise_product(part))

    def correlate(self, noise: Floats) -> Floats:
        return self._by_row(noise, lambda inverse, part: inverse.correlate(part))

    def derivative_products(self, columns: Floats) -> Floats:
        return self._by_param(columns.shape[1:], lambda inverse, rows: inverse.derivative_products(columns[rows]))

    def derivative_grams(self, columns: Floats) -> Floats:
        out = np.zeros((self._shape[0], columns.shape[1], columns.shape[1]))
        for rows, span, inverse in self._pieces:
            out[span] = inverse.derivative_grams(columns[rows])
        return out

    def row_traces(self) -> Floats:
        return self._by_param((), lambda inverse, _: inverse.row_traces())

    def diagonal_slopes(self) -> Floats:
        return self._by_param((), lambda inverse, _: inverse.diagonal_slopes())

    def information(self) -> Floats:
        out = np.zeros((self._shape[0],) * 2)
        for _, span, inverse in self._pieces:
            out[span, span] = inverse.information()
        return out
