"""Wald tests of linear hypotheses, returned in statsmodels' own result classes."""

from __future__ import annotations

from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._arrays import Floats
from ..estimators.options import choice
from ..exceptions import FormulaError, NotAvailableError, OptionError, listing
from .fit import Fit


def _contrast(fit: Fit, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
    """R params, the value that it is tested against, and its covariance."""
    names, record = fit.problem.names, fit.record
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        hypothesis = _widened(fit, hypothesis[0]), hypothesis[1]
    elif not isinstance(hypothesis, str | dict) and not all(isinstance(item, str) for item in np.ravel(hypothesis)):
        hypothesis = _widened(fit, hypothesis)
    try:
        constraint = patsy.DesignInfo(list(names.params)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        raise FormulaError(
            f"The hypothesis cannot be read: {error}\nThe parameters are {listing(names.params, 40)}."
        ) from None
    used = constraint.coefs.any(axis=0)
    if (unknown := used & np.isnan(np.diag(record.cov_params))).any():
        raise NotAvailableError(
            f"{listing(compress(names.params, unknown))} has no standard error (the summary's notes say why), "
            "so there is no Wald test."
        )
    rows = constraint.coefs[:, used]
    effect = rows @ np.concatenate([record.beta, record.gamma])[used]
    return effect, constraint.constants.ravel(), rows @ record.cov_params[np.ix_(used, used)] @ rows.T


def _widened(fit: Fit, matrix: Any) -> Floats:
    names = fit.problem.names
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        raise FormulaError("A hypothesis must be a string, a matrix, or a tuple (matrix, values).") from None
    if rows.ndim != 2 or rows.shape[1] not in (len(names.fixed), len(names.params)) or not np.isfinite(rows).all():
        raise FormulaError(
            f"A hypothesis matrix needs finite numbers in {len(names.fixed)} columns (fe_params) or "
            f"{len(names.params)} (params), not shape {rows.shape}."
        )
    if not rows.any(axis=1).all():
        raise FormulaError("A row of the hypothesis matrix is all zeros, and tests nothing.")
    return np.pad(rows, ((0, 0), (0, len(names.params) - rows.shape[1])))


def t_test(fit: Fit, hypothesis: Any, use_t: bool | None = None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, null, covariance = _contrast(fit, hypothesis)
    error = np.sqrt(np.diag(covariance))
    shared = {"effect": effect, "sd": error, "df_denom": fit.record.df}
    if use_t is False:
        return ContrastResults(statistic=(effect - null) / error, distribution="norm", **shared)
    return ContrastResults(t=(effect - null) / error, **shared)


def wald_test(fit: Fit, hypothesis: Any, use_f: bool | None = None, scalar: bool | None = True) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, null, covariance = _contrast(fit, hypothesis)
    error = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / error / error[:, None])
    seen, scores = values > 1e-13 * values[-1], (effect - null) / error @ vectors
    statistic, count = float(scores[seen] ** 2 @ (1 / values[seen])), int(seen.sum())
    # A sandwich is a sample covariance of groups, so the statistic is Hotelling's, not a plain F.
    df = fit.record.df if fit.options.cov_type == "model" else fit.record.df - count + 1
    if df < 1 or np.abs(scores[~seen]).max(initial=0) > 1e-5 * (1 + np.abs(scores).max()):
        raise OptionError(
            f"These {len(effect)} restrictions contradict each other, or are more than {fit.record.df + 1} groups "
            "can test at once. Test fewer."
        )
    value = statistic if scalar is not False else np.array([[statistic]])
    if use_f is False:
        return ContrastResults(chi2=value, statistic=value, df_denom=count, distribution="chi2", dist_args=(count,))
    return ContrastResults(F=value / count * df / fit.record.df, df_denom=df, df_num=count)


def wald_test_terms(fit: Fit, skip_single: bool, extra_constraints: Any, combine_terms: Any) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    identity = np.eye(len(fit.record.beta))
    terms = {name: identity[slice(*span)] for name, span in fit.problem.names.terms.items()}
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    for part in combine_terms or ():
        if not (found := [rows for name, rows in terms.items() if part in name]):
            raise OptionError(f"No term contains {part!r}. The terms are {listing(terms, 20)}.")
        tests.append((part, np.vstack(found)))
    tests += extra_constraints or []
    results = [wald_test(fit, rows) for _, rows in tests]
    table = pd.DataFrame(
        [(result.fvalue, float(result.pvalue), result.df_num, result.df_denom) for result in results],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"],
    )
    return WaldTestResults(None, "F", None, table=table)


def t_test_pairwise(fit: Fit, term_name: str, method: Any, alpha: float, factor_labels: Any) -> Any:
    from statsmodels.stats.contrast import MultiCompResult
    from statsmodels.stats.multitest import multipletests

    names = fit.problem.names
    if not names.factors:
        raise OptionError("Pairwise tests need a factor that is a term of the formula by itself; there is none.")
    levels, coding = names.factors[choice("term_name", term_name, names.factors)]
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise OptionError(f"factor_labels needs one label for each of {listing(levels)}.")
    labels, pairs = (
        levels if factor_labels is None else list(factor_labels),
        list(combinations(range(len(levels)), 2)),
    )
    contrasts = np.zeros((len(pairs), len(names.fixed)))
    contrasts[:, slice(*names.terms[term_name])] = [coding[b] - coding[a] for a, b in pairs]
    titles, effects = [f"{labels[b]}-{labels[a]}" for a, b in pairs], t_test(fit, contrasts)
    frame = effects.summary_frame(xname=titles, alpha=alpha)
    for name in [method] if isinstance(method, str) else method:
        try:
            reject, adjusted = multipletests(np.atleast_1d(effects.pvalue), alpha, name)[:2]
        except ValueError:
            raise OptionError(f"method={name!r} is unknown. Use 'hs', 'holm', 'bonferroni' or 'fdr_bh'.") from None
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=titles,
        term_encoding_matrix=coding,
    )
