"""Which rows are coupled: all pairs within small levels, and a regular sample of them within large ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from .._arrays import Floats, Ints, stable_order
from .core import Design
from .groupings import Grouping, groupings_of, outer_groupings, row_weights, series_of

# The type of the couples' row numbers. The limits on size keep rows and couples below 2**31.
ROW = np.int32
# About so many couples hold each row, where rows are coupled with their neighbours.
_PARTNERS_OF_NEIGHBOURS = 8
# A group of over so many rows gets fewer partners. With m of them a coefficient loses up to 0.55 / m of its precision,
# and in shorter groups the residual variance loses more. These keep every loss under 2%.
_LONG_GROUP = 500
_PARTNERS_IN_LONG_GROUP = 32


def partner_counts(sizes: Ints, max_partners: int | None) -> Ints:
    """Partners per row in levels of these sizes. Neighbours on a circle come in twos."""
    if max_partners is None:
        return sizes - 1
    return np.where(sizes - 1 <= max_partners, sizes - 1, max_partners // 2 * 2)


@dataclass(frozen=True)
class PairSource:
    """The couples that one grouping makes."""

    grouping: Grouping
    max_partners: int | None
    neighbours: tuple[Ints, Ints] | None = None  # given if rows are coupled with those near them in time or space
    thinned: bool = True  # long levels get fewer partners

    @property
    def partners(self) -> Ints:
        """Per row, in each level."""
        sizes = self.grouping.sizes
        counts = partner_counts(self.grouping.sizes, self.max_partners)
        if self.max_partners is None or not self.thinned:
            return counts
        # Those who ask for many more partners than the default get more in long levels too.
        fewer = max(_PARTNERS_IN_LONG_GROUP, self.max_partners // 4 * 2)
        return np.where((sizes > _LONG_GROUP) & (counts < sizes - 1), np.minimum(counts, fewer), counts)

    @property
    def count(self) -> int:
        sizes = self.grouping.sizes
        if self.neighbours is not None:
            return len(self.neighbours[0])
        return int(sizes @ self.partners // 2)

    def pairs(self, seed: int) -> tuple[Ints, Ints]:
        """The two rows of each couple. A level's couples are adjacent."""
        codes = self.grouping.codes
        if self.neighbours is not None:
            return self.neighbours[0].astype(ROW), self.neighbours[1].astype(ROW)
        a, b = _within_levels(self.grouping.sizes, self.partners, seed)
        if (codes[1:] >= codes[:-1]).all():
            return a, b
        order = stable_order(codes).astype(ROW)
        return order[a], order[b]


def sources_of(design: Design, max_partners: int | None) -> list[PairSource]:
    """The groups alone while all their couples are used; otherwise every grouping, with the partners shared out.

    Few of a school's sampled couples would share a pupil, and few of a long series' would be close in time.
    """
    groupings = [grouping for grouping in groupings_of(design) if grouping.sizes.max() > 1]
    sampled = max_partners is not None and design.sizes.max() - 1 > max_partners
    if len(outer_groupings(design)) == 1 and (design.whole_groups or not sampled):
        return [PairSource(groupings_of(design)[0], max_partners, thinned=not design.whole_groups)]
    share = None if max_partners is None else max(max_partners // len(groupings), 2)
    sources = [PairSource(grouping, share) for grouping in groupings]
    correlation = design.structure.residual.correlation
    if correlation is not None and correlation.is_local:
        near = PairSource(Grouping(cast(Ints, series_of(design))), _PARTNERS_OF_NEIGHBOURS, neighbours_of(design))
        # One field has no other groups, whose far pairs would tell the sill from a level's effect.
        return [near] if design.n_groups == 1 and not design.structure.terms else [*sources, near]
    return sources


def neighbours_of(design: Design) -> tuple[Ints, Ints]:
    """The couples that are near each other, under a correlation that `is_local`."""
    correlation = design.structure.residual.correlation
    assert correlation is not None
    return design.cached("neighbours", lambda: correlation.neighbours(cast(Ints, series_of(design))))


def count_couples(design: Design, max_partners: int | None) -> int:
    return sum(source.count for source in sources_of(design, max_partners))


def coupled_rows(design: Design) -> Ints:
    """(N,) whether each row has any partner."""
    return np.any([grouping.sizes[grouping.codes] > 1 for grouping in outer_groupings(design)], axis=0)


def weighted_pairs(design: Design, max_partners: int | None, seed: int) -> list[tuple[PairSource, Ints, Ints, Floats]]:
    """Each source with its couples and their weights: the rows' weight over their number of partners.

    Every source gets the same total weight.
    """
    found: list[tuple[PairSource, Ints, Ints, Floats]] = []
    by_row = row_weights(design)
    for source in sources_of(design, max_partners):
        first, second = source.pairs(seed)
        per_level = 1 / np.maximum(source.partners, 1)
        equal = by_row is None and per_level.min() == per_level.max()
        weight = np.broadcast_to(per_level[0], first.shape) if equal else per_level[source.grouping.codes][first]
        if by_row is not None:
            weight = weight * np.sqrt(by_row[first] * by_row[second])
        if found and len(weight):
            weight = weight * (found[0][3].sum() / weight.sum())
        found.append((source, first, second, weight))
    return found


def _within_levels(sizes: Ints, counts: Ints, seed: int) -> tuple[Ints, Ints]:
    """For levels of adjacent rows: all couples in small ones, and neighbours on a shuffled circle in large ones."""
    rng = np.random.default_rng(seed)
    level_starts = (np.cumsum(sizes) - sizes).astype(ROW)
    firsts = []
    seconds = []
    for size in np.flatnonzero(np.bincount(sizes)[2:]) + 2:
        starts = level_starts[sizes == size, None]
        partners = int(counts[np.argmax(sizes == size)])
        if partners == size - 1:
            places = np.arange(size)
            a, b = np.array(np.nonzero(places[:, None] < places), dtype=ROW)
            firsts.append((starts + a).ravel())
            seconds.append((starts + b).ravel())
        else:
            circles = starts + rng.permuted(np.tile(np.arange(size), (len(starts), 1)), axis=1).astype(ROW)
            ahead = (np.arange(size)[:, None] + np.arange(1, partners // 2 + 1)) % size
            firsts.append(circles.repeat(partners // 2, axis=1).ravel())
            seconds.append(circles[:, ahead.ravel()].ravel())
    return joined(firsts), joined(seconds)


def joined(parts: list[Ints]) -> Ints:
    """The parts end to end, without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, dtype=ROW), *parts])
