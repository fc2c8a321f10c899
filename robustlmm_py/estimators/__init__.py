"""The table of estimators, and the steps that they share: start, standardise, solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..design.core import Design
from ..exceptions import DataError, OptionError
from ..solver.space import Space
from .base import Estimate, Options, Solution, Start, Tick
from .composite.fitting import fit_composite, fit_rows
from .likelihood import fit_gaussian
from .reweighted.fitting import fit_reweighted
from .smdm import fit_smdm
from .starts import plain_start, residual_unit, robust_start


@dataclass(frozen=True)
class Estimator:
    title: str
    solve: Callable[[Design, Space, Start, Options, Tick], Solution]
    cov_types: tuple[str, ...]  # the default first
    n_rhos: int = 0  # one for S, two for tau and MM, none without a high-breakdown start
    default_rho: str = "optimal"
    on_couples: bool = False
    gaussian: bool = False


_SANDWICHES = ("sandwich", "steady", "unitwise")

ESTIMATORS = {
    "composite-tau": Estimator("composite tau", partial(fit_composite, "tau"), _SANDWICHES, 2, on_couples=True),
    "composite-s": Estimator("composite S", partial(fit_composite, "s"), _SANDWICHES, 1, on_couples=True),
    "composite-mm": Estimator("composite MM", partial(fit_composite, "mm"), _SANDWICHES, 2, on_couples=True),
    "tau": Estimator("classical tau", partial(fit_rows, "tau"), _SANDWICHES, 2),
    "s": Estimator("classical S", partial(fit_rows, "s"), _SANDWICHES, 1, default_rho="rocke"),
    "mm": Estimator("classical MM", partial(fit_rows, "mm"), _SANDWICHES, 2),
    "reweighted": Estimator("reweighted", fit_reweighted, ("sandwich",), 2),
    "smdm": Estimator("SMDM", fit_smdm, ("model",)),
    "ml": Estimator("ML", partial(fit_gaussian, False), ("model", "sandwich"), gaussian=True),
    "reml": Estimator("REML", partial(fit_gaussian, True), ("model", "sandwich"), gaussian=True),
}


@contextmanager
def guarded() -> Iterator[None]:
    """Turn a numerical failure into an error of ours. Overflow in a trial step is harmless, and stays silent."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The fit broke down numerically ({error}). The model is probably too rich for these data, or a "
            "predictor has a wild value. Simplify the model, or check the predictors' ranges."
        ) from error


def estimate(design: Design, options: Options, start: Start | None = None, tick: Tick = lambda: None) -> Estimate:
    method, space = ESTIMATORS[options.estimator], Space(design, options.min_ratio)
    if not space.contains(space.origin):
        raise OptionError(f"min_ratio={options.min_ratio} gives a covariance that is not positive definite.")
    if start is None:
        start = (robust_start if method.n_rhos else plain_start)(design, space, options)
    else:
        start = replace(start, gamma=space.project(start.gamma))
    residuals = design.y - design.x @ start.beta
    unit = residual_unit(design, residuals, robust=method.n_rhos > 0)
    # Beyond the clip a value has no weight anyway, and its powers stay finite.
    standard = design.with_response(residuals.clip(-1e50 * unit, 1e50 * unit) / unit)
    solution = method.solve(standard, space, replace(start, beta=np.zeros_like(start.beta)), options, tick)
    if not np.isfinite([*solution.beta, *solution.gamma, solution.eta]).all():
        raise np.linalg.LinAlgError("the estimates are not finite")
    return Estimate(standard, space, solution, start.beta, unit)
