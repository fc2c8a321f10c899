"""Starting values: a regression for beta, then variance ratios from its residuals."""

from __future__ import annotations

import numpy as np

from .._arrays import MAD_TO_SD, Bools, Floats, times, transposed
from ..design.batches import batches_of, structure_gram
from ..design.core import Design
from ..exceptions import ExactFitError
from ..solver.space import Space
from .base import Options, Start
from .regression import least_squares, robust_regression
from .two_step import two_step_ratios

_START_ROWS = 20_000
_MARGIN = 0.05


def robust_start(design: Design, space: Space, options: Options) -> Start:
    beta = robust_regression(design.x, design.y, options.seed)
    residuals = design.y - design.x @ beta
    z = residuals / residual_unit(design, residuals, robust=True)
    if options.init == "2sgs":
        return Start(beta, space.project(two_step_ratios(design, z), _MARGIN))
    return Start(beta, space.project(moment_ratios(design, z, np.abs(z) < 3), _MARGIN))


def plain_start(design: Design, space: Space, options: Options) -> Start:
    beta = least_squares(design.x, design.y)
    residuals = design.y - design.x @ beta
    z = residuals / residual_unit(design, residuals, robust=False)
    return Start(beta, space.project(moment_ratios(design, z, np.ones(len(z), dtype=bool)), _MARGIN))


def residual_unit(design: Design, residuals: Floats, robust: bool) -> float:
    """The residuals' typical size, which must be more than rounding error."""
    sizes = np.abs(residuals)
    unit = float(np.median(sizes) * MAD_TO_SD if robust else sizes.mean())
    if unit <= 1e-13 * np.median(np.abs(design.y)) or unit <= 1e-14 * np.quantile(sizes[:5000], 0.55):
        raise exact_fit("The fixed effects fit " + ("over half of" if robust else "all") + " the responses")
    return unit


def exact_fit(what: str) -> ExactFitError:
    return ExactFitError(
        f"{what} exactly, so the scale is zero: an exact fit. Check that the response is not also a "
        "predictor. If it is mostly one value or has few distinct values, use estimator='reml' or a model "
        "for discrete data."
    )


def leading_groups(design: Design, cost: Floats, budget: float) -> int:
    """How many of the first groups, a fair sample, fit the budget; at least 100, and all if nearly all."""
    count = max(int(np.searchsorted(np.cumsum(cost), budget)), 100)
    return count if 2 * count < design.n_groups else design.n_groups


def moment_ratios(design: Design, residuals: Floats, keep: Bools) -> Floats:
    """Least squares of the products of the residuals kept on I and the V_j."""
    count = leading_groups(design, design.sizes, _START_ROWS)
    if count < design.n_groups:
        design = design.take_groups(np.arange(count))
    keep = keep[: len(design.y)]
    residuals = np.where(keep, residuals[: len(keep)], 0)
    products = np.zeros(design.structure.n_params + 1)
    products[0] = residuals @ residuals
    for batch in batches_of(design):
        totals = times(transposed(batch.z), batch.gather(residuals))
        products[1:] += np.tensordot(batch.basis(), totals.T @ totals, 2)
    variances = np.linalg.lstsq(structure_gram(design, keep), products, rcond=1e-10)[0]
    return variances[1:] / max(variances[0], 0.03 * products[0] / max(keep.sum(), 1), 1e-6)
