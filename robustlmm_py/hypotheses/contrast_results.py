"""statsmodels' classes for tests, with a df for each contrast, notes, and safe HTML. They are slow to import."""

from __future__ import annotations

import copy
import html

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats import contrast

from .._arrays import Floats
from .._typing import Foreign, Unchecked
from ..display.frames import ResultTable, ShownAsTable
from ..results.fit import t_quantile


class _EscapedTable(SimpleTable):
    """statsmodels writes a table's text into HTML as it stands."""

    def as_html(self, **options: Unchecked) -> str:
        escaped = copy.copy(self)
        escaped.title = self.title and html.escape(self.title)
        for number, row in enumerate(self):
            escaped[number] = copy.copy(row)
            for place, cell in enumerate(row):
                escaped[number][place] = copy.copy(cell)
                if isinstance(cell.data, str):
                    escaped[number][place].data = html.escape(cell.data)
        return str(SimpleTable.as_html(escaped, **options))


class ContrastResults(contrast.ContrastResults):
    """The result of `t_test`, `wald_test` or `f_test`."""

    def summary(self, *arguments: Unchecked, **options: Unchecked) -> Foreign:
        """statsmodels' table, in which the user's names stay text."""
        table = super().summary(*arguments, **options)
        if isinstance(table, SimpleTable):
            table.__class__ = _EscapedTable
        return table


class TResults(ContrastResults):
    """t tests whose `df_denom` may be an array."""

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """(tests, 2) limits."""
        return self.effect[:, None] + np.outer(t_quantile(alpha, self.df_denom) * self.sd, [-1, 1])


class TermTests(ShownAsTable, contrast.WaldTestResults):
    """One F test a term in `table`; `notes` says why any is NaN."""

    def __init__(self, table: pd.DataFrame, notes: list[str]) -> None:
        super().__init__(None, "F", None, table=table)
        self.notes = notes

    def _shown_table(self) -> ResultTable:
        return ResultTable.of(self.summary_frame(), "Wald tests of the terms", self.notes)

    def to_frame(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def __str__(self) -> str:
        return repr(self)
