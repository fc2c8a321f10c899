"""t tests of a family of estimates against zero or a margin, on one side or both, adjusted for their number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._arrays import Floats
from .._typing import Unchecked
from ..design.limits import check_entries
from ..estimators.options import choice, number
from ..exceptions import OptionError
from ..inference.multiplicity import holm, multivariate_t_law, one_sided_law, tukey_law
from ..results.fit import t_quantile

ADJUSTMENTS = {
    "tukey": "P-values and intervals are adjusted by Tukey's method",
    "dunnett": "P-values and intervals are adjusted by Dunnett's method",
    "mvt": "P-values and intervals are adjusted by the multivariate t",
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's",
    "bonferroni": "P-values and intervals are adjusted by Bonferroni's method",
    "none": "P-values and intervals are not adjusted",
}


@dataclass(frozen=True)
class Alternative:
    """What a small p-value shows: that the estimate differs from, or is above, below or between, `low` and `high`."""

    kind: str = "two-sided"
    low: float = 0.0
    high: float = 0.0
    note: str = ""

    @classmethod
    def of(cls, alternative: Unchecked, margin: Unchecked, log_base: float | None) -> Alternative:
        """With a `log_base` the estimates are shown as ratios, and so the margin is one."""
        kind = choice("alternative", alternative, ("two-sided", "greater", "less", "equivalent"))
        if margin is None and kind == "two-sided":
            return cls()
        if margin is None and kind == "equivalent":
            raise OptionError("alternative='equivalent' needs margin=, the largest difference that does not matter.")
        is_pair = kind == "equivalent" and np.ndim(margin) == 1 and len(margin) == 2
        given = list(margin) if is_pair else [float(bool(log_base)) if margin is None else margin]
        shown = [
            number("margin, which is a ratio here," if log_base else "margin", value, 0 if log_base else -np.inf)
            for value in given
        ]
        if kind == "equivalent" and not is_pair:
            shown = sorted([shown[0], 1 / shown[0] if log_base else -shown[0]])
        if kind == "equivalent" and not shown[0] < shown[1]:
            raise OptionError(f"margin={margin!r} leaves no room for equivalence. Give a width, or (low, high).")
        words = {"two-sided": "differs from", "greater": "is above", "less": "is below", "equivalent": "is between"}
        note = (
            f"A small p-value shows that the estimate {words[kind]} {' and '.join(f'{value:.6g}' for value in shown)}."
        )
        if kind != "two-sided":
            note += " Each limit is one-sided, at the level of the test."
        bounds = np.log(shown) / log_base if log_base else np.array(shown)
        return cls(kind, float(bounds[0]), float(bounds[-1]), note)

    def adjustment(self, adjust: str, count: int) -> str:
        """That which is made. Tukey's law has both sides, and the worst case of equivalence may be on either."""
        if count <= 1:
            return "none"
        if self.kind == "equivalent" and adjust in ("tukey", "dunnett", "mvt"):
            return "bonferroni"
        return "mvt" if self.kind != "two-sided" and adjust == "tukey" else adjust

    def statistics(self, estimate: Floats, error: Floats) -> tuple[Floats, Floats]:
        """t as it is shown, and as evidence: the larger, the smaller the p-value."""
        above = (estimate - self.low) / error
        below = (estimate - self.high) / error
        if self.kind == "equivalent":
            return np.where(above < -below, above, below), np.minimum(above, -below)
        return above, {"two-sided": np.abs(above), "greater": above, "less": -above}[self.kind]


def tested(
    table: pd.DataFrame, covariance: Floats, adjust: str, alternative: Alternative, alpha: float, n_levels: int = 2
) -> pd.DataFrame:
    """Add limits, t and p-values that hold for the whole family to `estimate`, `std_err` and `df`.

    `covariance` is that of the estimates; it is needed only for the multivariate t.
    """
    known = table["std_err"].to_numpy() > 0
    estimate, error, df = table[known].to_numpy().T
    t, evidence = alternative.statistics(estimate, error)
    count = int(known.sum())
    sides = 2 if alternative.kind == "two-sided" else 1
    pvalue = sides * stdtr(df, -evidence)
    adjust = alternative.adjustment(adjust, count)
    if adjust in ("none", "holm", "bonferroni"):
        count = 1 if adjust == "none" else count
        pvalue = holm(pvalue) if adjust == "holm" else np.minimum(pvalue * count, 1)
        quantile = t_quantile(min(2 * alpha / sides / count, 1 - 1e-9), df)
    else:
        if adjust == "tukey":
            law = tukey_law(n_levels)
        else:
            check_entries(200 * count**2, f"The multivariate t of {count:,} contrasts")
            correlation = covariance[np.ix_(known, known)] / error / error[:, None]
            law = multivariate_t_law(correlation) if sides == 2 else one_sided_law(correlation)
        # On the wrong side the p-value is above a half, and Sidak's bound serves.
        pvalue = np.where(evidence >= 0, law.tail(evidence, df), 1 - (1 - pvalue) ** count)
        quantile = law.quantile(alpha, df)
    lower = np.where(alternative.kind == "less", -np.inf, estimate - quantile * error)
    upper = np.where(alternative.kind == "greater", np.inf, estimate + quantile * error)
    return table.join(pd.DataFrame({"lower": lower, "upper": upper, "t": t, "pvalue": pvalue}, table.index[known]))
