"""Sums within strata over units (couples or groups), taken a cache-sized chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, row_products
from .._threads import each

# Up to this many strata in a chunk, one matrix product for each beats a product of the whole and a sum.
_FEW_STRATA = 12


@dataclass(frozen=True)
class Chunk:
    """Adjacent units, sorted by stratum. They fall in h of the H strata."""

    number: int
    units: slice
    strata: Ints  # (h,)
    starts: Ints  # first unit of each stratum, counted from the start of the chunk
    counts: Ints

    def spread(self, per_stratum: Floats) -> Floats:
        """(..., H) to one value per unit, or to a single value that broadcasts."""
        values = per_stratum[..., self.strata]
        return values if len(self.counts) == 1 else values.repeat(self.counts, axis=-1)

    def sums(self, per_unit: Floats) -> Floats:
        """(..., units) summed to (..., h)."""
        return np.add.reduceat(per_unit, self.starts, axis=-1)

    def weighted_sums(self, per_unit: Floats, weights: Floats) -> Floats:
        """(P, units) times each of (W, units), summed to (W, P, h)."""
        if len(self.counts) > _FEW_STRATA:
            return np.stack([self.sums(per_unit * weight) for weight in weights])
        pieces = (slice(start, start + count) for start, count in zip(self.starts, self.counts, strict=True))
        return np.stack([row_products(weights[:, piece], per_unit[:, piece]) for piece in pieces], axis=-1)


@dataclass(frozen=True)
class Strata:
    count: int
    chunks: tuple[Chunk, ...]

    @classmethod
    def of(cls, stratum: Ints, pieces: Iterable[slice]) -> Strata:
        """From each unit's stratum, which must be sorted within each piece."""
        chunks = []
        for number, piece in enumerate(pieces):
            strata = stratum[piece]
            edges = np.flatnonzero(np.concatenate([[True], strata[1:] != strata[:-1], [True]]))
            chunks.append(Chunk(number, piece, strata[edges[:-1]], edges[:-1], np.diff(edges)))
        return cls(int(stratum.max()) + 1, tuple(chunks))

    @classmethod
    def single(cls, *pieces: slice) -> Strata:
        zero = np.zeros(1, dtype=np.intp)
        return cls(1, tuple(Chunk(i, p, zero, zero, zero + p.stop - p.start) for i, p in enumerate(pieces)))

    def pooled(self) -> Strata:
        """The same chunks as one stratum."""
        return Strata.single(*(chunk.units for chunk in self.chunks))

    def collect(self, sums: Iterable[Floats]) -> Floats:
        """Each chunk's (..., h) added up, always in the same order, to (..., H)."""
        if len(self.chunks) == 1 and len(self.chunks[0].strata) == self.count:
            return next(iter(sums))
        totals = None
        for chunk, part in zip(self.chunks, sums, strict=True):
            totals = np.zeros((*part.shape[:-1], self.count)) if totals is None else totals
            totals[..., chunk.strata] += part
        assert totals is not None
        return totals

    def total(self, per_unit: Callable[[Chunk], Floats]) -> Floats:
        """The sums by stratum of what the function gives for each chunk's units."""
        return self.collect(each(lambda chunk: chunk.sums(per_unit(chunk)), self.chunks))

    def filled(self, per_unit: Callable[[Chunk], Floats]) -> Floats:
        """(units,) what the function gives for each chunk, end to end."""
        out = np.empty(self.chunks[-1].units.stop)
        each(lambda chunk: out.__setitem__(chunk.units, per_unit(chunk)), self.chunks)
        return out

    def shares(self, weight: Floats) -> Floats:
        """Weights that sum to 1 in each stratum."""
        totals = self.total(lambda chunk: weight[chunk.units])
        if weight.strides == (0,) and totals.min() == totals.max():
            return np.broadcast_to(weight[0] / totals[0], weight.shape)
        return self.filled(lambda chunk: weight[chunk.units] / chunk.spread(totals))

    def is_constant(self, positive: Callable[[Chunk], Floats]) -> bool:
        """Whether the values agree within each stratum, up to rounding."""
        example = np.full(self.count, np.nan)
        for chunk in self.chunks:
            values = positive(chunk)
            earlier = example[chunk.strata]
            example[chunk.strata] = np.where(np.isnan(earlier), values[chunk.starts], earlier)
            if np.abs(values / chunk.spread(example) - 1).max() > 1e-10:
                return False
        return True
