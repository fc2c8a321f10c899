"""Predictions for the population or for given groups, with their intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._arrays import Floats, Ints, dots, stable_order
from ..design.structure import Structure
from ..exceptions import NotAvailableError
from ..gaussian import Gaussian
from ..inference.freedom import Constant
from ..reading.new_rows import NewRows
from ..reading.problem import Problem
from .effects import Effects
from .fit import Fit, t_quantile
from .random_effects import terms_of


class Prediction:
    """Predicted means. `se_mean` is the error of the mean, and `se_obs` that of one new, clean observation.

    `df_mean` and `df_obs` are their degrees of freedom.
    """

    def __init__(
        self, fit: Fit, rows: NewRows, mean: Floats, slopes: Floats, of_effects: Floats, of_noise: Floats
    ) -> None:
        """The mean's error is that of `slopes` times beta, plus one of variance `of_effects`."""
        assert rows.structure is not None
        of_beta = fit.fixed_variances(slopes)
        df_beta, df_random = fit.record.freedom.each(slopes), _variance_df(fit, rows.structure)

        def error_and_df(of_random: Floats) -> tuple[pd.Series, pd.Series]:
            """Satterthwaite's rule for the sum of the two variances."""
            total = np.maximum(of_beta + of_random, 1e-300)
            df = 1 / ((of_beta / total) ** 2 / df_beta + (of_random / total) ** 2 / df_random + 1e-12)
            return spread_over(rows, np.sqrt(total)), spread_over(rows, df_beta if is_constant else df)

        is_constant = isinstance(fit.record.freedom, Constant)
        self.predicted_mean = spread_over(rows, mean)
        self.se_mean, self.df_mean = error_and_df(of_effects)
        self.se_obs, self.df_obs = error_and_df(of_effects + of_noise)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """(rows, 2) limits for the mean, or with obs=True for a new observation."""
        error, df = (self.se_obs, self.df_obs) if obs else (self.se_mean, self.df_mean)
        distinct, index = np.unique(df.to_numpy(), return_inverse=True)
        reach = error.to_numpy() * t_quantile(alpha, distinct)[index]
        return self.predicted_mean.to_numpy()[:, None] + np.outer(reach, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means and their errors, with both kinds of interval, under statsmodels' names."""
        values = np.column_stack(
            [self.predicted_mean, self.se_mean, self.conf_int(False, alpha), self.conf_int(True, alpha)]
        )
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, names)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def _variance_df(fit: Fit, structure: Structure) -> Floats:
    """Of each row's total variance, by the delta method."""
    variance, slopes = row_variances(fit, structure)
    error = np.sqrt(np.maximum(dots(slopes @ np.nan_to_num(fit.record.cov_variances), slopes), 0))
    return fit.variance_df(variance, np.where(error > 0, error, np.nan))


def row_variances(fit: Fit, structure: Structure) -> tuple[Floats, Floats]:
    """(N,) in data units, and the (N, J + 1) derivatives in `fit.variances`."""
    rows, gamma, eta = np.arange(structure.n_rows), fit.record.gamma, fit.record.eta
    relative, slopes, over_eta = (
        structure.row_variances(gamma),
        structure.derivatives(rows, rows, gamma).T,
        structure.is_over_eta,
    )
    return eta * relative, np.column_stack(
        [slopes * np.where(over_eta, 1, eta), relative - slopes @ (gamma * over_eta)]
    )


def spread_over(rows: NewRows, values: Floats) -> pd.Series:
    """NaN where a new row has a missing value."""
    out = np.full(len(rows.index), np.nan)
    out[rows.complete] = values
    return pd.Series(out, rows.index)


def fitted_rows(problem: Problem) -> NewRows:
    everything, offset = np.ones(len(problem.y), dtype=bool), 0.0 if problem.offset is None else problem.offset
    series = problem.all_groupings[":".join(problem.series_columns)][0] if problem.series_columns else None
    return NewRows(problem.index, everything, problem.exog, offset, problem.structure, problem.groups, series)


def fixed_part(fit: Fit, rows: NewRows) -> Floats:
    return fit.fixed_values(rows.exog) + rows.offset


def for_population(fit: Fit, rows: NewRows) -> Prediction:
    assert rows.structure is not None
    structure = _with_spreads(fit, rows, by_level=False)
    noise = fit.working[2] * fit.design.scaling.apply(structure).row_variances(fit.working[1])
    if (noise <= 0).any():
        raise NotAvailableError("The fitted covariance is not semi-definite, and gives some of these rows no variance.")
    return Prediction(fit, rows, fixed_part(fit, rows), rows.exog, np.zeros(len(noise)), noise)


def _with_spreads(fit: Fit, rows: NewRows, by_level: bool) -> Structure:
    """The new rows' structure, with the residual variances that the adaptive estimator expects of them.

    Given its level, a residual is t on kappa + m degrees of freedom with the scale h^(-1/2); in a new level, on kappa
    with the scale 1. It is replaced by the normal law of the same 95% range.
    """
    assert rows.structure is not None
    if not fit.record.factor_noise:
        return rows.structure
    precisions = np.ones(len(rows.exog))
    for name, noise in fit.record.factor_noise.items():
        if np.isinf(noise.kappa):
            continue
        examples = fitted_examples(fit.problem, rows, name) if by_level else np.full(len(precisions), -1)
        levels = fit.problem.all_groupings[name][0][examples]
        known = noise.precisions * (ndtri(0.975) / stdtrit(noise.kappa + noise.dof, 0.975)) ** 2
        new = (ndtri(0.975) / stdtrit(noise.kappa, 0.975)) ** 2
        precisions *= np.where(examples >= 0, known[levels], new)
    return rows.structure.with_precisions(precisions)


def _matching_rows(fitted_keys: Ints, new_keys: Ints) -> Ints:
    """For each new key, one fitted row that has it, or -1."""
    known, examples = np.unique(fitted_keys, return_index=True)
    places = pd.Index(known).get_indexer(new_keys)
    return np.where(places >= 0, examples[places], -1)


def _term_examples(problem: Problem, rows: NewRows, index: int) -> Ints:
    """For each new row, a fitted row that shares its effects of this term, or -1."""
    assert rows.structure is not None and rows.groups is not None
    fitted = problem.structure.terms[index].levels
    new = rows.structure.terms[index].levels
    count = 0 if problem.crossed else max(fitted.max(), new.max()) + 1
    return _matching_rows(problem.groups * count + fitted, rows.groups * count + new)


def fitted_examples(problem: Problem, rows: NewRows, grouping: str) -> Ints:
    """For each new row, a fitted row in its level of this grouping, or -1."""
    assert rows.groups is not None
    if terms := terms_of(problem, grouping):
        return _term_examples(problem, rows, terms[0])
    if grouping in problem.groupings:
        return _matching_rows(problem.groups, rows.groups)
    if rows.series is None:
        return np.full(len(rows.groups), -1)
    return _matching_rows(problem.all_groupings[grouping][0], rows.series)


def conditional_mean(fit: Fit, rows: NewRows, effects: Effects) -> Floats:
    """The fixed part plus the effects of each row's levels, which are zero for a new level."""
    assert rows.structure is not None
    mean = fixed_part(fit, rows)
    for index, term in enumerate(rows.structure.terms):
        examples = _term_examples(fit.problem, rows, index)
        values = effects.per_row[examples][:, fit.problem.structure.places_of([index])]
        mean += dots(term.columns, values) * (examples >= 0)
    return mean


def for_groups(fit: Fit, rows: NewRows, effects: Effects) -> Prediction:
    """The new rows join the fitted ones as cells that are not kept, each with a residual of its own."""
    assert rows.structure is not None and rows.groups is not None
    problem, design, count = fit.problem, fit.design, len(rows.exog)
    old = np.flatnonzero(np.isin(problem.groups, rows.groups) | problem.crossed)
    groups: Ints = np.concatenate([problem.groups[old], rows.groups]) * (not problem.crossed)
    order, sizes = stable_order(groups), np.bincount(groups)
    new_structure = _apart(_with_spreads(fit, rows, by_level=True), problem)
    structure = design.scaling.apply(fit.structure_with_spreads.take(old).followed_by(new_structure)).take(order)
    x, keep = (
        np.vstack([problem.exog[old], rows.exog])[order],
        np.append(effects.used[old], np.zeros(count, dtype=bool)),
    )
    offsets = np.append(0, np.cumsum(sizes[sizes > 0]))
    joined = replace(design, y=np.zeros(len(x)), x=x, structure=structure, offsets=offsets, order=order, cache={})
    sigma, new = Gaussian(joined, keep[order]).at(effects.gamma), np.argsort(order)[len(old) :]
    noise = structure.residual.entries(new, new, effects.gamma[structure.n_ratios :])
    variances = effects.eta * (sigma.diagonal[new] - noise), effects.eta * noise
    return Prediction(fit, rows, conditional_mean(fit, rows, effects), sigma.innovations(x)[new], *variances)


def _apart(structure: Structure, problem: Problem) -> Structure:
    """With each row in a series that no other row is in."""
    own, fitted = structure.residual.correlation, problem.structure.residual.correlation
    if own is None or fitted is None:
        return structure
    own = replace(own, series=fitted.series.max() + 1 + np.arange(structure.n_rows))
    return replace(structure, residual=replace(structure.residual, correlation=own))
