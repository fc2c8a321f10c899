"""Sandwich covariances: the plain ones, and Bell and McCaffrey's adjustment for each group's leverage."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, Ints, dots, transposed
from .._threads import chunks
from ..design.core import Design
from ..estimators.base import Estimate, Solution
from ..gaussian import Gaussian, Sigma
from ..solver.space import Coordinates
from .freedom import BellMcCaffrey

# The most groups, and the most numbers, of which the k x k matrices are kept for the degrees of freedom.
_KEPT_GROUPS = 200
_KEPT_ENTRIES = 4_000_000
# A group with more leverage than this in some direction fits it exactly.
_FULL_LEVERAGE = 1 - 1e-6
# A sandwich below this share of the model's variance has seen nothing.
_UNSEEN = 0.05


def influence_of(estimate: Estimate, cov_type: str) -> tuple[Floats, Floats, Ints]:
    """(n, Q) the derivative of the estimate in each group's case weight; the directions with none; and the groups."""
    solution = estimate.solution
    equations = solution.evidence.equations(cov_type)
    # The paper's table treats a parameter on its bound as free.
    flat = cov_type == "unitwise" and not solution.noiseless
    local = Coordinates.flat(solution.gamma) if flat else estimate.space.coordinates(solution.gamma)
    inverse, blind = equations.inverse(local, solution.noiseless)
    return (equations.scores.mean(axis=0) - equations.scores) @ inverse.T, blind, equations.groups


def _sigma(estimate: Estimate) -> Sigma:
    evidence = estimate.solution.evidence
    return Gaussian(estimate.design, evidence.keep, evidence.weighting).at(estimate.solution.gamma)


def plain_sandwich(estimate: Estimate, cov_type: str, rare_levels: bool) -> tuple[Floats, Floats, int]:
    """n / (n - 1) times the sum of the influences' squares; its blind directions; and n."""
    influence, blind, groups = influence_of(estimate, cov_type)
    design = estimate.design
    k = design.x.shape[1]
    count = len(groups)
    if cov_type == "steady" or estimate.solution.evidence.allows_for_leverage:
        # A group pulls the fit towards itself. This is the effect of leaving it out, to second order.
        sigma = _sigma(estimate)
        solved = sigma.solve(design.x) @ sigma.beta_covariance
        influence[:, :k] = _series(design, np.eye(k), solved, influence[:, :k], groups, [1, 1])
    matrix = influence.T @ influence * count / max(count - 1, 1)
    if rare_levels:
        precision = Gaussian(design, None, estimate.solution.evidence.weighting).at(estimate.solution.gamma).precision
        matrix[:k, :k] += _unseen(matrix[:k, :k], precision / estimate.solution.eta)
    return matrix, blind, count


def _series(
    design: Design, whiten: Floats, weighted: Floats, start: Floats, groups: Ints, terms: list[float]
) -> Floats:
    """(I + sum_m terms_m L_i^m) times each group's row of `start`, where L_i = weighted_i' X_i whiten."""
    steps = np.zeros((design.n_groups, len(whiten)))
    total = start.copy()
    steps[groups] = start
    for coefficient in terms:
        along = np.zeros(len(design.y))
        for column, step in zip(design.x.T, whiten @ steps.T, strict=True):
            along += column * step.repeat(design.sizes)
        steps = np.column_stack([np.bincount(design.group, column * along, design.n_groups) for column in weighted.T])
        total += coefficient * steps[groups]
    return total


def _unseen(sandwich: Floats, precision: Floats) -> Floats:
    """The model's variance where the sandwich has next to none, as for a level that one group fits exactly."""
    sizes, axes = np.linalg.eigh(precision)
    roots = np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    ratios, directions = np.linalg.eigh((axes * roots).T @ sandwich @ (axes * roots))
    directions = (axes / roots) @ directions
    return directions * np.where(ratios < _UNSEEN, 1 - ratios, 0) @ directions.T


def adjusted_sandwich(estimate: Estimate) -> tuple[Floats, Floats, BellMcCaffrey]:
    """The sandwich with each influence on beta times (I - L_i)^(-1/2); its blind directions; and its df.

    To first order the estimate moves by H^-1 sum X_i'W_i r_i. L_i = H^-1 X_i'W_i X_i is a group's leverage, and Omega_i
    the covariance of its term under the model. The columns are whitened by H, which makes L_i symmetric.
    """
    influence, blind, groups = influence_of(estimate, "adjusted")
    design = estimate.design
    solution = estimate.solution
    weighted = solution.evidence.weighted_columns()
    k = design.x.shape[1]
    whiten, unwhiten = _whitening(design.x.T @ weighted + solution.evidence.prior_precision)
    weighted = (whiten.T @ weighted.T).T
    by_chunk = [dots(design.x[rows] @ whiten, weighted[rows]) for rows in chunks(len(weighted))]
    traces = np.bincount(design.group, np.concatenate(by_chunk))[groups]
    del by_chunk
    chosen, counts = _representatives(traces, k)
    leverage, omega = _group_matrices(design, groups[chosen], whiten, weighted, solution)
    enlarge, exact = enlargements(leverage)

    whitened = influence[:, :k] @ unwhiten
    rest = np.delete(traces, chosen).max(initial=0)
    # The binomial series of (I - L)^(-1/2), far enough for the largest leverage among the other groups.
    terms = [1 / 2, 3 / 8, 5 / 16, 35 / 128, 63 / 256, 231 / 1024]
    if rest < 1e-3:
        terms = []
    elif rest < 0.1:
        terms = terms[:2]
    enlarged = _series(design, whiten, weighted, whitened, groups, terms)
    enlarged[chosen] = (enlarge @ whitened[chosen, :, None])[..., 0]
    influence[:, :k] = enlarged @ whiten.T
    influence[:, k:] *= np.sqrt(len(groups) / max(len(groups) - 1, 1))
    matrix = influence.T @ influence
    # What a group fits exactly leaves no residual, so there the model's variance stands in.
    matrix[:k, :k] += solution.eta * whiten @ (exact @ omega @ exact).sum(axis=0) @ whiten.T
    return matrix, blind, BellMcCaffrey.of(design.beta_map @ whiten, counts, leverage, omega, enlarge)


def enlargements(leverage: Floats) -> tuple[Floats, Floats]:
    """(I - L_i)^(-1/2), which is zero where a group fits exactly; and the projections onto those directions."""
    sizes, axes = np.linalg.eigh(leverage)
    is_full = sizes[..., None, :] > _FULL_LEVERAGE
    factors = np.where(is_full, 0, np.maximum(1 - sizes[..., None, :], 1e-12) ** -0.5)
    return axes * factors @ transposed(axes), axes * is_full @ transposed(axes)


def _whitening(bread: Floats) -> tuple[Floats, Floats]:
    """A with A'H A = I, and the inverse of its transpose. A direction that H lacks gets next to no leverage."""
    scale = np.sqrt(np.maximum(np.diag(bread), 1e-12 * np.diag(bread).max()))
    sizes, axes = np.linalg.eigh((bread + bread.T) / 2 / scale / scale[:, None])
    roots = np.sqrt(np.where(sizes > 1e-13, sizes, 1))
    return axes / roots / scale[:, None], axes * roots * scale[:, None]


def _representatives(traces: Floats, width: int) -> tuple[Ints, Floats]:
    """The groups of most leverage and an even sample of the others, with the number that each stands for."""
    count = len(traces)
    most = int(np.clip(_KEPT_ENTRIES // width**2, 20, _KEPT_GROUPS))
    if count <= most:
        return np.arange(count), np.ones(count)
    # Rounded, so that groups of equal leverage keep their order, which is a fair sample.
    order = np.argsort(-np.round(traces / traces.max(), 6), kind="stable")
    half = most // 2
    sample = np.sort(order[half:])[((np.arange(half) + 0.5) * (count - half) / half).astype(int)]
    return np.concatenate([order[:half], sample]), np.repeat([1, (count - half) / half], half)


def _group_matrices(
    design: Design, groups: Ints, whiten: Floats, weighted: Floats, solution: Solution
) -> tuple[Floats, Floats]:
    """(n, k, k) L_i and Omega_i / eta for these groups."""
    part = design if len(groups) == design.n_groups else design.take_groups(groups)
    rows = design.rows_of(groups)
    x = part.x @ whiten
    weighted = weighted[rows]
    weighting = solution.evidence.weighting
    spread = Gaussian(part, None, weighting and weighting.take(rows)).at(solution.gamma).multiply(weighted)
    members = list(map(slice, part.offsets[:-1], part.offsets[1:]))
    leverage = np.stack([weighted[group].T @ x[group] for group in members])
    omega = np.stack([weighted[group].T @ spread[group] for group in members])
    return (leverage + transposed(leverage)) / 2, omega
