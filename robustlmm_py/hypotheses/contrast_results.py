"""statsmodels' classes for tests, taught two things: a df for each contrast, and notes. They are slow to import."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._arrays import Floats
from ..results.fit import t_quantile

__all__ = ["ContrastResults", "TResults", "TermTests"]


class TResults(ContrastResults):
    """t tests whose `df_denom` may be an array."""

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """(tests, 2) limits."""
        return self.effect[:, None] + np.outer(t_quantile(alpha, self.df_denom) * self.sd, [-1, 1])


class TermTests(WaldTestResults):
    """One F test a term in `table`; `notes` says why any is NaN."""

    def __init__(self, table: pd.DataFrame, notes: list[str]) -> None:
        super().__init__(None, "F", None, table=table)
        self.notes = notes

    def __str__(self) -> Any:
        return "\n".join([super().__str__(), *(f"* {note}" for note in self.notes)])
