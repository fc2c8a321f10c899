"""Groups of similar shape, padded into stacks, so that each group's effects are solved for in one small system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, Ints, content_ranks, dense_ranks
from ...design.core import Design
from ...design.limits import check_effects
from ...design.terms import Correlated, Term

# Numbers in a batch's Z, which should stay in the processor's cache.
_ENTRIES_PER_BATCH = 1 << 17


def block_size(term: Term) -> int:
    """The number of a term's effects that are weighted together."""
    return term.width if isinstance(term, Correlated) else 1


@dataclass(frozen=True)
class PaddedGroups:
    """B groups, padded with zeros to n rows and q effects. The effects come term by term, and level by level."""

    rows: Ints  # (B, n)
    mask: Bools  # (B, n), False on padding
    x: Floats  # (B, n, k)
    y: Floats  # (B, n)
    z: Floats  # (B, n, q)
    slots: Ints  # (B, n, S) the effects that each row touches
    spans: tuple[slice, ...]  # the effects of each term

    def scatter(self, out: Floats, values: Floats) -> None:
        """(B, n, ...) into (N, ...)."""
        out[self.rows[self.mask]] = values[self.mask]

    def by_row(self, effects: Floats) -> Floats:
        """(B, q) to the effects that each row touches, (B, n, S)."""
        return effects[np.arange(len(effects))[:, None, None], self.slots]


def batches_of(design: Design) -> list[PaddedGroups]:
    """Groups within a factor of two of each other share a shape, which bounds the padding."""
    sizes = design.sizes
    terms = design.structure.terms
    local = [_levels_within(design, term.levels) for term in terms]
    counts = [np.maximum.reduceat(levels, design.offsets[:-1]) + 1 for levels in local]
    widths = np.sum([count * term.width for count, term in zip(counts, terms, strict=True)], axis=0)
    check_effects(int(widths.max()), int(widths @ sizes))
    shape = content_ranks([np.ceil(np.log2(np.maximum(count, 8))) for count in (sizes, *counts)], len(sizes))
    batches = []
    for code in range(shape.max() + 1):
        members = np.flatnonzero(shape == code)
        width = widths[members].max()
        step = max(1, _ENTRIES_PER_BATCH // (max(sizes[members].max(), width) * width))
        batches += [_batch(design, members[first : first + step], local) for first in range(0, len(members), step)]
    return batches


def _levels_within(design: Design, levels: Ints) -> Ints:
    """Number each group's levels from zero."""
    codes = dense_ranks(design.group * (levels.max() + 1) + levels)[0]
    return codes - np.minimum.reduceat(codes, design.offsets[:-1])[design.group]


def _batch(design: Design, groups: Ints, local: list[Ints]) -> PaddedGroups:
    """Pad these groups; `local` holds each term's levels, numbered within groups."""
    steps = np.arange(design.sizes[groups].max())
    mask = steps < design.sizes[groups, None]
    rows = design.offsets[groups, None] + steps * mask
    width = 0
    slots = []
    spans = []
    for term, levels in zip(design.structure.terms, local, strict=True):
        slots.append(width + levels[rows][..., None] * term.width + np.arange(term.width))
        spans.append(slice(width, int(slots[-1].max()) + 1))
        width = spans[-1].stop
    z = np.zeros((*rows.shape, width))
    touched = np.concatenate(slots, axis=2)
    values = np.concatenate([term.columns[rows] for term in design.structure.terms], axis=2)
    np.put_along_axis(z, touched, values * mask[..., None], axis=2)
    return PaddedGroups(rows, mask, design.x[rows] * mask[..., None], design.y[rows] * mask, z, touched, tuple(spans))
