"""Which cells fit the rest of their group. Residuals here are in units of the residual standard deviation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, dots, times, transposed
from ...design.batches import batches_of
from ...design.core import Design
from ...gaussian.woodbury import posterior

_MARGINAL_CUTOFF = 3.5
_CAREFUL_SWEEPS = 40


@dataclass(frozen=True)
class Conditional:
    """B groups given the cells kept."""

    effects: Floats  # (B, q) predicted random effects
    h: Floats  # (B, q, q) their covariance
    residual: Floats  # (B, n) each cell given the other cells kept, standardised
    variance: Floats  # (B, n) of a cell given those others
    distance: Floats  # (B,) squared Mahalanobis distance of the cells kept


def conditional(z: Floats, r: Floats, keep: Bools, covariance: Floats) -> Conditional:
    kept = transposed(z * keep[..., None])
    inverse, h, _ = posterior(kept @ z, covariance)
    totals = times(kept, r)
    effects = times(h, totals)
    e, share = r - times(z, effects), dots(z @ h, z)
    spread = np.maximum(1 + np.where(keep, -share, share), 1e-15)
    distance = dots(e * keep, e) + dots(effects, times(inverse, totals))
    return Conditional(effects, h, e / np.sqrt(spread), np.where(keep, 1 / spread, spread), distance)


def screen(z: Floats, r: Floats, mask: Bools, covariance: Floats, cutoff: float) -> Bools:
    """Set aside cells far out by themselves, then by their group; take back those that fit what is left."""
    keep = _eliminate(z, r, mask & _ordinary(z, r, covariance), covariance, cutoff)
    active = np.flatnonzero((keep != mask).any(axis=1))
    for _ in range(3):
        fits = np.abs(conditional(z[active], r[active], keep[active], covariance).residual) <= cutoff
        back = fits & mask[active] & ~keep[active]
        active, back = active[back.any(axis=1)], back[back.any(axis=1)]
        if not active.size:
            break
        keep[active] = _eliminate(z[active], r[active], keep[active] | back, covariance, cutoff)
    return keep


def _ordinary(z: Floats, r: Floats, covariance: Floats) -> Bools:
    return r * r <= _MARGINAL_CUTOFF**2 * (1 + dots(z @ covariance, z))


def noise_factor(design: Design, residuals: Floats, gamma: Floats) -> float:
    """How much the residual variance must grow for a screen to make sense; nearly always 1.

    Couples can hardly tell noise from rich random effects, so a composite fit may put it near zero. The screen
    would then keep only as many cells of a group as its effects can fit exactly.
    """
    batches = sorted(batches_of(design), key=lambda batch: -batch.mask.sum())[:3]
    samples = [(b.z[:300], b.gather(residuals)[:300], b.mask[:300], b.covariance(gamma)) for b in batches]
    factor, wanted = 1.0, 0.5
    while factor < np.abs(gamma).max():
        spare = np.zeros(2)
        for z, r, mask, covariance in samples:
            r, covariance = r / np.sqrt(factor), covariance / factor
            for side, keep in enumerate((mask & _ordinary(z, r, covariance), screen(z, r, mask, covariance, 3))):
                spare[side] += (keep / conditional(z, r, keep, covariance).variance).sum()
        if spare[1] >= wanted * spare[0]:
            break
        factor, wanted = 3 * factor, 0.8
    return factor


def _eliminate(z: Floats, r: Floats, keep: Bools, covariance: Floats, cutoff: float) -> Bools:
    """Drop each group's worst cell until all fit."""
    keep, active, sweep = keep.copy(), np.arange(len(z)), 0
    while active.size:
        given = conditional(z[active], r[active], keep[active], covariance)
        size, sweep = np.abs(given.residual) * keep[active], sweep + 1
        # Cells that hardly move their group's effects can go together, which keeps large groups cheap.
        together = (given.variance < 1.1) | (sweep > _CAREFUL_SWEEPS)
        drop = together & (size > 0.7 * size.max(axis=1, keepdims=True))
        # When two cells only disagree with each other, the one further from the population goes.
        drop[np.arange(len(size)), (size * (1 + 1e-9 * np.minimum(np.abs(r[active]), 1e3))).argmax(axis=1)] = True
        drop &= size > cutoff
        keep[active] &= ~drop
        active = active[drop.any(axis=1)]
    return keep


def screen_for_effects(z: Floats, r: Floats, mask: Bools, covariance: Floats, cutoff: float) -> Bools:
    """As `screen`, but a group that is far out as a whole keeps the cells that agree with each other."""
    keep = screen(z, r, mask, covariance, cutoff)
    counts = mask.sum(axis=1)
    lost = np.flatnonzero((2 * keep.sum(axis=1) < counts) & (counts > 1))
    if lost.size and np.linalg.eigvalsh(covariance)[0] > -1e-9:
        loose = covariance * max(1, 1e8 / max(np.abs(covariance).max(), 1))
        agreed = _eliminate(z[lost], r[lost], mask[lost], loose, cutoff)
        majority = 2 * agreed.sum(axis=1) > counts[lost]
        keep[lost[majority]] = agreed[majority]
    return keep
