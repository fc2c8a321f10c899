"""Sums within strata over units (couples or groups), taken a cache-sized chunk at a time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints


@dataclass(frozen=True)
class Chunk:
    """Adjacent units, sorted by stratum."""

    units: slice
    strata: Ints
    starts: Ints  # first unit of each stratum, counted from the start of the chunk
    counts: Ints

    def spread(self, per_stratum: Floats) -> Floats:
        """(..., H) to one value per unit, or to a single value that broadcasts."""
        values = per_stratum[..., self.strata]
        return values if len(self.counts) == 1 else values.repeat(self.counts, axis=-1)

    def add(self, totals: Floats, per_unit: Floats) -> None:
        """Add (..., units) into (..., H)."""
        totals[..., self.strata] += np.add.reduceat(per_unit, self.starts, axis=-1)

    def add_weighted(self, totals: Floats, per_unit: Floats, weight: Floats) -> None:
        """Add (P, units) times (units,) into (P, H)."""
        if len(self.counts) > 4:
            return self.add(totals, per_unit * weight)
        for h, start, count in zip(self.strata, self.starts, self.counts, strict=True):
            totals[:, h] += per_unit[:, start : start + count] @ weight[start : start + count]


@dataclass(frozen=True)
class Strata:
    count: int
    chunks: tuple[Chunk, ...]

    @classmethod
    def of(cls, stratum: Ints, pieces: Iterable[slice]) -> Strata:
        """From each unit's stratum, which must be sorted within each piece."""
        chunks = []
        for piece in pieces:
            own = stratum[piece]
            edges = np.flatnonzero(np.concatenate([[True], own[1:] != own[:-1], [True]]))
            chunks.append(Chunk(piece, own[edges[:-1]], edges[:-1], np.diff(edges)))
        return cls(int(stratum.max()) + 1, tuple(chunks))

    @classmethod
    def single(cls, *pieces: slice) -> Strata:
        zero = np.zeros(1, dtype=np.intp)
        return cls(1, tuple(Chunk(piece, zero, zero, zero + piece.stop - piece.start) for piece in pieces))

    def pooled(self) -> Strata:
        """The same chunks as one stratum."""
        return Strata.single(*(chunk.units for chunk in self.chunks))

    def total(self, per_unit: Floats) -> Floats:
        totals = np.zeros(self.count)
        for chunk in self.chunks:
            chunk.add(totals, per_unit[chunk.units])
        return totals

    def shares(self, weight: Floats) -> Floats:
        """Weights that sum to 1 in each stratum."""
        totals, out = self.total(weight), np.empty(len(weight))
        for chunk in self.chunks:
            out[chunk.units] = weight[chunk.units] / chunk.spread(totals)
        return out

    def is_constant(self, positive: Floats) -> bool:
        """Whether the values agree within each stratum, up to rounding."""
        example = np.empty(self.count)
        for chunk in self.chunks:
            example[chunk.strata] = positive[chunk.units][chunk.starts]
        return all(np.abs(positive[c.units] / c.spread(example) - 1).max() < 1e-10 for c in self.chunks)
