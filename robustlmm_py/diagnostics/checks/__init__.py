"""Tests of the model itself, on the rows that a robust fit keeps, each with the change that would answer it."""

from __future__ import annotations

import textwrap
from collections.abc import Callable

import pandas as pd

from ..._threads import threads
from ...display.frames import ResultTable, ShownAsTable
from ...display.numbers import pvalue_in_words
from ...estimators import guarded
from ...results.fit import Fit
from ..diagnosis import diagnosis_of
from ..symptoms import ALPHA
from ..verdict import takes_boxcox
from . import families
from .agreement import agreement
from .baseline import Baseline, Finding
from .between import between
from .serial import serial
from .shape import level, skewness
from .slopes import slopes
from .spread import spread, spread_of_family

CHECKS: dict[str, Callable[..., Finding | None]] = {
    "agreement": agreement,
    "spread": spread,
    "serial": serial,
    "slopes": slopes,
    "between": between,
    "skewness": skewness,
    "level": level,
}
FAMILY_CHECKS: dict[str, Callable[..., Finding | None]] = {
    "dispersion": families.dispersion,
    "zeros": families.zeros,
    "curves": families.curves,
    "proportional odds": families.proportional_odds,
    "skewness": skewness,
    "spread": spread_of_family,
    "slopes": slopes,
}
# The checks whose advice answers a cause of the diagnosis.
_ANSWERS = {"skewness": ("skewness",), "zeros": ("zeros",), "dispersion": ("dispersion", "spread", "level")}


class Check(ShownAsTable):
    """Tests of the model's assumptions. It prints as advice, and exports as its table. `fit.check` makes it.

    Attributes
    ----------
    table : ResultTable
        A row for each check that applies, with `pvalue`, `flagged` and `advice`. The change that would help most
        comes first.
    """

    def __init__(self, fit: Fit) -> None:
        rows = {}
        with threads(None), guarded():
            is_linear = fit.observation.is_linear
            baseline = Baseline(fit) if is_linear else families.FamilyBaseline(fit)
            for name, check in (CHECKS if is_linear else FAMILY_CHECKS).items():
                finding = check(baseline)
                if finding is not None:
                    flagged = finding.pvalue < ALPHA
                    rows[name] = (finding.pvalue, flagged, finding.advice if flagged else "")
        table = pd.DataFrame(list(rows.values()), list(rows), ["pvalue", "flagged", "advice"])
        table = table.loc[_most_helpful_first(fit, table)]
        self.table = ResultTable.of(table, "Checks of the model", [f"A check is flagged at p < {ALPHA:g}."])

    def _shown_table(self) -> ResultTable:
        return self.table

    def __repr__(self) -> str:
        lines = []
        passed = []
        for name, row in self.table.iterrows():
            if row["flagged"]:
                lines.append(f"{name} ({pvalue_in_words(row['pvalue'])}): {row['advice']}")
            else:
                passed.append(name)
        if passed:
            lines.append(f"Nothing found in: {', '.join(passed)}.")
        lines = lines or ["No check applies to this model."]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False) for line in lines)


def _most_helpful_first(fit: Fit, table: pd.DataFrame) -> list[str]:
    """What answers the diagnosis; then a power, which may mend the others too; then by p-value. A mere symptom last."""
    flagged = list(table.index[table["flagged"].astype(bool)])
    answers = _ANSWERS.get(diagnosis_of(fit).cause or "", ()) if len(flagged) > 1 else ()

    def rank(name: str) -> tuple[bool, bool, bool, float]:
        is_power = name == "skewness" and takes_boxcox(fit)
        return name not in answers, not is_power, name == "agreement", table.loc[name, "pvalue"]

    return sorted(flagged, key=rank) + [name for name in table.index if name not in flagged]
