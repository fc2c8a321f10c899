"""Rows that are far out in the continuous predictors, and whether they bend the fit."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._arrays import MAD_TO_SD, Bools, Floats, dots
from ...design.core import Design
from ...gaussian.woodbury import slabs_of
from ..likelihood import Deviance, Likelihood

_FEWEST_VALUES = 8
_LEVEL = 0.001
_SAMPLE = 4000


def far_rows(design: Design) -> Bools:
    """Rows with a large robust distance in the columns that have many values; never over a third of all."""
    sample = np.random.default_rng(0).permutation(len(design.y))[:_SAMPLE]
    columns = [z for column in design.exog.T if (z := _standardised(column[design.order], sample)) is not None]
    if not columns:
        return np.zeros(len(design.y), dtype=bool)
    z, width = np.column_stack(columns), len(columns)
    few, cutoff = z[sample], chdtri(width, _LEVEL)
    distance = dots(few, few)
    core = distance <= np.median(distance)
    for _ in range(4):
        centre = few[core].mean(axis=0)
        inverse = np.linalg.inv((few[core] - centre).T @ (few[core] - centre) / core.sum() + 1e-3 * np.eye(width))
        distance = dots((few - centre) @ inverse, few - centre)
        limit = max(cutoff * np.median(distance) / chdtri(width, 0.5), np.quantile(distance, 2 / 3))
        core = distance <= limit
    return dots((z - centre) @ inverse, z - centre) > limit


def _standardised(column: Floats, sample: Floats) -> Floats | None:
    values = column[sample]
    # The zeros of a factor-by-number interaction are not values of the number.
    sparse = np.mean(values == 0) > 0.25
    values = values[values != 0] if sparse else values
    if len(np.unique(values)) < _FEWEST_VALUES:
        return None
    centre = np.median(values)
    spread = np.median(np.abs(values - centre)) * MAD_TO_SD
    return ((column - centre) / spread * (column != 0 if sparse else 1)).clip(-1e6, 1e6) if spread else None


def bend_the_fit(design: Design, keep: Bools, far: Bools, beta: Floats, gamma: Floats) -> bool:
    """A Hausman test: does GLS move more than chance allows when the far rows are left out?"""
    if not (keep & far).any():
        return False
    precisions, steps = [], []
    for rows in (keep, keep & ~far):
        point = Deviance(Likelihood(slabs_of(design, rows), False), beta, gamma)
        slope = sum(part.distance_gradient[: len(beta)].sum(axis=1) for part in point.solved) / -2
        precisions.append(point.precision)
        steps.append(np.linalg.solve(point.precision, slope))
    eta = (point.distance - slope @ steps[1]) / max(point.likelihood.count - len(beta), 1)
    sizes, root = np.linalg.eigh(precisions[0])
    if sizes[0] <= 0:
        return False
    whiten, root = root / np.sqrt(sizes), root * np.sqrt(sizes)
    remaining, axes = np.linalg.eigh(whiten.T @ precisions[1] @ whiten)
    # Only directions where the far rows hold much of the information matter; and the others must hold some.
    tested = remaining < 0.8
    if not tested.any() or remaining[0] < 1e-11 or eta <= 0:
        return False
    shift = ((steps[0] - steps[1]) @ root @ axes)[tested]
    return bool(chdtrc(tested.sum(), shift**2 @ (1 / (1 / remaining[tested] - 1)) / eta) < _LEVEL)
