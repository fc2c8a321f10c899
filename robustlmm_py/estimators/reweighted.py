"""The reweighted estimator: REML on the cells and groups that fit, starting from composite tau."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtr

from .._arrays import Bools, Floats, dots, times, transposed
from ..design.batches import Batch, batches_of
from ..design.core import Design
from ..exceptions import DataError
from .base import Options, Solution, Start, Tick
from .leverage import bend_the_fit, far_rows
from .likelihood import Likelihood, maximise
from .scale_family import fit_composite
from .screening import conditional, screen
from .space import Space
from .starts import robust_start
from .woodbury import Slab, Solved, slabs_of

CUTOFF = 3.0
_GROUP_LEVEL = 0.0005
_ROUNDS = 4


def fit_reweighted(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    rough = replace(options, tol=max(options.tol, 1e-4))
    initial = fit_composite("tau", design, space, start, rough, tick)
    usable, far = np.ones(len(design.y), dtype=bool), far_rows(design)
    keep = kept_rows(design, initial, usable, CUTOFF)
    if (
        bend_the_fit(design, keep, far, initial.beta, initial.gamma)
        and (near := design.take_rows(np.flatnonzero(~far))).sizes.max() > 1
    ):
        usable = ~far
        initial = fit_composite(
            "tau", near, space, robust_start(near, space, replace(rough, init="auto")), rough, tick
        )
        keep = kept_rows(design, initial, usable, CUTOFF)
    solution, steps = initial, initial.convergence.iterations
    for remaining in reversed(range(_ROUNDS)):
        last = options if not remaining else replace(options, tol=max(options.tol, 1e-2))
        solution = _refit(design, space, solution, keep, CUTOFF, last, tick)
        steps += solution.convergence.iterations
        if remaining:
            keep = kept_rows(design, solution, usable, CUTOFF)
    record = solution.convergence if initial.convergence.converged else initial.convergence
    return replace(
        solution, convergence=replace(record, iterations=steps), weights=lambda: keep.astype(float)
    )


def _refit(
    design: Design, space: Space, last: Solution, keep: Bools, cutoff: float, options: Options, tick: Tick
) -> Solution:
    if keep.sum() <= len(last.beta) + len(last.gamma) + 1:
        raise DataError(
            f"Only {keep.sum()} rows fit the model, too few to reweight. Use estimator='composite-tau'."
        )
    slabs = slabs_of(design, keep)
    likelihood = Likelihood(slabs, True, [_tails(slab, last, cutoff) for slab in slabs], cutoff)
    return maximise(likelihood, space, Start(last.beta, last.gamma), options, tick)


def kept_rows(design: Design, fit: Solution, usable: Bools, cutoff: float) -> Bools:
    residuals = (design.y - design.x @ fit.beta) / np.sqrt(fit.eta)
    keep = np.zeros(len(residuals), dtype=bool)
    for batch in batches_of(design):
        r, mask, covariance = batch.gather(residuals), batch.gather(usable), batch.covariance(fit.gamma)
        cells = screen(batch.z, r, mask, covariance, cutoff)
        fits = (2 * cells.sum(axis=1) >= mask.sum(axis=1)) & _groups_fit(batch, r, cells, covariance)
        batch.scatter(keep, cells & fits[:, None])
    return keep


def _groups_fit(batch: Batch, r: Floats, keep: Bools, covariance: Floats) -> Bools:
    """Whether the kept cells fit as a whole, and the predicted block of random effects as well."""
    given, counts = conditional(batch.z, r, keep, covariance), np.maximum(keep.sum(axis=1), 1)
    distinct, index = np.unique(counts, return_inverse=True)
    # A long group would fail a chi-square test for the slightest difference in its variance.
    fits = given.distance <= np.maximum(chdtri(distinct, _GROUP_LEVEL), 2 * distinct)[index]
    if size := batch.structure.block_size:
        block = covariance[:size, :size]
        spread = block - given.h[:, :size, :size] + (1e-9 * np.abs(block).max() + 1e-30) * np.eye(size)
        effects = given.effects[:, :size]
        fits &= dots(effects, times(np.linalg.inv(spread), effects)) <= chdtri(size, _GROUP_LEVEL)
    return fits


def _tails(slab: Slab, fit: Solution, cutoff: float) -> Floats:
    """c phi(c) for each kept cell, shared among cells that tend to pass the cut-off together."""
    a = cutoff * np.exp(-(cutoff**2) / 2) / np.sqrt(2 * np.pi)
    if slab.keep.shape[1] > 32:
        return a * slab.keep
    few = Solved(slab, fit.beta, fit.gamma)
    z = (slab.z / np.sqrt(few.diagonal)[..., None])[:64]
    correlation = np.abs(z @ few.h[:64] @ transposed(z)).clip(0, 1)
    rival = ndtr(-cutoff * np.sqrt((1 - correlation) / (1 + correlation)))
    rival *= slab.keep[:64, None, :] * (1 - np.eye(z.shape[1]))
    shares = 1 / (1 + (rival / (1 - rival)).sum(axis=2))
    return a * slab.keep * (shares[slab.keep[:64]].mean() if slab.keep[:64].any() else 1)
