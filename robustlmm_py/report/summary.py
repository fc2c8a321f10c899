"""The summary of one fit, and several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..design.couples import count_couples
from ..display.document import Report, report, shown
from ..estimators.smdm import method_used
from ..exceptions import OptionError
from ..results.fit import Fit
from ..results.notes import notes_on
from ..results.tables import has_icc, icc_table, parameter_table, variance_table


def _title(fit: Fit) -> str:
    options = fit.options
    detail = method_used(fit.problem.structure, options.method) or (
        options.first and type(options.first).__name__.lower()
    )
    return fit.method.title + (f" ({detail})" if detail else "")


def _facts(fit: Fit, response: str | None) -> dict[str, str]:
    record, sizes = fit.record, fit.design.sizes
    facts = {
        "Response": response or fit.problem.names.response,
        "Observations": f"{sizes.sum():,}",
        "Groups": f"{len(sizes):,} ({fit.problem.names.groups})",
        "Group size": f"{sizes.min():,} to {sizes.max():,}" if sizes.min() < sizes.max() else f"{sizes[0]:,}",
    }
    if fit.method.on_couples:
        facts["Couples"] = f"{count_couples(sizes, fit.options.max_partners):,}"
    facts |= {"Estimator": _title(fit), "Std. errors": fit.options.cov_type, "Df for t": f"{record.df:,}"}
    if fit.method.gaussian:
        facts["Log-likelihood"] = shown(-record.objective / 2)
    elif fit.options.estimator != "smdm":
        facts["Objective"] = shown(record.objective)
    facts["Converged"] = "yes" if record.convergence.converged else "NO"
    if has_icc(fit) and len(record.gamma) == 1:
        facts["Intraclass corr."] = shown(icc_table(fit)["icc"].iloc[0])
    return facts


def _pvalue(value: float) -> str:
    return "" if value != value else f"{value:.3f}"


def _renamed(table: pd.DataFrame, names: Sequence[str] | None, what: str) -> pd.DataFrame:
    if names is None:
        return table
    if len(names) != (count := len(table) - (what == "xname_re")):
        raise OptionError(f"{what} needs {count} names, not {len(names)}.")
    return table.set_axis([*names, *table.index[count:]])


def summarise(fit: Fit, yname: str | None, xname_fe: Any, xname_re: Any, title: str | None, alpha: float) -> Report:
    fixed, variances = parameter_table(fit, alpha).iloc[: len(fit.record.beta)], variance_table(fit, alpha)
    limits = {f"[{alpha / 2:g}": "lower", f"{1 - alpha / 2:g}]": "upper"}
    tables = []
    for table, heads in (
        (
            _renamed(fixed, xname_fe, "xname_fe"),
            {"Coef.": "estimate", "Std.Err.": "std_err", "t": "t", "P>|t|": "pvalue", **limits},
        ),
        (
            _renamed(variances, xname_re, "xname_re"),
            {"Variance": "estimate", "Std.Err.": "std_err", **limits, "Ratio": "ratio"},
        ),
    ):
        columns = {head: table[name].map(_pvalue if name in ("t", "pvalue") else shown) for head, name in heads.items()}
        tables.append(pd.DataFrame(columns))
    kind = "Linear Mixed Model" if fit.method.gaussian else "Robust Linear Mixed Model"
    return report(title or kind, _facts(fit, yname), tables, [note.text for note in notes_on(fit)])


def side_by_side(fits: Mapping[Any, Fit], show: str | None) -> Report:
    """Estimates, each with its standard error or p-value in brackets."""
    fixed, variances, facts, notes = {}, {}, {}, []
    for name, fit in fits.items():
        fixed[name] = _cells(parameter_table(fit).iloc[: len(fit.record.beta)], show)
        variances[name] = _cells(variance_table(fit), show if show == "std_err" else None)
        known = _facts(fit, None)
        facts[name] = pd.Series({fact: known[fact] for fact in ("Estimator", "Observations", "Groups", "Converged")})
        notes += [f"{name}: {note.text}" for note in notes_on(fit) if note.category]
    tables = [pd.concat(columns, axis=1, sort=False).fillna("") for columns in (fixed, variances, facts)]
    tables[1] = tables[1].loc[sorted(tables[1].index, key=lambda label: label == "Residual Var")]
    key = {"std_err": ["Standard errors in brackets."], "pvalue": ["P-values in brackets."], None: []}[show]
    return report("Comparison of fits", {}, tables, key + notes)


def _cells(table: pd.DataFrame, show: str | None) -> pd.Series:
    estimates = table["estimate"].map(shown)
    if show is None:
        return estimates
    return estimates + table[show].map(_pvalue if show == "pvalue" else shown).map(
        lambda text: f" ({text})" * bool(text)
    )
