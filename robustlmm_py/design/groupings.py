"""The ways in which a design's rows are grouped, and weights that keep a large level from outvoting the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, pair_codes
from .._caching import cached_property
from ..exceptions import OptionError
from .core import Design

# No level may hold more of the weight than this, or than twice an equal share.
_LARGEST_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the rows into levels, numbered in the order of their first rows."""

    codes: Ints  # (N,)
    terms: tuple[int, ...] = ()  # the exchangeable random terms whose levels these are

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    def parents(self, codes: Ints) -> Ints:
        """For each level, the given code of one of its rows."""
        out = np.empty(self.count, dtype=np.intp)
        out[self.codes] = codes
        return out

    def is_inside(self, other: Grouping) -> bool:
        return bool((self.parents(other.codes)[self.codes] == other.codes).all())

    def totals(self, per_row: Floats) -> Floats:
        """(N,) or (R, N) summed by level."""
        if per_row.ndim == 1:
            return np.bincount(self.codes, per_row, self.count)
        codes = self.codes + self.count * np.arange(len(per_row))[:, None]
        return np.bincount(codes.ravel(), per_row.ravel(), self.count * len(per_row)).reshape(-1, self.count)


def groupings_of(design: Design) -> tuple[Grouping, ...]:
    """Each distinct partition that a term or the series make, from the fewest levels to the most.

    Where there are independent groups, they come first, with or without terms.
    """
    return design.cached("groupings", lambda: _distinct_partitions(design))


def outer_groupings(design: Design) -> tuple[Grouping, ...]:
    """The units by which rows are weighted and coupled: the independent groups, or without them every grouping."""
    groupings = groupings_of(design)
    return groupings[:1] if design.has_independent_groups else groupings


def has_clusters(design: Design) -> bool:
    """Whether the levels of its crossed factors are all that ties rows together."""
    return bool(design.structure.terms) and not design.structure.has_links


def require_independent_groups(design: Design, wanted: str, instead: str) -> None:
    if not design.has_independent_groups:
        cause = "crossed factors leave" if design.structure.terms else "a single field leaves"
        cause = "these linked terms leave" if design.structure.has_links else cause
        raise OptionError(f"{wanted} needs independent groups, and {cause} none. Use {instead}.")


def _distinct_partitions(design: Design) -> tuple[Grouping, ...]:
    """Terms whose levels cut the rows alike share one grouping."""
    found: list[tuple[Ints, list[int]]] = []
    correlation = design.structure.residual.correlation
    if design.has_independent_groups or not design.structure.terms:
        found.append((design.group, []))
    inner = [(term.levels, [] if term.is_linked else [index]) for index, term in enumerate(design.structure.terms)]
    for levels, terms in inner + ([] if correlation is None else [(correlation.series, [])]):
        codes = pair_codes(design.group, levels) if levels.any() else design.group
        same = next((known for other, known in found if other is codes or np.array_equal(other, codes)), None)
        if same is None:
            found.append((codes, terms))
        else:
            same += terms
    groupings = [Grouping(codes, tuple(terms)) for codes, terms in found]
    # Ties are broken by content, so that the order of the terms does not matter.
    return tuple(sorted(groupings, key=lambda grouping: (grouping.count, grouping.codes[:1000].tobytes())))


def series_of(design: Design) -> Ints | None:
    """(N,) the series within which residuals correlate, numbered across groups."""
    correlation = design.structure.residual.correlation
    return (
        None if correlation is None else design.cached("series", lambda: pair_codes(design.group, correlation.series))
    )


def level_weights(sizes: Ints) -> Floats:
    """The weight 2 m / (p + m) of a row in a level of p rows, where m is the mean size. Equal levels get 1.

    One enormous level inflates the mean itself, so m is halved until no level holds too much.
    """
    middle = float(sizes.mean())
    largest = max(_LARGEST_SHARE, 2 / len(sizes))
    while (totals := sizes / (sizes + middle)).max() > largest * totals.sum():
        middle /= 2
    return 2 * middle / (sizes + middle)


def row_weights(design: Design) -> Floats | None:
    """(N,) each row's least weight by any outer grouping. None if all are equal."""

    def build() -> Floats | None:
        unequal = [grouping for grouping in outer_groupings(design) if grouping.sizes.min() < grouping.sizes.max()]
        return (
            np.min([level_weights(grouping.sizes)[grouping.codes] for grouping in unequal], axis=0) if unequal else None
        )

    return design.cached("row weights", build)
