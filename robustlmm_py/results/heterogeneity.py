"""How much the true effects of a meta-analysis differ, beyond what the studies' own variances explain."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from .._arrays import Floats, dots
from ..display.frames import with_notes
from ..estimators.options import number
from ..exceptions import NotAvailableError
from .fit import Fit
from .noise import rows_that_belong
from .other_answer import second_fit

# They narrow a bracket to rounding.
_BISECTIONS = 60


def known_variances(fit: Fit) -> Floats:
    weights = fit.problem.structure.residual.weights
    if not fit.observation.has_known_variances or weights is None:
        raise NotAvailableError("This is for a meta-analysis. Give variances= to mixedlm.")
    return 1 / weights


def study_names(fit: Fit) -> pd.Index:
    """By the first grouping that has a level for each row, and else by the rows' labels."""
    problem = fit.problem
    for name, (codes, labels) in problem.groupings.items():
        if len(labels) == len(codes):
            parts = labels.to_frame().astype(str).agg("/".join, axis=1).to_numpy()[codes]
            return pd.Index(
                [part if labels.dtype.kind == "O" and labels.nlevels == 1 else f"{name} {part}" for part in parts]
            )
    return pd.Index([f"row {label}" for label in problem.index])


def heterogeneity(fit: Fit, alpha: float) -> pd.Series:
    """A robust fit's is that of the studies which it keeps, with REML's of all in a note."""
    found = _measures(fit, number("alpha", alpha, high=1))
    notes = fit.cautions
    count = int((~rows_that_belong(fit)).sum())
    if count and (plain := second_fit(fit)) is not None:
        theirs = _measures(plain, alpha)
        notes.append(
            f"This leaves out the {count:,} set aside. With them, REML gives tau2 {theirs['tau2']:.3g} and I2 "
            f"{theirs['I2']:.2f}."
        )
    return with_notes(found, notes)


def _measures(fit: Fit, alpha: float) -> pd.Series:
    """Cochran's Q, and I2 = tau2 / (tau2 + v), where v = (n - k) / trace(P) is the typical variance of a study.

    P = W - W X (X'W X)^-1 X'W for W = 1 / variances. tau2 is the sum of all random terms' variances.
    """
    keep = rows_that_belong(fit)[fit.design.order]
    variances = known_variances(fit)[fit.design.order][keep]
    x = fit.design.x[keep]
    y = (fit.design.y - fit.design.offset)[keep]
    df = len(y) - np.linalg.matrix_rank(x)
    if df < 1:
        raise NotAvailableError("There are no more studies than coefficients, so none can differ from the model.")
    weighted = x / variances[:, None]
    typical = df / (np.sum(1 / variances) - dots(weighted @ np.linalg.pinv(weighted.T @ x), weighted).sum())
    structure = fit.problem.structure
    rows = np.arange(structure.n_rows)
    shares = structure.entries(rows, rows).mean(axis=1)
    count = len(shares)
    tau2 = float(shares @ fit.variances[:count])
    levels = np.array([alpha / 2, 1 - alpha / 2])
    is_simple = count == 1 and not structure.has_links and len(fit.problem.group_labels) == len(rows)
    if is_simple or tau2 <= 0:
        limits = [_tau2_at(x, y, variances, chdtri(df, level)) for level in levels]
    else:
        spread = shares @ np.nan_to_num(fit.record.errors.cov_variances[:count, :count]) @ shares
        own_df = max(2 * tau2**2 / max(spread, 1e-300), 1)
        limits = list(own_df * tau2 / chdtri(own_df, levels))
    q = _q(x, y, variances)
    values = [tau2, min(limits[0], tau2), max(limits[1], tau2), tau2 / (tau2 + typical), q, chdtrc(df, q)]
    return pd.Series(values, ["tau2", "tau2_lower", "tau2_upper", "I2", "Q", "pvalue"], name="heterogeneity")


def _q(x: Floats, y: Floats, variances: Floats) -> float:
    roots = variances**-0.5
    residuals = (y - x @ np.linalg.lstsq(x * roots[:, None], y * roots, rcond=None)[0]) * roots
    return float(residuals @ residuals)


def _tau2_at(x: Floats, y: Floats, variances: Floats, q: float) -> float:
    """Where the generalised Q has fallen to this value, as in Viechtbauer's (2007) interval."""
    if _q(x, y, variances) <= q:
        return 0.0
    low = 0.0
    high = _q(x, y, np.ones(len(y))) / q
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _q(x, y, variances + middle) > q else (low, middle)
    return high
