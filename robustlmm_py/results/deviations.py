"""Standard deviations and correlations, which are easier to read than variances and covariances."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, symmetric
from ..design.correlations import Autoregressive, ByLevel
from ..design.terms import Correlated
from ..display.labels import spelled
from ..reading.problem import Problem
from .fit import Fit, t_quantile
from .tables import tested_correlations

# With more distinct residual variances than this, the coefficients of scale_formula must do.
_MOST_SPREADS = 24

# A name, whether it is a correlation, its value, and its derivatives in the variances.
Quantity = tuple[str, bool, float, Floats]


def deviation_table(fit: Fit, alpha: float) -> pd.DataFrame | None:
    """Estimates and intervals, on the log and Fisher's scales. None for a model of nothing but variances."""
    structure = fit.problem.structure
    if structure.is_variance.all():
        return None
    rows = {}
    for name, is_correlation, value, slopes in (*_of_terms(fit), *_of_residuals(fit)):
        involved = slopes != 0
        covariance = fit.record.errors.cov_variances[np.ix_(involved, involved)]
        error = np.sqrt(np.maximum(slopes[involved] @ covariance @ slopes[involved], 0))
        rows[name] = _correlation(fit, value, error, alpha) if is_correlation else _deviation(fit, value, error, alpha)
    if (tested := tested_correlations(fit, alpha)) is not None:
        for name, row in tested.iterrows():
            rows[f"{name} at a gap of {usual_gap(fit.problem)}"] = row[["estimate", "lower", "upper"]].tolist()
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"]) if rows else None


def _correlation(fit: Fit, value: float, error: float, alpha: float) -> list[float]:
    """r, and the limits tanh(arctanh r +- t error / (1 - r^2))."""
    if not abs(value) < 1 - 1e-9:
        return [value, np.nan, np.nan]
    reach = t_quantile(alpha, fit.record.errors.df) * error / (1 - value**2)
    return [value, *np.tanh(np.arctanh(value) + reach * np.array([-1, 1]))]


def _deviation(fit: Fit, variance: float, error: float, alpha: float) -> list[float]:
    """The roots of v, and of the limits v exp(+- t error / v)."""
    deviation = np.sqrt(variance) if variance >= 0 else np.nan
    if not (variance > 0 and error > 0):
        return [deviation, np.nan, np.nan]
    reach = t_quantile(alpha, fit.variance_df(np.array([variance]), np.array([error]))) * error / variance
    return [deviation, *np.sqrt(variance * np.exp((reach * np.array([-1, 1])).clip(-200, 200)))]


def usual_gap(problem: Problem) -> str:
    """In words, the gap in time at which an AR(1) correlation is tested."""
    correlation = problem.structure.residual.correlation
    shared = correlation.shared if isinstance(correlation, ByLevel) else correlation
    assert isinstance(shared, Autoregressive) and problem.clock is not None
    return problem.clock.spelled(shared.tested_gap)


def _of_matrix(variances: Floats, places: Ints, names: list[str]) -> Iterator[Quantity]:
    """From a covariance matrix whose entries are at these places in `variances`."""
    units = np.eye(len(variances))
    for name, place in zip(names, np.diag(places), strict=True):
        yield f"{name} SD", False, variances[place], units[place]
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        entries = [places[i, i], places[j, j], places[i, j]]
        first, second, between = variances[entries]
        if first > 0 and second > 0:
            value = between / np.sqrt(first * second)
            slopes = np.array([-value / first / 2, -value / second / 2, 1 / np.sqrt(first * second)]) @ units[entries]
            yield f"{names[i]} x {names[j]} Corr", True, value, slopes


def _of_terms(fit: Fit) -> Iterator[Quantity]:
    structure = fit.problem.structure
    for term, span, names in zip(structure.terms, structure.spans, fit.problem.names.random, strict=True):
        titles = [name.removesuffix(" Var") for name in compress(names.params, term.is_variance)]
        if titles and (isinstance(term, Correlated) or term.n_params == 1):
            places = symmetric(np.arange(span.start, span.stop), len(titles)).astype(int)
            yield from _of_matrix(fit.variances, places, titles)


def _of_residuals(fit: Fit) -> Iterator[Quantity]:
    """An unstructured covariance by occasion; or the residual's deviation at each setting of scale_formula."""
    if not fit.observation.has_free_scale:
        return
    problem = fit.problem
    structure = fit.problem.structure
    count = fit.problem.structure.n_params
    correlation = structure.residual.correlation
    span = structure.correlation_span
    if correlation is not None and correlation.is_linear and problem.time_labels is not None:
        size = len(problem.time_labels)
        places = np.append(count, np.arange(span.start, span.stop))
        prefixes = [f"{label}: " for label in correlation.labels] if isinstance(correlation, ByLevel) else [""]
        for prefix, triangle_places in zip(prefixes, np.split(places, len(prefixes)), strict=True):
            titles = [f"{problem.names.time}[{label}]" for label in problem.time_labels]
            for name, *quantity in _of_matrix(fit.variances, symmetric(triangle_places, size).astype(int), titles):
                yield (prefix + name, *quantity)  # type: ignore[misc]
    elif not problem.names.scale:
        yield from _of_matrix(fit.variances, np.array([[count]]), ["Residual"])
    elif problem.recipe is not None:
        rows = np.flatnonzero(~pd.DataFrame(structure.residual.scale).duplicated())
        rows = rows[np.lexsort(structure.residual.scale[rows].T)] if len(rows) <= _MOST_SPREADS else rows[:0]
        in_scale = {name for code in problem.recipe.codes("scale") for name in problem.recipe.columns_in(code)}
        columns = [name for name in problem.recipe.table if name in in_scale]
        for row in rows:
            setting_row = structure.residual.scale[row]
            value = fit.record.eta * np.exp(setting_row @ fit.record.gamma[span.stop :])
            slopes = np.concatenate([np.zeros(span.stop), value * setting_row, [value / fit.record.eta]])
            setting = ", ".join(f"{name} = {spelled(problem.recipe.table[name].iloc[row])}" for name in columns)
            yield f"Residual SD at {setting}", False, value, slopes
