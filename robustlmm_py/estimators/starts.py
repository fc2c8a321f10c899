"""Starting values: a regression for beta, then covariance parameters from its residuals."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import MAD_TO_SD, Bools, Floats, as_column, slices, times, weighted_median
from ..design.core import Design
from ..design.groupings import row_weights
from ..design.pairing import count_couples, weighted_pairs
from ..exceptions import ExactFitError
from ..solver.space import Space
from .base import Options, Start
from .regression import least_squares, robust_regressions
from .two_step import two_step_ratios

# Enough rows, and couples of them, for moments that are only a start.
_START_ROWS = 10_000
_START_COUPLES = 60_000
# A start keeps each variance ratio this far from its bound.
START_MARGIN = 0.05
# Residuals beyond this many scales are left out of the moments.
MOMENT_CUTOFF = 3
# Data with fewer rows for each coefficient have several local minima, and up to so many rows, seeking them is cheap.
_SMALL_ROWS_PER_COLUMN = 15
_SMALL_ROWS = 600
# Two starts are the same if their fitted values differ by less, in scales.
_SAME_START = 0.05


def robust_start(design: Design, space: Space, options: Options, several: bool = True) -> Start:
    """A high-breakdown start; with `several`, also others on small data. None of them comes from least squares."""
    length, width = design.x.shape
    small = several and length <= min(_SMALL_ROWS_PER_COLUMN * width, _SMALL_ROWS)
    first, *others = robust_regressions(design.x, design.y, row_weights(design), options.seed, small)
    unit = residual_unit(design, design.y - design.x @ first, robust=True)

    def completed(beta: Floats) -> Start:
        z = (design.y - design.x @ beta) / unit
        if options.init == "2sgs":
            gamma = two_step_ratios(design, z)
        else:
            gamma = moment_ratios(design, z, np.abs(z) < MOMENT_CUTOFF)
        return Start(beta, space.project(gamma, START_MARGIN))

    distinct = [first]
    for beta in others:
        if all(np.linalg.norm(beta - earlier) > _SAME_START * unit for earlier in distinct):
            distinct.append(beta)
    main, *rest = map(completed, distinct)
    return Start(main.beta, main.gamma, others=tuple(rest))


def plain_start(design: Design, space: Space, options: Options) -> Start:
    """Least squares, and the moments of all its residuals."""
    beta = least_squares(design.x, design.y)
    residuals = design.y - design.x @ beta
    z = residuals / residual_unit(design, residuals, robust=False)
    return Start(beta, space.project(moment_ratios(design, z, np.ones(len(z), dtype=bool)), START_MARGIN))


def residual_unit(design: Design, residuals: Floats, robust: bool) -> float:
    """The residuals' typical size, which must be more than rounding error."""
    sizes = np.abs(residuals)
    step = len(residuals) // 50_000 + 1
    weights = row_weights(design)
    if not robust:
        unit = float(sizes.mean())
    elif weights is None:
        unit = float(np.median(sizes[::step]) * MAD_TO_SD)
    else:
        unit = float(weighted_median(sizes, weights) * MAD_TO_SD)
    level = weighted_median(np.abs(design.y[::step]), None if weights is None else weights[::step])
    first = np.sort(sizes[:5000])
    if unit <= 1e-13 * level or (weights is None and unit <= 1e-14 * first[math.ceil(0.55 * (len(first) - 1))]):
        raise exact_fit("The fixed effects fit " + ("over half of" if robust else "all") + " the responses", robust)
    return unit


def exact_fit(what: str, robust: bool = True) -> ExactFitError:
    if not robust:
        return ExactFitError(
            f"{what} exactly, so the residual variance is zero: an exact fit. Check that the response is not also a "
            "predictor. If it is constant within groups, keep one row of each and fit an ordinary regression."
        )
    return ExactFitError(
        f"{what} exactly, so the scale is zero: an exact fit. Check that the response is not also a "
        "predictor. If it is mostly one value or has few distinct values, use estimator='reml' or a model "
        "for discrete data."
    )


def leading_groups(design: Design, cost: Floats, budget: float) -> int:
    """How many of the first groups, a fair sample, fit the budget; at least 100, and all if nearly all."""
    count = max(int(np.searchsorted(np.cumsum(cost), budget)), 100)
    return count if 2 * count < design.n_groups else design.n_groups


def spans_all_columns(sample: Design) -> bool:
    """Whether a sample of the groups has couples, and a fair share of every direction of the fixed effects."""
    return bool(sample.sizes.max() > 1 and np.linalg.eigvalsh(sample.x.T @ sample.x)[0] > 0.2 * len(sample.y))


def has_full_rank(x: Floats, keep: Bools) -> bool:
    """Whether the rows kept still span the fixed effects. They do not once a factor level has lost all its rows."""
    return bool(np.linalg.eigvalsh((x.T * keep) @ x)[0] > 1e-8 * keep.sum())


def moment_ratios(design: Design, residuals: Floats, keep: Bools) -> Floats:
    """Weighted least squares of the products r_a r_b of the residuals kept on R and Sigma's linear derivatives.

    The other parameters stay at the residual model's start. Many responses add a leading axis.
    """
    count = leading_groups(design, design.sizes, _START_ROWS)
    if count < design.n_groups:
        design = design.take_groups(np.arange(count))
    structure = design.structure
    rows = np.arange(len(design.y))
    gamma = structure.with_ratios(0)
    residuals = np.where(keep, residuals, 0)
    linear = structure.is_over_eta
    partners = None if count_couples(design, None) <= _START_COUPLES else max(2 * _START_COUPLES // len(rows), 2)
    of_rows = np.ones(len(rows)) if (weights := row_weights(design)) is None else weights
    sources = weighted_pairs(design, partners, 0)
    # On balanced data this gives each entry of a group's covariance matrix the same weight.
    pairs_per_row = 2 * float(np.median(sources[0][0].partners).clip(1))
    products = np.zeros((*keep.shape[:-1], linear.sum() + 1))
    gram = np.zeros((*products.shape, linear.sum() + 1))
    for a, b, weight in [(rows, rows, of_rows), *((a, b, w * pairs_per_row) for _, a, b, w in sources)]:
        for piece in slices(len(a), 20_000):
            i = a[piece]
            j = b[piece]
            base = structure.residual.entries(i, j, structure.residual.start)
            columns = np.vstack([base, structure.derivatives(i, j, gamma)[linear]])
            both_kept = keep[..., i] & keep[..., j]
            pair_weights = np.where(both_kept, weight[piece], 0)
            weighted = columns * pair_weights[..., None, :]
            gram += weighted @ columns.T
            products += times(weighted, residuals[..., i] * residuals[..., j])
    variances = times(np.linalg.pinv(gram, 1e-10, hermitian=True), products)
    if not design.has_independent_groups and structure.terms and structure.residual.correlation is not None:
        # Pairs of neighbours would outvote the rows' own squares, and may deny the correlation that was assumed.
        variances[0] = max(
            np.mean((residuals**2)[rows][keep[rows]]) - variances[1:] @ structure.is_variance[linear], 0.1
        )
    noise = np.maximum(np.maximum(variances[..., 0], 0.03 * products[..., 0] / (gram[..., 0, 0] + 1e-300)), 1e-6)
    gamma = np.tile(gamma, (*keep.shape[:-1], 1))
    gamma[..., linear] += variances[..., 1:] / as_column(noise)
    return gamma
