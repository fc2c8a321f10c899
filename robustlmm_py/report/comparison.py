"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Label
from ..diagnostics.explained_variance import r_squared
from ..display.document import Report, report
from ..display.numbers import shown, shown_pvalue
from ..dropout.pooling import PooledResults
from ..estimators.options import choice
from ..exceptions import OptionError, listing
from ..results.fit import Fit
from ..results.icc import has_icc, icc_shares
from ..results.noise import rows_set_aside, stray_levels
from ..results.notes import notes_on
from ..results.tables import exponentiated, whole_table
from .summary import facts_of

_FACTS = ("Estimator", "Observations", "Groups", "Converged")
_BRACKETS = {"std_err": "Standard errors in brackets.", "pvalue": "P-values in brackets."}
_BRACKETS["interval"] = "95% intervals in brackets."
_STARS = {0.05: "*", 0.01: "**", 0.001: "***"}
_STATISTICS = ("rows", "groups", "aic", "bic", "icc", "r2")


@dataclass(frozen=True)
class Style:
    """The arguments of `compare` that say what is shown."""

    show: str | None
    stars: bool = False
    rename: Mapping[str, str] | None = None
    keep: Sequence[str] | str | None = None
    statistics: Sequence[str] | str | None = None
    exponentiate: bool = False


@dataclass(frozen=True)
class _Entry:
    """What is shown of a fit, or of a pooled result."""

    fixed: pd.DataFrame
    others: pd.DataFrame
    notes: list[str]
    model: Fit | None  # whose terms and ratios these are

    @classmethod
    def of(cls, fit: Fit | PooledResults) -> _Entry:
        if isinstance(fit, PooledResults):
            table = fit.table.to_frame()
            return cls(table, table.iloc[:0], list(fit.table.notes), fit._example)
        table = whole_table(fit)
        notes = [note.text for note in notes_on(fit) if note.category or note.text == fit.observation.reading]
        return cls(table.iloc[: len(fit.record.beta)], table.iloc[len(fit.record.beta) :], notes, fit)


def side_by_side(fits: Mapping[Label, Fit | PooledResults], style: Style) -> Report:
    """Estimates, each with its standard error or p-value in brackets; then statistics, or what each fit set aside."""
    fixed = {}
    variances = {}
    numbers = {}
    notes = [] if style.show is None else [_BRACKETS[style.show]]
    if style.stars:
        notes.append("Stars: " + ", ".join(f"{mark} p < {level:g}" for level, mark in _STARS.items()) + ".")
    entries = {name: _Entry.of(fit) for name, fit in fits.items()}
    labels = _labels(list(entries.values()), style)
    have_ratios = any(entry.model.observation.ratios for entry in entries.values() if entry.model)
    by_ratio: dict[str, list[str]] = {}
    for name, entry in entries.items():
        of_fixed = entry.fixed
        of_variances = entry.others
        if style.exponentiate and entry.model is None:
            raise OptionError(f"exponentiate needs a known link, and {name!r} pools another package's fits.")
        if style.exponentiate and entry.model and (entry.model.observation.ratios or not have_ratios):
            of_fixed, ratio = exponentiated(entry.model, of_fixed)
            by_ratio.setdefault(ratio.lower(), []).append(str(name))
        of_fixed, of_variances = (part[part.index.isin(labels)].rename(labels) for part in (of_fixed, of_variances))
        limits = ["lower", "upper"] if style.show == "interval" else []
        numbers[name] = pd.concat([of_fixed, of_variances])[["estimate", "std_err", "pvalue", *limits]]
        if len(repeated := numbers[name].index[numbers[name].index.duplicated()]):
            raise OptionError(f"rename gives two rows of the fit {name!r} the name {listing(repeated)}.")
        fixed[name] = _cells(of_fixed, style.show, style.stars)
        variances[name] = _cells(of_variances, None if style.show == "pvalue" else style.show, False)
        notes += [f"{name}: {note}" for note in entry.notes]
    notes += [f"The coefficients of {', '.join(names)} are {ratio}s." for ratio, names in by_ratio.items()]
    single = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    facts, remarks = _facts(single) if style.statistics is None else _statistics(single, style.statistics)
    facts = {name: _pooled_facts(fit) if isinstance(fit, PooledResults) else facts[name] for name, fit in fits.items()}
    tables = [pd.concat(columns, axis=1, sort=False) for columns in (fixed, variances, facts, numbers)]
    for place in (0, 1, 3):
        order = [label for label in dict.fromkeys(labels.values()) if label in tables[place].index]
        tables[place] = tables[place].loc[order if place < 3 or style.keep else tables[place].index]
    shown_tables = [table.fillna("") for table in tables[:3] if len(table)]
    if style.statistics is not None:
        shown_tables = [pd.concat(shown_tables)]
    return report("Comparison of fits", {}, shown_tables, notes + remarks, tables[3])


def _labels(entries: list[_Entry], style: Style) -> dict[str, str]:
    """The rows that are kept, in order, each with the name that is shown. A term stands for all its coefficients."""
    rows: dict[str, list[str]] = {}
    terms: dict[str, list[str]] = {}
    for entry in entries:
        rows |= {name: [name] for name in (*entry.fixed.index, *entry.others.index)}
        for term, span in entry.model.problem.names.terms.items() if entry.model else ():
            terms.setdefault(term, []).extend(entry.fixed.index[slice(*span)])
    if not isinstance(style.rename, Mapping | None):
        raise OptionError("rename must be a dict from the rows' names to those to show.")
    rename = dict(style.rename or {})
    known = {new: [old for old in rename if rename[old] == new] for new in rename.values()} | terms | rows
    keep = [style.keep] if isinstance(style.keep, str) else style.keep
    unknown = [name for name in rename if name not in rows] + [name for name in keep or () if name not in known]
    if unknown:
        raise OptionError(f"No fit has the row {listing(unknown)}. The rows are {listing(rows, 30)}.")
    chosen = (
        sorted(rows, key=lambda label: label == "Residual Var")
        if keep is None
        else [row for name in keep for row in known[name]]
    )
    return {name: rename.get(name, name) for name in chosen}


def _pooled_facts(pooled: PooledResults) -> pd.Series:
    return pd.Series({"Estimator": pooled.method, "Observations": f"{pooled.nobs:,}"})


def _facts(fits: Mapping[Label, Fit]) -> tuple[dict[Label, pd.Series], list[str]]:
    columns = {}
    for name, fit in fits.items():
        known = facts_of(fit, None)
        columns[name] = pd.Series({fact: known.get(fact, "") for fact in _FACTS} | _set_aside(fit))
    if all(fit.method.is_classical for fit in fits.values()):
        return columns, []
    return columns, [
        "A row is set aside if it has under half its weight, and a group if most of its rows are or it is a stray "
        "as a whole. sensitivity() says which of them matter."
    ]


def _statistics(fits: Mapping[Label, Fit], wanted: Sequence[str] | str) -> tuple[dict[Label, pd.Series], list[str]]:
    spelled = [str(name).lower().replace("²", "2") for name in ([wanted] if isinstance(wanted, str) else wanted)]
    names = [choice("statistics", name, _STATISTICS) for name in spelled]
    notes = []
    with_likelihood = [fit for fit in fits.values() if fit.method.is_classical]
    obstacle = None
    if {"aic", "bic"} & set(names):
        obstacle = next(filter(None, (_obstacle(with_likelihood[0], fit) for fit in with_likelihood[1:])), None)
        if obstacle:
            notes.append(f"AIC and BIC are left out, because the likelihoods cannot be compared: {obstacle}.")
        elif len(with_likelihood) < len(fits):
            notes.append("A robust fit has no likelihood, and so no AIC or BIC.")
    columns = {}
    for label, fit in fits.items():
        rows: dict[str, str] = {}
        for name in names:
            rows |= _statistic(fit, name, fit.method.is_classical and not obstacle)
        columns[label] = pd.Series(rows, dtype=object)
    return columns, notes


def _statistic(fit: Fit, name: str, has_likelihood: bool) -> dict[str, str]:
    problem = fit.problem
    if name == "rows":
        return {"Observations": f"{len(problem.y):,}"}
    if name == "groups":
        return {f"Groups: {grouping}": f"{len(labels):,}" for grouping, (_, labels) in problem.groupings.items()}
    if name == "icc":
        return {"ICC": f"{icc_shares(fit).sum():.3f}" if has_icc(fit) else ""}
    if name == "r2":
        return {f"R², {kind}": f"{value:.3f}" for kind, value in r_squared(fit).items()}
    penalty = 2 if name == "aic" else np.log(len(problem.y))
    return {name.upper(): f"{fit.record.objective + penalty * fit.n_free_params:.1f}"} if has_likelihood else {}


def _obstacle(one: Fit, other: Fit) -> str | None:
    """Why two likelihoods are not of the same thing."""
    first = one.problem
    second = other.problem
    if len(first.y) != len(second.y) or not np.array_equal(np.sort(first.left_side), np.sort(second.left_side)):
        return "the fits are to different rows, or to different scales of the response"
    kinds = [
        (model.has_scale, np.sum(getattr(model, "sides", 0) != 0)) for model in (first.observation, second.observation)
    ]
    if kinds[0] != kinds[1]:
        return "one is a density where the other is a probability"
    if one.options.estimator != other.options.estimator:
        return "some are by REML and some by ML"
    if one.options.estimator == "reml":
        same = first.exog.shape == second.exog.shape and np.allclose(
            first.exog.T @ first.exog, second.exog.T @ second.exog
        )
        if not same or sorted(first.names.fixed) != sorted(second.names.fixed):
            return "REML likelihoods compare only with the same fixed effects; fit by 'ml'"
    if len({fit.record.family.points > 1 for fit in (one, other) if fit.record.family}) > 1:
        return "some are by quadrature and some by Laplace's approximation; fit all with points=1"
    return None


def _set_aside(fit: Fit) -> dict[str, str]:
    problem = fit.problem
    rows = rows_set_aside(fit)
    groups = 2 * np.bincount(problem.groups, rows) > np.bincount(problem.groups)
    of_other_factors = ""
    for factor, strays in stray_levels(fit).items():
        if factor == problem.names.groups:
            groups |= problem.group_labels.isin(strays)
        else:
            of_other_factors += f", and {len(strays):,} of {factor}"
    return {
        "Rows set aside": f"{rows.sum():,} ({rows.mean():.1%})",
        "Groups set aside": f"{groups.sum():,}{of_other_factors}",
    }


def _cells(table: pd.DataFrame, show: str | None, with_stars: bool) -> pd.Series:
    cells = []
    for _, row in table.iterrows():
        stars = max((mark for level, mark in _STARS.items() if with_stars and row["pvalue"] < level), default="")
        in_brackets = _in_brackets(row, show)
        cells.append(shown(row["estimate"]) + stars + (f" ({in_brackets})" if in_brackets else ""))
    return pd.Series(cells, table.index, dtype=object)


def _in_brackets(row: pd.Series, show: str | None) -> str:
    if show == "interval":
        return "" if np.isnan(row["lower"]) else f"{shown(row['lower'])}, {shown(row['upper'])}"
    return "" if show is None else (shown_pvalue if show == "pvalue" else shown)(row[show])
