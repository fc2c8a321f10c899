"""Predictions for the population or for given groups, with their intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Floats, dots, times, transposed
from ..design.batches import build_batches
from ..estimators.reweighted.screening import conditional
from ..exceptions import NotAvailableError
from ..reading.new_rows import NewRows
from .effects import Effects
from .fit import Fit


class Prediction:
    """Predicted means. `se_mean` is the error of the mean, and `se_obs` that of one new, clean observation."""

    def __init__(self, fit: Fit, rows: NewRows, mean: Floats, var_mean: Floats, var_noise: Floats) -> None:
        self._fit = fit
        self.predicted_mean = spread_over(rows, mean)
        self.se_mean = spread_over(rows, np.sqrt(np.maximum(var_mean, 0)))
        self.se_obs = spread_over(rows, np.sqrt(var_mean + var_noise))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """(rows, 2) limits for the mean, or with obs=True for a new observation."""
        error = (self.se_obs if obs else self.se_mean).to_numpy()
        return self.predicted_mean.to_numpy()[:, None] + np.outer(error * self._fit.quantile(alpha), [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack(
            [self.predicted_mean, self.se_mean, self.conf_int(False, alpha), self.conf_int(True, alpha)]
        )
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, names)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def spread_over(rows: NewRows, values: Floats) -> pd.Series:
    """NaN where a new row has a missing value."""
    out = np.full(len(rows.index), np.nan)
    out[rows.complete] = values
    return pd.Series(out, rows.index)


def fitted_rows(fit: Fit) -> NewRows:
    problem = fit.problem
    return NewRows(problem.index, np.ones(len(problem.y), dtype=bool), problem.exog, problem.structure, problem.groups)


def _fixed_variance(fit: Fit, slopes: Floats) -> Floats:
    covariance = fit.record.cov_params[: slopes.shape[1], : slopes.shape[1]]
    unknown = slopes[:, np.isnan(np.diag(covariance))].any(axis=1)
    return np.where(unknown, np.nan, dots(slopes @ np.nan_to_num(covariance), slopes))


def for_population(fit: Fit, rows: NewRows) -> Prediction:
    assert rows.structure is not None
    noise = fit.record.eta * fit.design.scaling.apply(rows.structure).row_variances(fit.working[1])
    if (noise <= 0).any():
        raise NotAvailableError("The fitted covariance is not semi-definite, and gives some of these rows no variance.")
    return Prediction(fit, rows, rows.exog @ fit.record.beta, _fixed_variance(fit, rows.exog), noise)


def for_groups(fit: Fit, rows: NewRows, effects: Effects) -> Prediction:
    """The new rows join their groups as cells that are not used; a new group then has none that is."""
    assert rows.structure is not None and rows.groups is not None
    problem, record, design, count = fit.problem, fit.record, fit.design, len(rows.exog)
    old = np.flatnonzero(np.isin(problem.groups, rows.groups))
    groups = np.concatenate([problem.groups[old], rows.groups])
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    structure = design.scaling.apply(problem.structure.take(old).followed_by(rows.structure)).take(order)

    def joined(known: Floats) -> Floats:
        return np.concatenate([known, np.zeros((count, *known.shape[1:]), dtype=known.dtype)])[order]

    x, used, seen = (
        joined(problem.exog[old]),
        joined(effects.used[old]),
        joined(np.ones(len(old), dtype=bool)),
    )
    residuals = joined(problem.y[old] - problem.exog[old] @ record.beta)
    own = None if record.effects is None else joined(np.linalg.solve(design.effect_map, record.effects[old].T).T)
    shift, variance, borrowed = np.empty(len(order)), np.empty(len(order)), np.empty_like(x)
    for batch in build_batches(structure, np.concatenate([[0], np.cumsum(sizes[sizes > 0])])):
        keep = batch.gather(used)
        given = conditional(batch.z, batch.gather(residuals) * keep, keep, batch.covariance(effects.gamma))
        predicted, gain = given.effects, batch.z @ given.h
        if own is not None:
            predicted, (b, n) = np.zeros_like(predicted), np.nonzero(batch.gather(seen))
            predicted[b[:, None], batch.slots[b, n]] = own[batch.rows[b, n]]
        batch.scatter(shift, times(batch.z, predicted))
        batch.scatter(variance, dots(gain, batch.z))
        batch.scatter(borrowed, gain @ (transposed(batch.z * keep[..., None]) @ batch.gather(x)))
    new = np.argsort(order)[len(old) :]
    var_mean = effects.eta * variance[new] + _fixed_variance(fit, rows.exog - borrowed[new])
    return Prediction(fit, rows, rows.exog @ record.beta + shift[new], var_mean, np.full(count, effects.eta))
