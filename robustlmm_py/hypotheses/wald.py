"""Wald tests of linear hypotheses, returned in statsmodels' own result classes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, compress

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._arrays import Bools, Floats, eigen
from .._typing import Foreign, Unchecked
from ..design.limits import check_entries
from ..estimators.options import choice
from ..exceptions import FormulaError, NotAvailableError, OptionError, listing
from ..inference.freedom import Constant
from ..reading.formulas import read_constraint
from ..reading.labelled import in_order
from ..results.fit import Fit
from ..results.tables import tested_correlations

# A smooth's degrees of freedom are rounded up from 0.05 above a whole number.
_ROUNDED_UP = 0.95


@dataclass(frozen=True)
class JointTest:
    wald: float
    f: float
    count: int
    df: float

    @property
    def pvalue(self) -> float:
        return float(fdtrc(self.count, self.df, self.f))


@dataclass(frozen=True)
class FixedContrasts:
    """A hypothesis of our own making, which needs no parsing."""

    rows: Floats  # (m, k), or as wide as `params`


def _restrictions(fit: Fit, hypothesis: Unchecked) -> tuple[Floats, Floats]:
    """The matrix R, as wide as `params`, and the values that R params is tested against."""
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = _widened(fit, hypothesis)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        hypothesis = _widened(fit, hypothesis[0]), hypothesis[1]
    elif not isinstance(hypothesis, str | dict) and not all(isinstance(item, str) for item in np.ravel(hypothesis)):
        hypothesis = _widened(fit, hypothesis)
    try:
        rows, values = read_constraint(fit.param_names, hypothesis)
    except ValueError as error:
        raise FormulaError(
            f"The hypothesis cannot be read: {error}\nThe parameters are {listing(fit.param_names, 40)}."
        ) from None
    _require_errors(fit, rows)
    return rows, values


def _require_errors(fit: Fit, rows: Floats) -> None:
    k = len(fit.record.beta)
    unknown = rows.any(axis=0) & np.isnan(np.diag(fit.cov_params)) & ~np.isnan(fit.params)
    unknown[:k] &= fit.lacks_error(rows[:, :k]).any()
    if unknown.any():
        raise NotAvailableError(
            f"{listing(compress(fit.param_names, unknown))} has no standard error (the summary's notes say "
            "why), so there is no Wald test."
        )


def _covariance(fit: Fit, rows: Floats) -> Floats:
    k = len(fit.record.beta)
    if rows[:, k:].any():
        return rows @ np.nan_to_num(fit.cov_params) @ rows.T
    return fit.between_fixed(rows[:, :k])


def _is_testable(fit: Fit, rows: Floats) -> Bools:
    """Whether each restriction is estimable, or is on a single coefficient that the summary shows."""
    if not fit.design.aliases.size:
        return np.ones(len(rows), dtype=bool)
    fixed = rows[:, : len(fit.record.beta)]
    is_shown = ((fixed != 0).sum(axis=1) == 1) & ~fixed[:, fit.is_blank].any(axis=1)
    return is_shown | fit.is_estimable(fixed)


def _widened(fit: Fit, matrix: Unchecked) -> Floats:
    names = fit.problem.names
    matrix = in_order(matrix, fit.param_names, "The hypothesis", 0.0)
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        raise FormulaError("A hypothesis must be a string, a matrix, or a tuple (matrix, values).") from None
    if rows.ndim != 2 or rows.shape[1] not in (len(names.fixed), len(fit.param_names)) or not np.isfinite(rows).all():
        raise FormulaError(
            f"A hypothesis matrix needs finite numbers in {len(names.fixed)} columns (fe_params) or "
            f"{len(fit.param_names)} (params), not shape {rows.shape}."
        )
    if not rows.any(axis=1).all():
        raise FormulaError("A row of the hypothesis matrix is all zeros, and tests nothing.")
    return np.pad(rows, ((0, 0), (0, len(fit.param_names) - rows.shape[1])))


def t_test(fit: Fit, hypothesis: Unchecked, use_t: bool | None = None) -> Foreign:
    from .contrast_results import ContrastResults, TResults

    rows, null = _restrictions(fit, hypothesis)
    k = len(fit.record.beta)
    testable = _is_testable(fit, rows)
    effect = np.where(testable, rows @ fit.fitted_params, np.nan)
    error = np.where(testable, np.sqrt([_covariance(fit, row[None])[0, 0] for row in rows]), np.nan)
    df = np.where(rows[:, k:].any(axis=1), fit.variance_df(effect, error), fit.record.errors.freedom.each(rows[:, :k]))
    statistic = (effect - null) / error
    _test_at_usual_gap(fit, rows, null, statistic, df)
    shared = {"effect": effect, "sd": error, "df_denom": _plain(df[0]) if (df == df[0]).all() else df}
    if use_t is False:
        return ContrastResults(statistic=statistic, distribution="norm", **shared)
    return TResults(t=statistic, **shared)


def _test_at_usual_gap(fit: Fit, rows: Floats, null: Floats, statistic: Floats, df: Floats) -> None:
    """In place: a test that an AR(1) correlation is zero is that of the summary, whatever the unit of time."""
    tested = tested_correlations(fit) if rows[:, len(fit.record.beta) :].any() else None
    if tested is None:
        return
    for number, row in enumerate(rows):
        name, *others = compress(fit.param_names, row)
        if not others and name in tested.index and null[number] == 0:
            statistic[number] = np.sign(row.sum()) * tested.loc[name, "t"]
            df[number] = tested.loc[name, "df"]


def _plain(df: float) -> float:
    return int(df) if float(df).is_integer() else float(df)


def joint_test(fit: Fit, hypothesis: Unchecked) -> JointTest:
    """Wald's statistic on the independent restrictions, as an F with the degrees of freedom of the fit's errors."""
    return test_restrictions(fit, *_restrictions(fit, hypothesis))


def test_fixed_contrasts(fit: Fit, contrasts: Floats) -> JointTest:
    """The same, that these contrasts of beta are all zero."""
    if not len(contrasts):
        raise NotAvailableError("Other terms already hold all its columns.")
    rows = np.zeros((len(contrasts), len(fit.cov_params)))
    rows[:, : contrasts.shape[1]] = contrasts
    _require_errors(fit, rows)
    if contrasts.shape == (1, len(fit.record.beta)) and not fit.design.aliases.size:
        f = float((contrasts[0] @ fit.record.beta) ** 2 / fit.between_fixed(contrasts)[0, 0])
        return JointTest(f, f, 1, _plain(fit.record.errors.freedom.each(contrasts)[0]))
    return test_restrictions(fit, rows, np.zeros(len(rows)))


def test_restrictions(fit: Fit, rows: Floats, null: Floats) -> JointTest:
    """Of rows @ params = null. All is NaN if some row is not estimable."""
    record = fit.record
    k = len(record.beta)
    if not _is_testable(fit, rows).all():
        return JointTest(np.nan, np.nan, len(rows), np.nan)
    at_gap = np.full((2, len(rows)), np.nan)
    _test_at_usual_gap(fit, rows, null, *at_gap)
    t = at_gap[0, 0]
    if len(rows) == 1 and not np.isnan(t):
        return JointTest(t**2, t**2, 1, _plain(at_gap[1, 0]))
    covariance = _covariance(fit, rows)
    error = np.sqrt(np.diag(covariance))
    values, vectors = eigen(covariance / error / error[:, None])
    seen = values > 1e-13 * values[-1]
    scores = (rows @ fit.fitted_params - null) / error @ vectors
    statistic = float(scores[seen] ** 2 @ (1 / values[seen]))
    count = int(seen.sum())
    freedom = Constant(record.errors.df, not fit.is_model_based) if rows[:, k:].any() else record.errors.freedom
    df, factor = freedom.joint((vectors[:, seen].T / error) @ rows[:, :k])
    if df < 1 or np.abs(scores[~seen]).max(initial=0) > 1e-5 * (1 + np.abs(scores).max()):
        remedy = "" if fit.is_model_based else ", or fit with cov_type='model'"
        raise OptionError(
            f"These {len(rows)} restrictions contradict each other, or are more than {record.errors.df + 1} groups "
            f"can test at once. Test fewer{remedy}."
        )
    return JointTest(statistic, statistic / count * factor, count, _plain(df))


def wald_test(fit: Fit, hypothesis: Unchecked, use_f: bool | None = None, scalar: bool | None = True) -> Foreign:
    from .contrast_results import ContrastResults

    test = joint_test(fit, hypothesis)
    wald, f = (value if scalar is not False else np.array([[value]]) for value in (test.wald, test.f))
    if use_f is False:
        return ContrastResults(
            chi2=wald, statistic=wald, df_denom=test.count, distribution="chi2", dist_args=(test.count,)
        )
    return ContrastResults(F=f, df_denom=test.df, df_num=test.count)


def with_smooths(fit: Fit, hypotheses: list[tuple[str, FixedContrasts]]) -> list[tuple[str, FixedContrasts]]:
    """Each smooth is tested on as many of its fitted values' components as it has degrees of freedom (Wood, 2013).

    The others are shrunk to nearly nothing, and would only dilute the test.
    """
    smooths = fit.problem.smooths
    found = []
    for name, hypothesis in hypotheses:
        numbers = [number for number, smooth in enumerate(smooths) if smooth.term == name]
        found += [] if numbers else [(name, hypothesis)]
        for number in numbers:
            assert fit.record.family is not None and fit.record.family.edf is not None
            columns = np.eye(len(fit.record.beta))[slice(*smooths[number].span)]
            values = np.linalg.qr(fit.problem.exog @ columns.T, "r") @ columns
            rank = max(int(fit.record.family.edf[1, number] + _ROUNDED_UP), 1)
            axes = eigen(fit.between_fixed(values))[1][:, ::-1][:, :rank]
            found.append((smooths[number].name, FixedContrasts(axes.T @ values)))
    return found


def joint_tests(fit: Fit, hypotheses: list[tuple[str, Unchecked]]) -> tuple[pd.DataFrame, list[str]]:
    """F, its degrees of freedom and its p-value by name; and a note on each that cannot be tested and gets NaN."""
    rows, notes = joint_test_rows(fit, hypotheses)
    return pd.DataFrame(rows, [name for name, _ in hypotheses], ["F", "df_num", "df_denom", "pvalue"]), notes


def joint_test_rows(fit: Fit, hypotheses: list[tuple[str, Unchecked]]) -> tuple[list[tuple[float, ...]], list[str]]:
    rows: list[tuple[float, ...]] = []
    notes = []
    for name, hypothesis in hypotheses:
        try:
            is_fixed = isinstance(hypothesis, FixedContrasts)
            test = test_fixed_contrasts(fit, hypothesis.rows) if is_fixed else joint_test(fit, hypothesis)
            rows.append((test.f, test.count, test.df, test.pvalue))
        except (NotAvailableError, OptionError) as error:
            rows.append((np.nan, _count_restrictions(hypothesis), np.nan, np.nan))
            notes.append(f"{name!r} cannot be tested. {error}")
    return rows, notes


def _count_restrictions(hypothesis: Unchecked) -> float:
    if isinstance(hypothesis, FixedContrasts):
        return len(hypothesis.rows)
    return len(hypothesis) if isinstance(hypothesis, np.ndarray) and hypothesis.ndim == 2 else np.nan


def wald_test_terms(fit: Fit, skip_single: bool, extra_constraints: Unchecked, combine_terms: Unchecked) -> Foreign:
    from .contrast_results import TermTests

    identity = np.eye(len(fit.record.beta))
    terms = {name: identity[slice(*span)] for name, span in fit.problem.names.terms.items()}
    terms = {name: rows[~rows[:, fit.design.is_dropped].any(axis=1)] for name, rows in terms.items()}
    tests = [(name, FixedContrasts(rows)) for name, rows in terms.items() if len(rows) != 1 or not skip_single]
    tests = with_smooths(fit, tests)
    for part in combine_terms or ():
        if not (found := [rows for name, rows in terms.items() if part in name]):
            raise OptionError(f"No term contains {part!r}. The terms are {listing(terms, 20)}.")
        tests.append((part, FixedContrasts(np.vstack(found))))
    table, notes = joint_tests(fit, [*tests, *(extra_constraints or ())])
    table = table.rename(columns={"F": "statistic", "df_num": "df_constraint"})
    return TermTests(table[["statistic", "pvalue", "df_constraint", "df_denom"]], notes)


def t_test_pairwise(fit: Fit, term_name: str, method: Unchecked, alpha: float, factor_labels: Unchecked) -> Foreign:
    """All differences between a factor's levels, in statsmodels' own result class."""
    from statsmodels.stats.contrast import MultiCompResult
    from statsmodels.stats.multitest import multipletests

    names = fit.problem.names
    if not names.factors:
        raise OptionError("Pairwise tests need a factor that is a term of the formula by itself; there is none.")
    levels, coding = names.factors[choice("term_name", term_name, names.factors)]
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise OptionError(f"factor_labels needs one label for each of {listing(levels)}.")
    check_entries(len(levels) ** 2 * len(fit.param_names) * 2, f"All pairs of {len(levels)} levels")
    labels = levels if factor_labels is None else list(factor_labels)
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(names.fixed)))
    contrasts[:, slice(*names.terms[term_name])] = [coding[b] - coding[a] for a, b in pairs]
    titles = [f"{labels[b]}-{labels[a]}" for a, b in pairs]
    effects = t_test(fit, contrasts)
    frame = effects.summary_frame(xname=titles, alpha=alpha)
    pvalues = np.atleast_1d(effects.pvalue)
    known = ~np.isnan(pvalues)
    methods = [method] if isinstance(method, str) else method
    for name in methods:
        reject = np.zeros(len(pvalues), dtype=bool)
        adjusted = np.full(len(pvalues), np.nan)
        try:
            reject[known], adjusted[known] = multipletests(pvalues[known], alpha, name)[:2]
        except ValueError:
            raise OptionError(f"method={name!r} is unknown. Use 'hs', 'holm', 'bonferroni' or 'fdr_bh'.") from None
        frame[f"pvalue-{name}"] = adjusted
        frame[f"reject-{name}"] = reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=titles,
        term_encoding_matrix=coding,
    )
