"""Estimates with their errors and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr

from .._arrays import Bools, Floats
from .._typing import Unchecked
from ..exceptions import OptionError
from .fit import Fit, t_quantile


class Vector(pd.Series):
    """A labelled Series that also takes positions, for code written when statsmodels returned an array."""

    def __getitem__(self, key: Unchecked) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


def _limits(estimate: Floats, reach: Floats, kinds: Sequence[str]) -> Floats:
    """(m, 2) intervals: on the log scale for what is positive, Fisher's for a correlation, and the logit for a share.

    That keeps them in range, and covers better.
    """
    centre = estimate[:, None]
    reach = np.outer(reach, [-1, 1])
    limits = centre + reach
    rows = np.isin(kinds, ("variance", "positive")) & (estimate > 0)
    limits[rows] = centre[rows] * np.exp((reach[rows] / centre[rows]).clip(-200, 200))
    rows = np.isin(kinds, "correlation") & (np.abs(estimate) < 1)
    limits[rows] = np.tanh(np.arctanh(centre[rows]) + reach[rows] / (1 - centre[rows] ** 2))
    rows = np.isin(kinds, "power")
    limits[rows] = limits[rows].clip(1, 2)
    rows = np.isin(kinds, "share") & (estimate > 0) & (estimate < 1)
    limits[rows] = expit(logit(centre[rows]) + reach[rows] / (centre[rows] * (1 - centre[rows])))
    return limits


def _table(
    names: Sequence[str],
    estimate: Floats,
    error: Floats,
    df: Floats,
    kinds: Sequence[str],
    alpha: float,
    is_tested: Bools | bool = True,
) -> pd.DataFrame:
    limits = _limits(estimate, t_quantile(alpha, df) * error, kinds)
    t = np.where(is_tested & ~np.isin(kinds, ("positive", "share")), estimate / error, np.nan)
    columns = {"estimate": estimate, "std_err": error, "t": t, "pvalue": 2 * stdtr(df, -np.abs(t))}
    return pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1], "df": df}, index=list(names))


def _kinds(fit: Fit) -> list[str]:
    """What each entry of gamma is."""
    structure = fit.problem.structure
    kinds = ["variance" if is_variance else "other" for is_variance in structure.is_variance]
    if structure.residual.correlation is not None:
        kinds[structure.correlation_span] = structure.residual.correlation.kinds
    elif structure.residual.n_latent:
        kinds[structure.correlation_span] = [term.reported_kind for term in fit.problem.latent_terms]
    return kinds


def tested_correlations(fit: Fit, alpha: float = 0.05) -> pd.DataFrame | None:
    """The correlation's parameters on the scale of their tests, if that is not the one on which they are reported."""
    correlation = fit.problem.structure.residual.correlation
    errors = fit.record.errors.correlation_errors
    if correlation is None or errors is None:
        return None
    params = fit.record.gamma[fit.problem.structure.correlation_span]
    values, slopes = correlation.tested(params)
    if np.allclose(slopes, correlation.reported(params)[1], 1e-9, 0):
        return None
    errors = errors * np.abs(slopes)
    return _table(
        fit.problem.names.correlation, values, errors, fit.variance_df(values, errors), correlation.kinds, alpha
    )


def _with_tested_correlations(table: pd.DataFrame, fit: Fit, alpha: float) -> pd.DataFrame:
    """An AR(1) correlation is reported for one unit of time, but has the test and interval of the usual gap's."""
    tested = tested_correlations(fit, alpha)
    correlation = fit.problem.structure.residual.correlation
    if tested is None or correlation is None:
        return table
    for limit in ("lower", "upper"):
        params = np.maximum(correlation.from_tested(tested[limit].to_numpy()), correlation.lower)
        tested[limit] = correlation.reported(params)[0]
    columns = ["t", "pvalue", "lower", "upper", "df"]
    table.loc[tested.index, columns] = tested[columns]
    return table


def parameter_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The fixed effects, the variance ratios, the residual model's parameters, and a family's other coefficients."""
    k = len(fit.record.beta)
    estimate = fit.params.copy()
    error = fit.errors
    span = slice(k, k + len(fit.record.gamma))
    count = len(fit.coefficients)
    df = np.concatenate([fit.df_fe, fit.variance_df(estimate[span], error[span]), np.full(count, fit.record.errors.df)])
    table = _table(fit.param_names, estimate, error, df, ["other"] * k + _kinds(fit) + ["other"] * count, alpha)
    return _with_tested_correlations(table, fit, alpha)


def variance_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The variances in data units. A Wald test of a variance against zero is not valid, so none is shown."""
    estimate = fit.variances
    error = np.sqrt(np.diag(fit.record.errors.cov_variances))
    kinds = [*_kinds(fit), "variance"]
    df = fit.variance_df(estimate, error)
    table = _table(fit.problem.names.variances, estimate, error, df, kinds, alpha, ~np.isin(kinds, "variance"))
    table.insert(6, "ratio", np.append(np.where(fit.problem.structure.is_over_eta, fit.record.gamma, np.nan), 1))
    if not fit.observation.has_free_scale:
        return table.iloc[:-1].assign(ratio=np.nan)
    return _with_tested_correlations(table, fit, alpha)


def shape_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """A family's own parameters, of which only coefficients have tests; and the variances of the zeros' effects."""
    parameters = fit.observation.parameters()
    values = np.array([parameter.value for parameter in parameters])
    slopes = fit.shape_slopes
    variances = fit.uncertainty.variances(slopes)
    error = np.sqrt(np.where((variances > 0) & ~fit.uncertainty.is_unknown(slopes), variances, np.nan))
    names = [parameter.name for parameter in parameters]
    kinds = [parameter.kind for parameter in parameters]
    is_tested = np.array([name in fit.coefficients for name in names], dtype=bool)
    table = _table(names, values, error, np.full(len(values), float(fit.record.errors.df)), kinds, alpha, is_tested)
    if fit.zeros is None:
        return table
    return pd.concat([table, variance_table(fit.zeros, alpha)[table.columns].rename("zero: {}".format)])


def whole_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The fixed effects, the variances, and any shape."""
    fixed = parameter_table(fit, alpha).iloc[: len(fit.record.beta)]
    return joined_tables(fixed, variance_table(fit, alpha), shape_table(fit, alpha))


def joined_tables(fixed: pd.DataFrame, variances: pd.DataFrame, shape: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part for part in (fixed, variances, shape) if len(part)]).reindex(columns=variances.columns)


def exponentiated(fit: Fit, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The coefficients as ratios, with errors by the delta method; and what the ratios are called."""
    if fit.observation.ratios is None:
        raise OptionError("exponentiate needs a logarithm on the left side, or a log, logit or cloglog link.")
    name, base = fit.observation.ratios
    ratios = np.exp(np.minimum(base * table[["estimate", "lower", "upper"]], 700))
    return table.assign(**ratios, std_err=base * table["std_err"] * ratios["estimate"]), name
