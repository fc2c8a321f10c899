"""Tests of the model itself, on the rows that a robust fit keeps, each with the change that would answer it."""

from __future__ import annotations

import textwrap

import pandas as pd

from ..._threads import threads
from ...display.frames import ResultTable
from ...estimators import guarded
from ...results.fit import Fit
from .agreement import agreement
from .baseline import ALPHA, Baseline
from .between import between
from .covariance import serial, slopes, spread

CHECKS = {"agreement": agreement, "spread": spread, "serial": serial, "slopes": slopes, "between": between}


class Check:
    """Prints as advice. `table` has a row for each check that applies, with `pvalue`, `flagged` and `advice`."""

    def __init__(self, fit: Fit) -> None:
        with threads(None), guarded():
            baseline = Baseline(fit)
            findings = {name: found for name, check in CHECKS.items() if (found := check(baseline)) is not None}
        rows = [(own.pvalue, own.pvalue < ALPHA, own.advice if own.pvalue < ALPHA else "") for own in findings.values()]
        table = pd.DataFrame(rows, list(findings), ["pvalue", "flagged", "advice"])
        self.table = ResultTable.of(table, "Checks of the model", [f"A check is flagged at p < {ALPHA:g}."])

    def __repr__(self) -> str:
        flagged, passed = (self.table[self.table["flagged"] == value] for value in (True, False))
        lines = [f"{name} (p = {row['pvalue']:.2g}): {row['advice']}" for name, row in flagged.iterrows()]
        lines += [f"Nothing found in: {', '.join(passed.index)}."] * bool(len(passed))
        wrapped = (textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False) for line in lines)
        return "\n".join(wrapped)

    def _repr_html_(self) -> str:
        return self.table.as_html()
