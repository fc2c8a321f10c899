"""Standard deviations and correlations, which are easier to read than variances and covariances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, symmetric
from ..design.correlations import Autoregressive, ByLevel
from ..design.terms import Correlated
from ..display.labels import spelled
from ..reading.formulas import names_in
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
        limits = np.full(2, np.nan)
        error = np.sqrt(
            np.maximum(slopes[involved] @ fit.record.cov_variances[np.ix_(involved, involved)] @ slopes[involved], 0)
        )
        if is_correlation and abs(value) < 1 - 1e-9:
            limits = np.tanh(
                np.arctanh(value) + t_quantile(alpha, fit.record.df) * error / (1 - value**2) * np.array([-1, 1])
            )
        elif not is_correlation and value > 0 and error > 0:
            df = fit.variance_df(np.array([value]), np.array([error]))
            limits = np.sqrt(
                value * np.exp((t_quantile(alpha, df) * error / value * np.array([-1, 1])).clip(-200, 200))
            )
        rows[name] = [value if is_correlation else np.sqrt(value) if value >= 0 else np.nan, *limits]
    if (tested := tested_correlations(fit, alpha)) is not None:
        for name, row in tested.iterrows():
            rows[f"{name} at a gap of {usual_gap(fit.problem)}"] = row[["estimate", "lower", "upper"]].tolist()
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"]) if rows else None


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
        first, second, between = variances[entries := [places[i, i], places[j, j], places[i, j]]]
        if first > 0 and second > 0:
            value = between / np.sqrt(first * second)
            slopes = np.array([-value / first / 2, -value / second / 2, 1 / np.sqrt(first * second)]) @ units[entries]
            yield f"{names[i]} x {names[j]} Corr", True, value, slopes


def _of_terms(fit: Fit) -> Iterator[Quantity]:
    structure = fit.problem.structure
    for term, span, names in zip(structure.terms, structure.spans, fit.problem.names.random, strict=True):
        if isinstance(term, Correlated) or term.n_params == 1:
            titles = [
                name.removesuffix(" Var")
                for name, is_variance in zip(names.params, term.is_variance, strict=True)
                if is_variance
            ]
            yield from (
                _of_matrix(fit.variances, symmetric(np.arange(span.start, span.stop), len(titles)).astype(int), titles)
                if titles
                else ()
            )


def _of_residuals(fit: Fit) -> Iterator[Quantity]:
    """An unstructured covariance by occasion; or the residual's deviation at each setting of scale_formula."""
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
        columns = [
            name
            for name in problem.recipe.table
            if any(name in names_in(code, problem.recipe.variables)[0] for code in problem.recipe.codes("scale"))
        ]
        for row in rows:
            setting_row = structure.residual.scale[row]
            value = fit.record.eta * np.exp(setting_row @ fit.record.gamma[span.stop :])
            slopes = np.concatenate([np.zeros(span.stop), value * setting_row, [value / fit.record.eta]])
            setting = ", ".join(f"{name} = {spelled(problem.recipe.table[name].iloc[row])}" for name in columns)
            yield f"Residual SD at {setting}", False, value, slopes
