"""How much each smooth is penalised: REML's choice for the Gaussian model that matches the likelihood at a point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from ..._arrays import Floats, eigen
from ...design.core import Design
from .laplace import Laplace
from .mode import FamilyLikelihood

# Lambda is sought between these multiples of the least and of the largest information on a curve's components.
_RANGE = (1e-4, 1e4)
_GRID = 41
_REFINEMENTS = 4
_MOST_SWEEPS = 20
# In degrees of freedom.
SETTLED = 2e-3
# At the start, the roughest component of a curve is shrunk by half.
_FIRST_SHARE = 1.0


def has_smooths(design: Design) -> bool:
    return design.penalty is not None and bool(design.penalty.smooths)


def penalised_directions(design: Design) -> Floats:
    assert design.penalty is not None
    return np.hstack([orth(root.T) for root in design.penalty.roots(design.beta_map)])


def smoothest_directions(design: Design, count: int) -> Floats:
    """(k, r) the `count` directions of beta that are penalised least, and at any rate all that are not penalised."""
    k = design.x.shape[1]
    if count >= k or not has_smooths(design):
        return np.eye(k)
    assert design.penalty is not None
    roots = design.penalty.roots(design.beta_map)
    axes = eigen(np.sum([root.T @ root / np.sum(root**2) for root in roots], axis=0))[1]
    return axes[:, : max(count, k - sum(map(len, roots)))]


def first_smoothness(design: Design, information: float) -> Floats:
    """Given that of all rows together."""
    assert design.penalty is not None
    return np.array([_FIRST_SHARE * information / np.sum(root**2) for root in design.penalty.roots(design.beta_map)])


def resmoothed(likelihood: FamilyLikelihood, point: Laplace) -> tuple[Laplace, float]:
    """The likelihood with the best lambdas at this point, and the largest change in a curve's degrees of freedom.

    beta moves so that its gradient stays the same. Under a much heavier penalty, the minimiser could only crawl there.
    """
    design = point.likelihood.design
    penalty = design.penalty
    if penalty is None or penalty.smoothness is None:
        return Laplace(likelihood, point.beta, point.gamma, point), 0.0
    sigma = point.mode.sigma
    precision = sigma.precision.copy()
    totals = sigma.gram[:-1, -1] + sigma.gram[:-1, :-1] @ (penalty.centre + np.zeros(point.k))
    smoothness = penalty.smoothness.copy()
    moved = np.zeros(len(smoothness))
    for _ in range(_MOST_SWEEPS if len(smoothness) > 1 else 1):
        before = moved.copy()
        for number, root in enumerate(penalty.roots(design.beta_map)):
            best, change = _best_lambda(root, precision, totals, smoothness[number])
            precision += (best - smoothness[number]) * root.T @ root
            smoothness[number] = best
            moved[number] += change
        if np.abs(moved - before).max() < SETTLED:
            break
    design = replace(likelihood.design, penalty=replace(penalty, smoothness=smoothness))
    beta = point.beta.copy()
    beta[: point.k] = np.linalg.solve(precision, sigma.precision @ (beta[: point.k] + penalty.centre)) - penalty.centre
    return Laplace(replace(likelihood, design=design), beta, point.gamma, point), float(np.abs(moved).max())


def _best_lambda(root: Floats, precision: Floats, totals: Floats, current: float) -> tuple[float, float]:
    """It minimises sum log(1 + p / lambda) - t^2 / (p + lambda), and changes the df, sum p / (p + lambda).

    p and t are the information on the independent components of root beta, and their scores, without this penalty.
    """
    gains = np.linalg.solve(precision, root.T)
    variances, axes = eigen(root @ gains)
    variances = np.maximum(variances, 1e-14 * variances[-1])
    scores = totals @ gains @ axes / variances
    information = np.maximum(1 / variances - current, 1e-9 * current)
    low, high = np.log([information.min() * _RANGE[0], information.max() * _RANGE[1]])
    for _ in range(_REFINEMENTS):
        grid = np.linspace(low, high, _GRID)
        lambdas = np.exp(grid)[:, None]
        place = int(np.argmin(np.sum(np.log1p(information / lambdas) - scores**2 / (information + lambdas), axis=1)))
        low, high = grid[max(place - 1, 0)], grid[min(place + 1, _GRID - 1)]
    best = float(lambdas[place, 0])
    return best, float(np.sum(information / (information + best) - information / (information + current)))
