"""The reweighted estimator: REML on the cells and groups that fit, starting from composite tau."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtr

from ..._arrays import Bools, Floats, dots, invert, times, transposed
from ...design.batches import batches_of
from ...design.core import Design
from ...exceptions import DataError
from ...gaussian.woodbury import Slab, Solved, slabs_of
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..composite.fitting import fit_composite
from ..likelihood import Likelihood, maximise
from ..starts import robust_start
from .leverage import bend_the_fit, far_rows
from .screening import conditional, noise_factor, screen

CUTOFF = 3.0
_GROUP_LEVEL = 0.0005
_ROUNDS = 8


def fit_reweighted(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    initial, usable, keep = _initial(design, space, start, replace(options, tol=max(options.tol, 1e-3)), tick)
    solution, steps = initial, initial.convergence.iterations
    for _ in range(_ROUNDS):
        solution = _refit(design, space, solution, keep, replace(options, tol=max(options.tol, 3e-3)), tick)
        steps += solution.convergence.iterations
        last, keep = keep, kept_rows(design, solution, usable)
        # A few cells near the cut-off may come and go for ever, and move nothing.
        if (keep != last).mean() < 5e-4:
            break
    solution = _refit(design, space, solution, keep, options, tick)
    record = solution.convergence if initial.convergence.converged else initial.convergence
    record = replace(record, iterations=steps + solution.convergence.iterations)
    remark = f"{int((~usable).sum()):,} rows far out in the predictors bent the fit and were not used."
    remarks = () if usable.all() else (remark,)
    return replace(solution, convergence=record, weights=lambda: keep.astype(float), remarks=remarks)


def _initial(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> tuple[Solution, Bools, Bools]:
    """Composite tau, without the leverage points if they bend it; the rows that it used; and those that fit it."""

    def composite(rows: Design, start: Start) -> Solution:
        fit = fit_composite("tau", rows, space, start, options, tick)
        factor = noise_factor(rows, (rows.y - rows.x @ fit.beta) / np.sqrt(fit.eta), fit.gamma)
        return replace(fit, eta=fit.eta * factor, gamma=space.project(fit.gamma / factor), state=None)

    fit, far, everything = composite(design, start), far_rows(design), np.ones(len(design.y), dtype=bool)
    keep = kept_rows(design, fit, everything)
    if not bend_the_fit(design, keep, far, fit.beta, fit.gamma) or np.bincount(design.group[~far]).max() < 2:
        return fit, everything, keep
    near = design.take_rows(np.flatnonzero(~far))
    fit = composite(near, robust_start(near, space, replace(options, init="auto")))
    return fit, ~far, kept_rows(design, fit, ~far)


def _refit(design: Design, space: Space, last: Solution, keep: Bools, options: Options, tick: Tick) -> Solution:
    if keep.sum() <= len(last.beta) + len(last.gamma) + 1:
        raise DataError(f"Only {keep.sum()} rows fit the model, too few to reweight. Use 'composite-tau'.")
    slabs = slabs_of(design, keep)
    # REML is not defined once a factor level has lost all its rows.
    x = design.x[keep]
    restricted = bool(np.linalg.eigvalsh(x.T @ x)[0] > 1e-8 * len(x))
    likelihood = Likelihood(slabs, restricted, [_tails(slab, last) for slab in slabs], CUTOFF)
    return maximise(likelihood, space, Start(last.beta, last.gamma), options, tick)


def kept_rows(design: Design, fit: Solution, usable: Bools) -> Bools:
    residuals = (design.y - design.x @ fit.beta) / np.sqrt(fit.eta)
    keep = np.zeros(len(residuals), dtype=bool)
    for batch in batches_of(design):
        r, mask, covariance = batch.gather(residuals), batch.gather(usable), batch.covariance(fit.gamma)
        cells = screen(batch.z, r, mask, covariance, CUTOFF)
        fits = (2 * cells.sum(axis=1) >= mask.sum(axis=1)) & _groups_fit(batch.z, r, cells, covariance)
        batch.scatter(keep, cells & fits[:, None])
    return keep


def _groups_fit(z: Floats, r: Floats, keep: Bools, covariance: Floats) -> Bools:
    """Three tests of a group's kept cells: all of them, their part in the span of Z, and their common shift."""
    given, counts = conditional(z, r, keep, covariance), keep.sum(axis=1)
    kept = transposed(z * keep[..., None])
    zz, sums, e = kept @ z, kept.sum(axis=2), (r - times(z, given.effects)) * keep
    # What least squares on Z leaves of Sigma^-1 r is the part of the distance that lies outside the span.
    ridge = 1e-9 * np.einsum("bqq->b", zz)[:, None, None] + 1e-30
    inverse = invert(zz + ridge * np.eye(len(covariance)))[0]
    outside = e - times(z, times(inverse, times(kept, e))) * keep
    shift = e.sum(axis=1) ** 2 / np.maximum(counts - dots(sums, times(given.h, sums)), 1e-30)
    return (
        _within(given.distance, counts)
        & _within(given.distance - dots(outside, outside), np.rint(np.einsum("bqr,brq->b", inverse, zz)))
        & (shift <= chdtri(1, _GROUP_LEVEL))
    )


def _within(distance: Floats, freedom: Floats) -> Bools:
    distinct, index = np.unique(np.maximum(freedom, 1), return_inverse=True)
    # A long group would fail a chi-square test for the slightest difference in its variance.
    return distance <= np.maximum(chdtri(distinct, _GROUP_LEVEL), 2 * distinct)[index]


def _tails(slab: Slab, fit: Solution) -> Floats:
    """c phi(c) for each kept cell, shared among the cells of a small group that pass the cut-off together."""
    a = CUTOFF * np.exp(-(CUTOFF**2) / 2) / np.sqrt(2 * np.pi) * slab.keep
    if slab.keep.shape[1] > 32:
        return a
    solved, keep = Solved(slab, fit.beta, fit.gamma), slab.keep[:64]
    z = (slab.z / np.sqrt(solved.diagonal)[..., None])[:64]
    correlation = np.abs(z @ solved.h[:64] @ transposed(z)).clip(0, 1)
    rival = ndtr(-CUTOFF * np.sqrt((1 - correlation) / (1 + correlation)))
    rival *= keep[:, None, :] * (1 - np.eye(z.shape[1]))
    shares = 1 / (1 + (rival / (1 - rival)).sum(axis=2))
    return a * (shares[keep].mean() if keep.any() else 1)
