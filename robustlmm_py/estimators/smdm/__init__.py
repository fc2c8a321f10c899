"""Koller's robust scoring equations (SMDM), at a cost linear in the number of groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Floats, dots, invert, symmetric, times, transposed, triangle
from ...design.core import Design
from ...design.structure import Structure
from ...design.terms import Given
from ...exceptions import OptionError
from ...gaussian import Gaussian
from ...solver.newton import Convergence
from ...solver.space import Space
from ..base import Evidence, Options, Solution, Start, Tick, WorkingModel
from ..likelihood import fit_gaussian
from ..starts import exact_fit
from .batches import block_size
from .factors import IntegratedFactors, by_variance
from .huber import Huber, huber
from .system import BlockType, SolvedEffects, System

# A standard deviation ratio below this is zero.
_ZERO = 1e-4


class Scoring(Evidence):
    """SMDM has a model-based Cov(beta) of its own, and neither an objective nor errors for the variances."""

    def __init__(self, design: Design, gamma: Floats, eta: float, covariance: Floats) -> None:
        self._design = design
        self._gamma = gamma
        self._eta = eta
        self._covariance = covariance

    def model(self) -> WorkingModel:
        return WorkingModel(Gaussian(self._design).at(self._gamma), self._eta, self._covariance, None)

    def objective(self, unit: float) -> float:
        return np.nan


def method_used(structure: Structure, asked: str | None) -> str | None:
    """DAStau's quadrature is out of reach for blocks of more than two effects."""
    return "DASvar" if asked and max(map(block_size, structure.terms)) > 2 else asked


def fit_smdm(
    design: Design,
    space: Space,
    start: Start,
    options: Options,
    tick: Tick,
    tuning: Callable[[int], Huber] = huber,
) -> Solution:
    """From REML, solve by turns for the effects, the residual scale and each term's U, until all equations hold."""
    if any(isinstance(term, Given) for term in design.structure.terms):
        raise OptionError(
            "varcov does not apply for estimator='smdm', which needs random effects. Use re_formula or vc_formula."
        )
    if not start.given:
        reml = fit_gaussian(True, design, space, start, replace(options, maxiter=None, tol=1e-4), tick)
        start = Start(reml.beta, reml.gamma)
    system = System(design, tuning)
    roots = _starting_roots(design.structure, start.gamma)
    effects, sigma = _plain_effects(system, roots, start.beta)
    tunings = [system.residual, *(kind.tuning for kind in system.types)]
    exact = method_used(design.structure, options.method) == "DAStau"
    rules: list[Callable[[Floats, Floats], Floats]] = [
        IntegratedFactors(t) if exact else partial(by_variance, tuning=t) for t in tunings
    ]
    limit = options.maxiter or 40 * (1 + design.structure.n_params) ** 2 + 500
    change = 1.0
    passes = 0
    tick("scoring equations")
    while True:
        tick()
        passes += 1
        loadings = system.loadings(roots)
        effects, moved = _settle(system, loadings, effects, sigma, max(change, options.tol) / 10)
        linear = system.linearise(loadings)
        factors = [rule(n, s) for rule, n, s in zip(rules, linear.leverages, linear.others, strict=True)]
        old = sigma
        sigma = _solve_scale(system.residual, effects.r**2, factors[0].ravel(), sigma)
        if sigma < 1e-15:
            raise exact_fit("The fixed and random effects fit most responses")
        steps = [
            _step(kind, root, kind.vectors(effects.u) / sigma, factor)
            for kind, root, factor in zip(system.types, roots, factors[1:], strict=True)
        ]
        unmet = max(np.abs(step - np.eye(len(step))).max() for step in steps)
        change = max(unmet, abs(sigma / old - 1), moved, *(getattr(rule, "change", 0) for rule in rules))
        runaway = max(np.abs(root).max() for root in roots) > 1e5
        if change < options.tol / 10 or passes >= limit or runaway:
            break
        # The variances wait for sigma: after a gross outlier, the first sigma is far too large.
        if abs(sigma / old - 1) < 0.1:
            roots = [_triangular(root @ step) for root, step in zip(roots, steps, strict=True)]
    converged = bool(change < options.tol / 10)
    message = "converged" if converged else f"the equations were not met after {passes} passes"
    row_effects, effect_weights, weights = _per_row(system, len(design.y), roots, effects, sigma)
    record = Convergence(converged, passes, float(change), message)
    gamma = _ratios(roots)
    evidence = Scoring(design, gamma, sigma**2, sigma**2 * linear.covariance)
    return Solution(effects.beta, gamma, sigma**2, record, evidence, weights.copy, False, row_effects, effect_weights)


def _triangular(root: Floats) -> Floats:
    """A lower triangular factor of root root', with whole columns zero where no variance is left."""
    rest = root @ root.T
    out = np.zeros_like(root)
    for j in range(len(root)):
        if rest[j, j] > _ZERO**2:
            out[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest = rest - np.outer(out[:, j], out[:, j])
    return out


def _starting_roots(structure: Structure, gamma: Floats) -> list[Floats]:
    """Zero attracts the iteration, so a variance that starts there is lifted."""
    roots = []
    for term, span in zip(structure.terms, structure.spans, strict=True):
        values, vectors = np.linalg.eigh(symmetric(gamma[span], block_size(term)))
        root = _triangular(vectors * np.sqrt(values.clip(0, 1e6)))
        roots.append(root + np.diag(np.diag(root) == 0))
    return roots


def _ratios(roots: list[Floats]) -> Floats:
    return np.concatenate([(root @ root.T)[triangle(len(root))] for root in roots])


def _plain_effects(system: System, roots: list[Floats], beta: Floats) -> tuple[SolvedEffects, float]:
    """The Gaussian predictions u = (I + C'C)^-1 C'(y - X beta), and the scale that goes with them."""
    u = []
    residuals = []
    for batch, c in zip(system.batches, system.loadings(roots), strict=True):
        r = batch.y - batch.x @ beta
        u.append(times(invert(transposed(c) @ c + np.eye(c.shape[2]))[0], times(transposed(c), r)))
        residuals.append((r - times(c, u[-1]))[batch.mask])
    r = np.concatenate(residuals)
    return SolvedEffects(beta, u, r), float(
        np.sqrt((r @ r + sum(np.sum(batch_effects**2) for batch_effects in u)) / len(r))
    )


def _settle(
    system: System, loadings: list[Floats], effects: SolvedEffects, sigma: float, tol: float
) -> tuple[SolvedEffects, float]:
    """Refit the effects until the residuals change little; also return that change."""
    for step in range(50):
        last = effects
        effects = system.refit(loadings, effects, sigma)
        change = float(np.sqrt(np.mean(((effects.r - last.r) / np.maximum(np.abs(last.r), sigma)) ** 2)))
        if change < tol:
            break
        if step >= 2:
            effects = system.catch_up(loadings, last, effects, sigma)
    return effects, change


def _solve_scale(tuning: Huber, squares: Floats, factors: Floats, scale: float) -> float:
    """The scale at which single entries with these squares and consistency factors meet their equation."""
    ratios = squares / np.maximum(factors, 1e-12)
    first = None
    for _ in range(100):
        top, bottom = tuning.scale_weights(ratios / scale**2)
        old = scale
        scale = float(np.sqrt(top @ squares / (bottom @ factors))) + 1e-100
        first = first or abs(scale / old - 1)
        if abs(scale / old - 1) <= min(first / 20, 1e-2):
            break
    return scale


def _step(kind: BlockType, root: Floats, u: Floats, factors: Floats) -> Floats:
    """The matrix that multiplies U; the identity once the type's equation A = E holds on its active entries."""
    active = np.flatnonzero(np.diag(root))
    step = np.eye(len(root))
    if not active.size:
        return step
    if kind.tuning.size == 1:
        return step * _solve_scale(kind.tuning, u.ravel() ** 2, factors.ravel(), 1.0)
    u = u[:, active]
    factors = factors[:, active[:, None], active]
    nudge = 1e-13 * np.trace(factors.mean(axis=0)) * np.eye(len(active))
    top, bottom = kind.tuning.scale_weights(np.abs(dots(u, times(invert(factors + nudge)[0], u))))
    seen = (u.T * top) @ u + nudge
    expected = np.tensordot(bottom, factors, 1) + nudge
    step[np.ix_(active, active)] = np.linalg.cholesky(seen) @ np.linalg.inv(np.linalg.cholesky(expected))
    return step


def _per_row(
    system: System, length: int, roots: list[Floats], effects: SolvedEffects, sigma: float
) -> tuple[Floats, ...]:
    """Each row's random effects, their weights, and the row's own weight."""
    row_effects, effect_weights = np.empty((2, length, system.batches[0].slots.shape[2]))
    weights = np.empty(length)
    by_batch = system.by_batch(system.residual.effect_weight((effects.r / sigma) ** 2))
    for index, (batch, u) in enumerate(zip(system.batches, effects.u, strict=True)):
        batch.scatter(row_effects, batch.by_row(u @ system.factor(index, roots).T))
        batch.scatter(effect_weights, batch.by_row(system.block_weights(index, u / sigma)))
        batch.scatter(weights, by_batch[index])
    return row_effects, effect_weights, weights
