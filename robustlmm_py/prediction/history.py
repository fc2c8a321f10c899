"""Predictions for levels whose earlier rows were not fitted. Those rows inform the effects, and nothing else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._typing import Unchecked
from ..design.core import Design
from ..design.groupings import series_of
from ..estimators.screening.cells import screen
from ..exceptions import DataError, OptionError
from ..gaussian import Gaussian, Sigma, Weighting
from ..observation import Family, TwoParts
from ..reading.containers import Table
from ..reading.needs import Need
from ..reading.new_responses import new_responses
from ..reading.new_rows import Extras, NewRows, new_rows, table_of
from ..reading.problem import Problem
from ..results.fit import Fit
from ..results.quantile_residuals import tails_of
from .effects import CUTOFF, Effects
from .new_rows import Joined, fixed_part, observation_on, some_rows
from .result import Prediction
from .strays import strays_of

_MOST_STEPS = 50
_SETTLED = 1e-8
_LEAST_PRECISION = 1e-8


def family_on(fit: Fit, model: Family, rows: NewRows) -> Family:
    """The model of new rows' responses at the fit's estimates, with a typical level's dispersion."""
    assert rows.structure is not None
    model = model.on_rows(rows.sides or {}, len(rows.exog))
    if isinstance(fitted := observation_on(fit, rows, True, False), TwoParts):
        model = replace(model, zero_effects=fitted.zero_effects)  # type: ignore[call-arg]
    return model.with_noise(rows.structure.residual.scale, rows.structure.residual.weights).with_shape(fit.family.shape)


def from_history(
    fit: Fit, effects: Effects, exog: Unchecked, history: Unchecked, extras: Extras, is_forecast: bool
) -> tuple[Prediction, NewRows]:
    """The history and the new rows are read as one table, so that a level new to the fit is the same in both."""
    if not all(given is None or isinstance(given, str) for given in vars(extras).values()):
        raise OptionError("With history, groups, time, weights and offset must be columns of both tables.")
    if fit.zeros is not None:
        raise OptionError("history cannot inform the random terms of the zeros. Fit again with those rows.")
    need: Need = "effects" if fit.problem.structure.residual.correlation is None else "forecast"
    earlier = table_of(history)
    later = table_of(exog)
    try:
        complete = new_rows(fit.problem, earlier.frame, need, True, extras).complete
        is_known, y, model = new_responses(fit.problem, earlier, complete)
    except DataError as error:
        raise DataError(f"In history: {error}") from None
    wanted = new_rows(fit.problem, later.frame, need, True, extras)
    parts = [_with_index_as_columns(earlier)[is_known], _with_index_as_columns(later)[wanted.complete]]
    rows = new_rows(fit.problem, pd.concat(parts, ignore_index=True), need, True, extras)
    joined = Joined(fit, rows, effects, is_forecast, n_history=len(y))
    past, future = np.split(joined.new, [len(y)])
    fixed = fixed_part(fit, rows)
    residuals = joined.from_fixed_part.copy()
    keep = joined.sigma.keep.copy()
    keep[past] = ~np.isnan(fixed[: len(y)]) & ~_were_fitted(fit.problem, earlier.index[is_known], rows, y)
    _refuse_repeated_times(joined.sigma.gaussian.design, keep)
    if isinstance(model, Family):
        family = family_on(fit, model, some_rows(rows, slice(len(y))))
        sigma = _informed_by_family(joined, keep, residuals, family, y, np.nan_to_num(fixed[: len(y)]), effects.eta)
    else:
        residuals[past] = np.nan_to_num(y - fixed[: len(y)])
        design = joined.sigma.gaussian.design
        keep[past] = screen(design, residuals / np.sqrt(effects.eta), keep, effects.gamma, CUTOFF)[past]
        sigma = Gaussian(design, keep).at(effects.gamma)
    mean = fixed[len(y) :] - sigma.innovations(residuals * sigma.keep)[future]
    noise = sigma.residual_diagonal[future]
    of_effects = effects.eta * np.maximum(sigma.diagonal[future] - noise, 0)
    slopes = sigma.innovations(np.column_stack([sigma.gaussian.design.x, np.ones(len(keep))]))[future]
    of_noise = effects.eta * noise * fit.observation.has_free_scale
    prediction = Prediction(fit, wanted, mean, slopes[:, :-1], of_effects, of_noise, strays_of(fit, effects))
    prediction.intercept_share = slopes[:, -1]
    return prediction, wanted


def _were_fitted(problem: Problem, labels: pd.Index, rows: NewRows, y: Floats) -> Bools:
    """Which rows of a history have the label, the group and the response of a fitted row. They must not count twice."""
    assert rows.groups is not None
    groups = rows.groups[: len(y)]
    old = np.flatnonzero(np.isin(problem.groups, groups))
    # To ten digits, since a transformation need not give its last ones again.
    fitted = {(problem.index[row], problem.groups[row], f"{problem.y[row]:.9e}") for row in old}
    found = [(label, group, f"{value:.9e}") in fitted for label, group, value in zip(labels, groups, y, strict=True)]
    return np.array(found, dtype=bool)


def _refuse_repeated_times(design: Design, keep: Bools) -> None:
    """Two values of one series at one time would have to be equal."""
    correlation = design.structure.residual.correlation
    if correlation is None or correlation.needs in ("nothing", "coordinates"):
        return
    if pd.DataFrame({"series": series_of(design), "time": correlation.times})[keep].duplicated().any():
        raise DataError(
            "In history: a series has two rows at one time, counting its fitted rows. "
            "Remove duplicates, and give only rows that were not fitted."
        )


def _with_index_as_columns(table: Table) -> pd.DataFrame:
    names = [name for name in table.index.names if name is not None and name not in table.frame]
    return table.frame.reset_index(names) if names else table.frame


def _informed_by_family(
    joined: Joined, keep: Bools, residuals: Floats, family: Family, y: Floats, fixed: Floats, variance: float
) -> Sigma:
    """The working Gaussian model at the effects' mode, without the history's values that do not fit the others.

    It sets the history's working `residuals`, and `keep`, in place. Of several values that do not fit, the one
    furthest from the population goes first, since it may be what sets the others off.
    """
    past = joined.new[: len(y)]
    design = joined.sigma.gaussian.design
    gamma = joined.sigma.gamma
    distances = np.abs(family.rough_linear(y, np.random.default_rng(0)) - fixed)
    noise = variance * design.structure.residual.deviations(gamma[design.structure.n_ratios :], past) ** 2
    while True:
        linear = fixed
        weights = np.ones(len(keep))
        for _ in range(_MOST_STEPS):
            terms = family.derivatives(y, linear)
            precisions = np.maximum(np.abs(terms.second), _LEAST_PRECISION)
            residuals[past] = linear - fixed + terms.first / precisions
            weights[past] = precisions * noise
            sigma = Gaussian(design, keep, Weighting(weights, (), (), ())).at(gamma)
            step = fixed + sigma.random_part(residuals * keep)[past] - linear
            linear = linear + step.clip(-1, 1)
            if np.abs(step).max() < _SETTLED:
                break
        given = sigma.conditional(residuals * keep)
        mean = fixed + residuals[past] * keep[past] - (given.residual * np.sqrt(given.variance))[past]
        uncertainty = np.maximum(variance * given.variance[past] - 1 / precisions, 0)
        is_far = (
            keep[past]
            & family.can_stray
            & family.is_measured(y)
            & (np.abs(tails_of(family, y, mean, uncertainty).mildest) > CUTOFF)
        )
        if not is_far.any():
            return sigma
        groups = pd.Series(distances * is_far).groupby(design.group[past])
        keep[past[is_far & (distances == groups.transform("max").to_numpy())]] = False
