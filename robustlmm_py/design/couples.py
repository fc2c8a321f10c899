"""Couples of rows within groups, their weights, and the strata that share a scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, scramble
from ..exceptions import SizeLimitError
from .core import Design
from .limits import MAX_COUPLES
from .strata import Strata
from .structure import Structure

MIN_GROUPS_PER_STRATUM = 10
_CHUNK = 8192
_STRETCH_ROWS = 40_000
_STORED_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Blocks:
    """The distinct 2 x 2 blocks of the V_j in one chunk of couples."""

    first: Ints  # rows of one couple for each distinct block
    second: Ints
    index: Ints | None  # the block of each couple; None if each has its own
    stored: Floats | None  # None if keeping all entries would take too much memory

    def entries(self, structure: Structure) -> Floats:
        """(3, J, blocks): V[a, a], V[a, b] and V[b, b]."""
        return _entries(structure, self.first, self.second) if self.stored is None else self.stored

    def per_couple(self, values: Floats) -> Floats:
        return values if self.index is None else values.take(self.index, axis=-1)


@dataclass(frozen=True)
class Couples:
    """C couples, in chunks that are sorted by stratum."""

    first: Ints  # (C,) rows
    second: Ints
    weight: Floats  # (C,) one over the number of partners
    strata: Strata
    blocks: tuple[Blocks, ...]  # one for each chunk


def couples_of(design: Design, max_partners: int | None, seed: int) -> Couples:
    return design.cached(("couples", max_partners, seed), lambda: _build(design, max_partners, seed))


def partner_counts(sizes: Ints, max_partners: int | None) -> Ints:
    """Partners per row in groups of these sizes. Neighbours on a circle come in twos."""
    if max_partners is None:
        return sizes - 1
    return np.where(sizes - 1 <= max_partners, sizes - 1, max_partners // 2 * 2)


def count_couples(sizes: Ints, max_partners: int | None) -> int:
    return int((sizes * partner_counts(sizes, max_partners)).sum() // 2)


def _build(design: Design, max_partners: int | None, seed: int) -> Couples:
    count = count_couples(design.sizes, max_partners)
    if count > MAX_COUPLES:
        raise SizeLimitError(f"This makes {count:,} couples; the limit is {MAX_COUPLES:,}. Lower max_partners.")
    structure = design.structure
    first, second = _pairs(design, max_partners, seed)
    block_keys = _orient(structure, first, second)
    keys = block_keys
    if structure.occasions is not None:
        a, b = structure.occasions[first], structure.occasions[second]
        keys = np.minimum(a, b) * (structure.occasions.max() + 1) + np.maximum(a, b)
    stratum = _pool(pd.factorize(keys)[0], design.group[first])
    # Sorted by stratum only within stretches of rows, whose data then stay in the processor's cache.
    stretch = design.offsets[design.group[first]] // _STRETCH_ROWS
    order = _stable_order(stretch * (stratum.max() + 1) + stratum)
    first, second, block_keys, stratum = first[order], second[order], block_keys[order], stratum[order]
    ends = np.cumsum(np.bincount(stretch))
    pieces = [piece for start, end in zip([0, *ends], ends, strict=False) for piece in _pieces(end, start)]
    store = 3 * structure.n_params * count <= _STORED_ENTRIES
    blocks = tuple(_blocks(structure, first[p], second[p], block_keys[p], store) for p in pieces)
    per_row = 1 / np.maximum(partner_counts(design.sizes, max_partners), 1)[design.group]
    return Couples(first, second, per_row[first], Strata.of(stratum, pieces), blocks)


def _pieces(end: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + _CHUNK, end)) for first in range(start, end, _CHUNK)]


def _pairs(design: Design, max_partners: int | None, seed: int) -> tuple[Ints, Ints]:
    """All couples of small groups, and neighbours on a shuffled circle in large ones, group by group."""
    sizes, rng = design.sizes, np.random.default_rng(seed)
    firsts, seconds = [], []
    for size in np.unique(sizes[sizes > 1]):
        starts = design.offsets[:-1][sizes == size, None]
        partners = int(partner_counts(size, max_partners))
        if partners == size - 1:
            a, b = np.triu_indices(size, 1)
            firsts.append((starts + a).ravel())
            seconds.append((starts + b).ravel())
        else:
            circles = starts + rng.permuted(np.tile(np.arange(size), (len(starts), 1)), axis=1)
            ahead = (np.arange(size)[:, None] + np.arange(1, partners // 2 + 1)) % size
            firsts.append(circles.repeat(partners // 2, axis=1).ravel())
            seconds.append(circles[:, ahead.ravel()].ravel())
    return np.concatenate(firsts), np.concatenate(seconds)


def _digest(entries: Floats) -> Ints:
    """A hash of each column that overlooks the last few bits, and the sign of zero."""
    keys = np.zeros(entries.shape[1], dtype=np.uint64)
    for row in ((entries + 0.0).view(np.uint64) + np.uint64(1 << 9)) >> np.uint64(10):
        keys = scramble(keys + row)
    return keys


def _orient(structure: Structure, first: Ints, second: Ints) -> Ints:
    """Swap rows in place so that equal blocks face the same way; return a hash of each couple's blocks."""
    rows = np.arange(len(structure.z))
    own = np.concatenate([_digest(structure.entries(rows[p], rows[p])) for p in _pieces(len(rows))])
    keys = np.empty(len(first), dtype=np.uint64)
    for piece in _pieces(len(first)):
        a, b = first[piece], second[piece]
        own_a, own_b = own[a], own[b]
        keys[piece] = scramble(np.minimum(own_a, own_b)) + np.maximum(own_a, own_b)
        keys[piece] += scramble(_digest(structure.entries(a, b)) + np.uint64(7))
        swap = own_a > own_b
        first[piece], second[piece] = np.where(swap, b, a), np.where(swap, a, b)
    return keys


def _stable_order(codes: Ints) -> Ints:
    # NumPy sorts 16-bit keys in linear time.
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


def _pool(stratum: Ints, group: Ints) -> Ints:
    """Merge the strata that too few groups reach. A group's couples are adjacent."""
    counts = np.bincount(stratum)
    if counts.min() >= MIN_GROUPS_PER_STRATUM * np.bincount(group).max():
        return stratum
    sizeable = counts >= MIN_GROUPS_PER_STRATUM
    if not sizeable.any():
        return np.zeros_like(stratum)
    stratum = (np.cumsum(sizeable) * sizeable)[stratum]
    order = _stable_order(stratum)
    by_stratum, by_group = stratum[order], group[order]
    new = np.concatenate([[True], (by_stratum[1:] != by_stratum[:-1]) | (by_group[1:] != by_group[:-1])])
    alone = np.bincount(by_stratum[new]) >= MIN_GROUPS_PER_STRATUM
    alone[0] = False
    label = np.cumsum(alone) - 1
    label[~alone] = alone.sum()
    if alone.any() and 0 < np.count_nonzero(np.bincount(group[~alone[stratum]])) < MIN_GROUPS_PER_STRATUM:
        label[~alone] = label[np.argmax(np.bincount(stratum) * alone)]
    return label[stratum]


def _entries(structure: Structure, first: Ints, second: Ints) -> Floats:
    return np.stack([structure.entries(a, b) for a, b in ((first, first), (first, second), (second, second))])


def _blocks(structure: Structure, first: Ints, second: Ints, keys: Ints, store: bool) -> Blocks:
    index, distinct = pd.factorize(keys)
    if 2 * len(distinct) > len(keys):
        return Blocks(first, second, None, _entries(structure, first, second) if store else None)
    example = np.empty(len(distinct), dtype=np.intp)
    example[index] = np.arange(len(keys))
    first, second = first[example], second[example]
    return Blocks(first, second, index, _entries(structure, first, second))
