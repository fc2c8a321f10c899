"""Estimates with their errors and intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr

from .._arrays import Bools, Floats
from ..exceptions import NotAvailableError
from .fit import Fit, t_quantile


class Vector(pd.Series):
    """A labelled Series that also takes positions, for code written when statsmodels returned an array."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


def _table(
    names: tuple[str, ...], estimate: Floats, error: Floats, df: Floats, scales: tuple[Bools, Bools], alpha: float
) -> pd.DataFrame:
    """`scales` marks the variances and the correlations. Their intervals are built on the log and Fisher's scale,
    which keeps them in range and covers better."""
    reach = np.outer(t_quantile(alpha, df) * error, [-1, 1])
    limits, positive, bounded = (
        estimate[:, None] + reach,
        scales[0] & (estimate > 0),
        scales[1] & (np.abs(estimate) < 1),
    )
    limits[positive] = estimate[positive, None] * np.exp((reach[positive] / estimate[positive, None]).clip(-200, 200))
    limits[bounded] = np.tanh(np.arctanh(estimate[bounded, None]) + reach[bounded] / (1 - estimate[bounded, None] ** 2))
    t = estimate / error
    columns = {"estimate": estimate, "std_err": error, "t": t, "pvalue": 2 * stdtr(df, -np.abs(t))}
    return pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1], "df": df}, index=list(names))


def _scales(fit: Fit, before: int, with_eta: bool) -> tuple[Bools, Bools]:
    structure = fit.problem.structure
    is_correlation = np.zeros(structure.n_params, dtype=bool)
    is_correlation[structure.correlation_span] = ~structure.is_over_eta[structure.correlation_span]
    padding = (before, int(with_eta))
    return np.pad(structure.is_variance, padding, constant_values=(False, True)), np.pad(is_correlation, padding)


def parameter_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The fixed effects, the variance ratios, and the residual model's parameters."""
    k, estimate, error = len(fit.record.beta), fit.params.copy(), np.sqrt(np.diag(fit.record.cov_params))
    df = np.concatenate([fit.df_fe, fit.variance_df(estimate[k:], error[k:])])
    return _table(fit.problem.names.params, estimate, error, df, _scales(fit, k, False), alpha)


def variance_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The variances in data units. A Wald test of a variance against zero is not valid, so none is shown."""
    estimate, error, scales = fit.variances, np.sqrt(np.diag(fit.record.cov_variances)), _scales(fit, 0, True)
    table = _table(fit.problem.names.variances, estimate, error, fit.variance_df(estimate, error), scales, alpha)
    table.loc[scales[0], ["t", "pvalue"]] = np.nan
    table.insert(6, "ratio", np.append(np.where(fit.problem.structure.is_over_eta, fit.record.gamma, np.nan), 1))
    return table


def has_icc(fit: Fit) -> bool:
    structure = fit.problem.structure
    intercepts = all(term.width == 1 and (term.columns == 1).all() for term in structure.terms)
    return structure.residual.is_plain and intercepts


def icc_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Each random intercept's share of the variance, with an interval on the logit scale."""
    if not has_icc(fit):
        raise NotAvailableError(
            "The intraclass correlation is defined when all random effects are intercepts, and the residuals plain. "
            "Otherwise it differs from row to row; marginal_cov(group) gives the matrix to compute it from."
        )
    record, k = fit.record, len(fit.record.beta)
    share = record.gamma / (1 + record.gamma.sum())
    slopes = (np.eye(len(share)) - share[:, None])[:, ~record.held] / (1 + record.gamma.sum())
    error = np.sqrt(np.diag(slopes @ record.cov_params[k:, k:][np.ix_(~record.held, ~record.held)] @ slopes.T))
    inside = np.where(record.held | (share <= 0), np.nan, share)
    reach = t_quantile(alpha, record.df) * error / (inside * (1 - inside))
    limits = expit(logit(inside)[:, None] + np.outer(reach, [-1, 1]))
    names = [name.removesuffix(" Var") for name in fit.problem.names.gamma]
    return pd.DataFrame({"icc": share, "lower": limits[:, 0], "upper": limits[:, 1]}, index=names)
