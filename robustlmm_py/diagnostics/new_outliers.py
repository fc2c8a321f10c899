"""Rows that were not fitted, scored against what the fit predicts for them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from .._typing import Unchecked
from ..display.frames import ResultTable, ShownAsTable
from ..observation import Family
from ..prediction.history import family_on
from ..prediction.new_rows import some_rows
from ..prediction.result import Prediction
from ..prediction.scales import default_scale, shown_values
from ..reading.new_responses import new_responses
from ..reading.new_rows import NewRows, table_of
from ..results.fit import Fit
from ..results.quantile_residuals import tails_of


class NewOutliers(ShownAsTable):
    """How far new rows are from their predictions. `fit.outliers(new_rows)` makes it.

    Each row is judged by itself: given the fitted rows and any history of its levels, and not the other new rows.

    Attributes
    ----------
    all_cells : DataFrame
        For every new row: its `value`; the `fitted` one; `conditional_resid`, its distance as a normal score; its
        two-sided `pvalue`; and whether it is `flagged`. A row with a missing value has NaN.
    cells : ResultTable
        Those that are flagged.
    level : float
    """

    def __init__(self, fit: Fit, prediction: Prediction, rows: NewRows, data: Unchecked, level: float) -> None:
        self.level = level
        is_known, y, model = new_responses(fit.problem, table_of(data), rows.complete)
        mean = prediction.predicted_mean.to_numpy()[is_known]
        error = prediction.se_obs.to_numpy()[is_known]
        if isinstance(model, Family):
            model = family_on(fit, model, some_rows(rows, np.flatnonzero(is_known[rows.complete])))
            variance = np.nan_to_num(prediction.se_mean.to_numpy()[is_known] ** 2)
            scores = tails_of(model, y, np.nan_to_num(mean), variance).mildest + 0 * mean
        else:
            t = (y - mean) / error
            scores = -np.sign(t) * ndtri(np.maximum(stdtr(prediction.df_obs.to_numpy()[is_known], -np.abs(t)), 1e-300))
        values = y if default_scale(fit) == "link" else model.observed(y)
        columns = np.full((len(is_known), 4), np.nan)
        columns[is_known] = np.column_stack(
            [
                values,
                shown_values(fit, mean, model if isinstance(model, Family) else None),
                scores,
                2 * ndtr(-np.abs(scores)),
            ]
        )
        table = pd.DataFrame(columns, rows.index, ["value", "fitted", "conditional_resid", "pvalue"])
        self.all_cells = table.assign(flagged=table["pvalue"] < 1 - level)
        flagged = self.all_cells["flagged"].to_numpy()
        title = f"{flagged.sum():,} of {is_known.sum():,} new rows flagged at level {level:g}"
        self.cells = ResultTable.of(
            table[flagged], title, fit.cautions[-1:] if not fit.record.convergence.converged else []
        )

    def _shown_table(self) -> ResultTable:
        return self.cells
