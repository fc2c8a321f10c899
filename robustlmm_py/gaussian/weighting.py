"""Weights on a Gaussian model: a precision for each cell, and extra variance for the effects of chosen levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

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

    def take(self, rows: Ints | slice) -> Weighting:
        return Weighting(self.precisions[rows], tuple(levels[rows] for levels in self.levels), self.odds, self.extra)

    def applied_to(self, batch: Batch) -> Batch:
        part = self.take(batch.rows)
        residual = batch.residual.with_precisions(part.precisions)
        if not self.odds:
            return replace(batch, residual=residual)
        layers = tuple(part._widened(layout) for layout in batch.layers)
        crossed = tuple(part._widened(layout) for layout in batch.crossed)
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
