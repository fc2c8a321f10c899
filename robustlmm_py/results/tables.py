"""Estimates with their errors and intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr

from .._arrays import Bools, Floats
from ..exceptions import NotAvailableError
from .fit import Fit


class Vector(pd.Series):
    """A labelled Series that also takes positions, for code written when statsmodels returned an array."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


def _table(
    fit: Fit, names: tuple[str, ...], estimate: Floats, error: Floats, variance: Bools, alpha: float
) -> pd.DataFrame:
    reach = np.outer(fit.quantile(alpha) * error, [-1, 1])
    limits, positive = estimate[:, None] + reach, variance & (estimate > 0)
    # A variance's interval is built on the log scale, which keeps it positive and covers better.
    limits[positive] = estimate[positive, None] * np.exp((reach[positive] / estimate[positive, None]).clip(-200, 200))
    t = estimate / error
    columns = {"estimate": estimate, "std_err": error, "t": t, "pvalue": 2 * stdtr(fit.record.df, -np.abs(t))}
    return pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1]}, index=list(names))


def parameter_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The fixed effects and the variance ratios."""
    record = fit.record
    variance = np.concatenate([np.zeros(len(record.beta), dtype=bool), fit.problem.structure.is_variance])
    estimate, error = np.concatenate([record.beta, record.gamma]), np.sqrt(np.diag(record.cov_params))
    return _table(fit, fit.problem.names.params, estimate, error, variance, alpha)


def variance_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The variances in data units. A Wald test of a variance against zero is not valid, so none is shown."""
    error, variance = (
        np.sqrt(np.diag(fit.record.cov_variances)),
        np.append(fit.problem.structure.is_variance, True),
    )
    table = _table(fit, fit.problem.names.variances, fit.variances, error, variance, alpha)
    table.loc[variance, ["t", "pvalue"]] = np.nan
    return table.assign(ratio=np.append(fit.record.gamma, 1))


def has_icc(fit: Fit) -> bool:
    structure = fit.problem.structure
    widths = [structure.block_size, *(part.values.shape[1] for part in structure.components)]
    return not len(structure.matrices) and max(widths) == 1 and bool((structure.loadings() == 1).all())


def icc_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Each random intercept's share of the variance, with an interval on the logit scale."""
    if not has_icc(fit):
        raise NotAvailableError(
            "The intraclass correlation is defined when all random effects are intercepts. With slopes or varcov "
            "it differs from row to row; model.variance_components(group) gives the matrices to compute it from."
        )
    record, k = fit.record, len(fit.record.beta)
    share = record.gamma / (1 + record.gamma.sum())
    slopes = (np.eye(len(share)) - share[:, None])[:, ~record.held] / (1 + record.gamma.sum())
    error = np.sqrt(np.diag(slopes @ record.cov_params[k:, k:][np.ix_(~record.held, ~record.held)] @ slopes.T))
    inside = np.where(record.held | (share <= 0), np.nan, share)
    limits = expit(logit(inside)[:, None] + np.outer(fit.quantile(alpha) * error / (inside * (1 - inside)), [-1, 1]))
    names = [*fit.problem.names.block, *fit.problem.names.components]
    return pd.DataFrame({"icc": share, "lower": limits[:, 0], "upper": limits[:, 1]}, index=names)
