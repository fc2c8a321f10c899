"""Weights on a Gaussian model: a precision for each cell, and extra variance for the effects of chosen levels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Floats, Ints
from .layout import Batch, LayerLayout


@dataclass(frozen=True)
class Weighting:
    """Cell i has the residual variance R_ii / precisions_i, and a level of term t the covariance G_t + odds M_t.

    M_t does not move with gamma. So a level with large odds has free effects, and says nothing about G.
    """

    precisions: Floats  # (N,)
    levels: tuple[Ints, ...]  # for each term, (N,) each row's level
    odds: tuple[Floats, ...]  # for each term, those of each level
    extra: tuple[Floats, ...]  # for each term, (q, q) M_t
    # Each layout that has been widened, and the result. They hold for any precisions.
    layouts: dict[int, tuple[LayerLayout, LayerLayout]] = field(default_factory=dict, repr=False, compare=False)

    def with_precisions(self, precisions: Floats) -> Weighting:
        """The levels stay as they are laid out, so that only the rows' part is refilled."""
        return Weighting(precisions, self.levels, self.odds, self.extra, self.layouts)

    def take(self, rows: Ints | slice) -> Weighting:
        return Weighting(self.precisions[rows], tuple(levels[rows] for levels in self.levels), self.odds, self.extra)

    def applied_to(self, batch: Batch) -> Batch:
        residual = batch.residual.with_precisions(self.precisions[batch.rows])
        if not self.odds:
            return replace(batch, residual=residual)
        for layout in (*batch.layers, *batch.crossed):
            if id(layout) not in self.layouts:
                self.layouts[id(layout)] = (layout, self.take(batch.rows)._widened(layout))
        layers = tuple(self.layouts[id(layout)][1] for layout in batch.layers)
        crossed = tuple(self.layouts[id(layout)][1] for layout in batch.crossed)
        return replace(batch, residual=residual, layers=layers, crossed=crossed)

    def _widened(self, layout: LayerLayout) -> LayerLayout:
        """The layout with each level's extra covariance, set where that level's effects are."""
        extra = np.zeros((layout.z.count, layout.z.width, layout.z.width))
        for placement, rows in zip(layout.placements, layout.example_rows, strict=True):
            odds = self.odds[placement.term][self.levels[placement.term][rows]]
            blocks = odds[:, None, None] * self.extra[placement.term]
            if len(placement.slots) == 1:
                extra[:, placement.span, placement.span] = blocks
            else:
                slots = placement.slots[rows]
                extra[layout.z.codes[rows, None, None], slots[:, :, None], slots[:, None, :]] = blocks
        return layout.with_extra(extra)
