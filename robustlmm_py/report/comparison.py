"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import Label
from ..display.document import Report, report
from ..display.numbers import shown, shown_pvalue
from ..results.fit import Fit
from ..results.noise import rows_set_aside, stray_levels
from ..results.notes import notes_on
from ..results.tables import parameter_table, variance_table
from .summary import facts_of

_FACTS = ("Estimator", "Observations", "Groups", "Converged")
_BRACKETS = {"std_err": "Standard errors in brackets.", "pvalue": "P-values in brackets."}


def side_by_side(fits: Mapping[Label, Fit], show: str | None) -> Report:
    """Estimates, each with its standard error or p-value in brackets, and what each fit set aside."""
    fixed = {}
    variances = {}
    facts = {}
    numbers = {}
    notes = [] if show is None else [_BRACKETS[show]]
    for name, fit in fits.items():
        of_fixed = parameter_table(fit).iloc[: len(fit.record.beta)]
        of_variances = variance_table(fit)
        numbers[name] = pd.concat([of_fixed, of_variances])[["estimate", "std_err", "pvalue"]]
        fixed[name] = _cells(of_fixed, show)
        variances[name] = _cells(of_variances, show if show == "std_err" else None)
        known = facts_of(fit, None)
        facts[name] = pd.Series({fact: known[fact] for fact in _FACTS} | _set_aside(fit))
        notes += [f"{name}: {note.text}" for note in notes_on(fit) if note.category]
    if not all(fit.method.gaussian for fit in fits.values()):
        notes.append(
            "A row is set aside if it has under half its weight, and a group if most of its rows are or it is a stray "
            "as a whole. sensitivity() says which of them matter."
        )
    tables = [pd.concat(columns, axis=1, sort=False).fillna("") for columns in (fixed, variances, facts)]
    tables[1] = tables[1].loc[sorted(tables[1].index, key=lambda label: label == "Residual Var")]
    return report("Comparison of fits", {}, tables, notes, pd.concat(numbers, axis=1, sort=False))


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


def _cells(table: pd.DataFrame, show: str | None) -> pd.Series:
    estimates = table["estimate"].map(shown)
    if show is None:
        return estimates
    in_brackets = table[show].map(shown_pvalue if show == "pvalue" else shown)
    return estimates + in_brackets.map(lambda text: f" ({text})" if text else "")
