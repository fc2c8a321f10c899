"""The shares of the variance that the fixed part and the whole model explain."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..results.fit import Fit
from ..results.noise import rows_set_aside


def r_squared(fit: Fit) -> pd.Series:
    """Nakagawa and Schielzeth's f / (f + u + e) and (f + u) / (f + u + e).

    f is the variance of X beta over the rows. After Johnson, u is the mean of z' G z, and e likewise the mean residual
    variance. Rows that were set aside for their leverage would dominate f, so then only the rows kept count.
    """
    structure = fit.structure_with_spreads
    gamma = fit.record.gamma
    rows = np.arange(structure.n_rows)
    if fit.record.n_leverage:
        rows = rows[~rows_set_aside(fit)]
    fixed = np.var(fit.problem.exog[rows] @ fit.record.beta, ddof=1)
    total = fit.record.eta * structure.row_variances(gamma)[rows].mean()
    residual = fit.record.eta * structure.residual.entries(rows, rows, gamma[structure.n_ratios :]).mean()
    explained = {"marginal": fixed, "conditional": fixed + total - residual}
    return pd.Series(explained, name="r2") / (fixed + total)
