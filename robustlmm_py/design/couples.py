"""Couples of rows with their weights, their 2 x 2 blocks, and the strata that share a scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, scramble, slices, stable_order
from .._threads import each
from ..exceptions import SizeLimitError
from .core import Design
from .correlations import ByLevel
from .groupings import groupings_of
from .limits import MAX_COUPLES
from .pairing import ROW, count_couples, joined, weighted_pairs
from .strata import Strata
from .structure import Structure

# The scale of a stratum that fewer levels reach would be too noisy, and too easily taken by outliers.
MIN_LEVELS_PER_STRATUM = 10
# Couples worked on at once: few enough for the processor's cache, enough for threads to pay.
_CHUNK = 49_152
# Couples are sorted by stratum only within stretches of this many rows, whose data then stay in the cache.
_STRETCH_ROWS = 40_000
# Beyond this many numbers the blocks' entries are computed again at each step.
_STORED_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Blocks:
    """The distinct 2 x 2 blocks in one chunk of couples. Arrays hold the entries [a, a], [a, b] and [b, b]."""

    first: Ints  # rows of one couple for each distinct block
    second: Ints
    index: Ints | None  # the block of each couple; None if each has its own, or if `runs` says it
    stored: Floats | None  # the terms' entries; None if keeping them would take too much memory
    runs: Ints | None = None  # the number of couples of each block, if a block's couples are adjacent

    @property
    def corners(self) -> tuple[tuple[Ints, Ints], ...]:
        return (self.first, self.first), (self.first, self.second), (self.second, self.second)

    def term_entries(self, structure: Structure) -> Floats:
        """(3, n_ratios, blocks) of the V_j."""
        if self.stored is not None:
            return self.stored
        entries = np.empty((3, structure.n_ratios, len(self.first)))
        for out, (a, b) in zip(entries, self.corners, strict=True):
            out[:] = structure.entries(a, b)
        return entries

    def covariances(self, structure: Structure, gamma: Floats, entries: Floats) -> Floats:
        """(3, blocks) of Sigma(1, gamma), given the `term_entries`."""
        count = structure.n_ratios
        out = gamma[:count] @ entries
        if structure.residual.is_plain:
            out[::2] += 1
        else:
            out += np.stack([structure.residual.entries(a, b, gamma[count:]) for a, b in self.corners])
        return out

    def derivatives(self, structure: Structure, gamma: Floats, entries: Floats) -> Floats:
        """(3, J, blocks) of Sigma's derivatives, given the `term_entries`."""
        if not structure.residual.n_params:
            return entries
        of_residuals = [structure.residual.derivatives(a, b, gamma[structure.n_ratios :]) for a, b in self.corners]
        return np.concatenate([entries, of_residuals], axis=1)

    def per_couple(self, values: Floats) -> Floats:
        """(..., blocks) to (..., couples), or to one value that broadcasts."""
        if values.shape[-1] == 1:
            return values
        if self.runs is not None:
            return values.repeat(self.runs, axis=-1)
        return values if self.index is None else values.take(self.index, axis=-1)

    def per_block(self, values: Floats) -> Floats:
        """(couples,) summed by block."""
        if self.runs is not None:
            return np.add.reduceat(values, self.runs.cumsum() - self.runs)
        return values if self.index is None else np.bincount(self.index, values, len(self.first))


@dataclass(frozen=True)
class Couples:
    """C couples, in chunks that are sorted by stratum."""

    first: Ints  # (C,) rows
    second: Ints
    weight: Floats  # (C,)
    strata: Strata
    blocks: tuple[Blocks, ...]  # one for each chunk


def couples_of(design: Design, max_partners: int | None, seed: int) -> Couples:
    return design.cached(("couples", max_partners, seed), lambda: _build(design, max_partners, seed))


def _build(design: Design, max_partners: int | None, seed: int) -> Couples:
    """Pair the rows, give each couple its stratum, sort, and cut into chunks."""
    count = count_couples(design, max_partners)
    structure = design.structure
    if count > MAX_COUPLES:
        raise SizeLimitError(f"This makes {count:,} couples; the limit is {MAX_COUPLES:,}. Lower max_partners.")
    hasher = _BlockHasher(structure)
    parts = []
    n_strata = 0
    for source, first, second, weight in weighted_pairs(design, max_partners, seed):
        keys = hasher.align(first, second)
        kinds = keys if not _by_occasions(design) else _occasion_pairs(design, first, second)
        stratum = _pool_rare(_number(kinds), source.grouping.codes.astype(ROW)[first]) + n_strata
        n_strata = int(stratum.max()) + 1
        parts.append((first, second, weight, keys, stratum))
    first, second, weight, keys, stratum = (joined(list(arrays)) for arrays in zip(*parts, strict=True))
    del parts, kinds
    stretch = first // _STRETCH_ROWS
    ends = np.cumsum(np.bincount(stretch))
    places = stretch.astype(np.min_scalar_type(len(ends) * n_strata)) * n_strata
    del stretch
    order = stable_order(places + stratum.astype(places.dtype))
    del places
    first = first[order]
    second = second[order]
    stratum = stratum[order]
    weight = weight if weight.strides == (0,) else weight[order]
    pieces = [piece for start, end in zip([0, *ends], ends, strict=False) for piece in _even_slices(start, end)]
    store = 3 * structure.n_ratios * count <= _STORED_ENTRIES
    blocks = each(lambda piece: _blocks(structure, first[piece], second[piece], keys[order[piece]], store), pieces)
    return Couples(first, second, weight, Strata.of(stratum, pieces), tuple(blocks))


def _even_slices(start: int, end: int) -> list[slice]:
    count = -(-(end - start) // _CHUNK)
    return slices(end, -(-(end - start) // count), start) if count else []


def _number(keys: Ints) -> Ints:
    """Codes for the distinct keys, in the order of first appearance."""
    # A small table stays in the cache, but growing it is slow.
    return pd.factorize(keys, size_hint=min(len(keys), 2**20) if _mostly_distinct(keys) else 1024)[0].astype(ROW)


def _mostly_distinct(keys: Ints) -> bool:
    """Whether a sample of a few thousand has hardly any ties."""
    sample = keys[:: len(keys) // 4000 + 1]
    return len(pd.unique(sample)) > 0.97 * len(sample)


class _BlockHasher:
    """Finds the couples whose 2 x 2 blocks are equal for every gamma, by hashing their entries."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        rows = np.arange(structure.n_rows)
        # Any point will do at which unequal rows have unequal residual entries.
        residual = structure.residual
        self._params = residual.start + 1e-3 * np.sqrt(np.arange(2, 2 + residual.n_params))
        if residual.correlation is not None:
            self._params[: residual.n_correlation] = residual.correlation.generic
        self._row_hashes = np.concatenate(each(lambda p: self._hash(rows[p], rows[p]), slices(len(rows), _CHUNK)))

    def _hash(self, a: Ints, b: Ints) -> Ints:
        """Of the entries [a, b], overlooking their last ten bits and the sign of zero."""
        entries = self._structure.entries(a, b)
        residual = self._structure.residual
        if not residual.is_plain:
            of_residuals = np.vstack([residual.entries(a, b, self._params), residual.derivatives(a, b, self._params)])
            entries = np.vstack([entries, of_residuals])
        keys = np.zeros(len(a), dtype=np.uint64)
        for row in ((entries + 0.0).view(np.uint64) + np.uint64(1 << 9)) >> np.uint64(10):
            keys = scramble(keys + row)
        return keys

    def align(self, first: Ints, second: Ints) -> Ints:
        """Swap rows in place so that equal blocks face the same way, and return each couple's hash."""
        keys = np.empty(len(first), dtype=np.uint64)

        def work(piece: slice) -> None:
            a = first[piece].astype(np.intp)
            b = second[piece].astype(np.intp)
            hash_a = self._row_hashes[a]
            hash_b = self._row_hashes[b]
            keys[piece] = scramble(np.minimum(hash_a, hash_b)) + np.maximum(hash_a, hash_b)
            keys[piece] += scramble(self._hash(a, b) + np.uint64(7))
            swap = hash_a > hash_b
            first[piece] = np.where(swap, b, a)
            second[piece] = np.where(swap, a, b)

        each(work, slices(len(first), _CHUNK))
        return keys


def _by_occasions(design: Design) -> bool:
    """Whether a stratum is a pair of occasions. In long series, and without groups, few couples would share one."""
    correlation = design.structure.residual.correlation
    serial = correlation is not None and correlation.is_local
    return design.structure.occasions is not None and design.has_independent_groups and not serial


def _occasion_pairs(design: Design, first: Ints, second: Ints) -> Ints:
    """A code for the couple's two occasions; where inner levels repeat the occasions, also for the levels it shares."""
    occasions = design.structure.occasions
    assert occasions is not None
    if isinstance(correlation := design.structure.residual.correlation, ByLevel):
        occasions = occasions + correlation.levels * (occasions.max() + 1)
    a = occasions[first]
    b = occasions[second]
    count = occasions.max() + 1
    keys = np.minimum(a, b) * count + np.maximum(a, b)
    if len(pd.unique(design.group * count + occasions)) < len(occasions):
        for inner in groupings_of(design)[1:]:
            keys = 2 * keys + (inner.codes[first] == inner.codes[second])
    return keys


def _pool_rare(stratum: Ints, level: Ints) -> Ints:
    """Merge the strata that too few levels reach into one; if too few reach that, it joins the largest stratum.

    A level's couples are adjacent.
    """
    counts = np.bincount(stratum)
    if counts.min() >= MIN_LEVELS_PER_STRATUM * np.bincount(level).max():
        return stratum
    sizeable = counts >= MIN_LEVELS_PER_STRATUM
    if not sizeable.any():
        return np.zeros_like(stratum)
    # Strata with too few couples cannot be reached by enough levels. They become stratum 0 at once.
    stratum = (np.cumsum(sizeable) * sizeable)[stratum]
    stands_alone = _levels_reaching(stratum, level) >= MIN_LEVELS_PER_STRATUM
    stands_alone[0] = False
    merged = np.where(stands_alone, np.cumsum(stands_alone) - 1, stands_alone.sum())
    levels_in_pool = np.count_nonzero(np.bincount(level[~stands_alone[stratum]]))
    if stands_alone.any() and 0 < levels_in_pool < MIN_LEVELS_PER_STRATUM:
        merged[~stands_alone] = merged[np.argmax(np.bincount(stratum) * stands_alone)]
    return merged[stratum]


def _levels_reaching(stratum: Ints, level: Ints) -> Ints:
    """For each stratum, the number of levels that have a couple in it."""
    order = stable_order(stratum)
    stratum = stratum[order]
    level = level[order]
    is_new = np.concatenate([[True], (stratum[1:] != stratum[:-1]) | (level[1:] != level[:-1])])
    return np.bincount(stratum[is_new])


def _blocks(structure: Structure, first: Ints, second: Ints, keys: Ints, store: bool) -> Blocks:
    """One chunk's blocks, each kept once if that at least halves their number."""
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    if 2 * len(starts) <= len(keys) and len(pd.unique(keys[starts])) == len(starts):
        # On balanced data a stratum is one block.
        runs = np.diff(starts, append=len(keys))
        blocks = Blocks(first[starts], second[starts], None, None, runs)
        return replace(blocks, stored=blocks.term_entries(structure))
    index = None if _mostly_distinct(keys) else _number(keys)
    if index is None or 2 * (index.max() + 1) > len(keys):
        index = None
    else:
        example = np.empty(index.max() + 1, dtype=np.intp)
        example[index] = np.arange(len(keys))
        first = first[example]
        second = second[example]
        store = True
        index = index.astype(np.min_scalar_type(len(example)))
    blocks = Blocks(first, second, index, None)
    return replace(blocks, stored=blocks.term_entries(structure)) if store else blocks
