"""How numbers are printed in every table."""

from __future__ import annotations

import numpy as np


def shown(value: float, digits: int = 3) -> str:
    """Fixed decimals where they show the number well; blank if there is none."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e7:
        return f"{value + 0.0:.{digits}f}"
    if 1e-4 <= abs(value) < 1:
        return f"{value:.{digits + 2}f}"
    return f"{value:.{digits - 1}e}"


def shown_statistic(value: float) -> str:
    """A t or F statistic, whose unit is known, so that three decimals always serve."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if abs(value) < 1e7 else shown(value)


def shown_pvalue(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def pvalue_in_words(value: float) -> str:
    """'p = 0.047' or 'p < 0.001'."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def shown_df(value: float) -> str:
    if np.isnan(value):
        return ""
    if value >= 1000:
        return f"{value:.0f}"
    return f"{value:.1f}".removesuffix(".0")


def shown_beside(value: float, error: float) -> str:
    """For a sentence: with the decimals that show two digits of its standard error."""
    if not np.isfinite(value) or not 1e-6 < error < 1e7:
        return f"{value:.4g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"
