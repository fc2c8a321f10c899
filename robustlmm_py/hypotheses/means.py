"""Estimated marginal means and slopes, and comparisons between them."""

from __future__ import annotations

from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._arrays import Floats
from ..design.limits import check_entries
from ..display.frames import ResultTable
from ..display.labels import spelled
from ..estimators.options import choice, number
from ..exceptions import OptionError, listing
from ..inference.multiplicity import LargestT, holm
from ..results.fit import Fit, t_quantile
from .reference_grid import ReferenceGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADJUSTMENTS = {
    "tukey": "P-values and intervals are adjusted by Tukey's method",
    "dunnett": "P-values and intervals are adjusted by Dunnett's method",
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's",
    "bonferroni": "P-values and intervals are adjusted by Bonferroni's method",
    "none": "P-values and intervals are not adjusted",
}
_NOT_ESTIMABLE = "What is NaN cannot be estimated: no row with weight informs it."


class MarginalMeans:
    """Means or slopes for the levels of a factor, within each level of `by`.

    `table` has `estimate`, `std_err`, `df`, `lower` and `upper`, and is indexed by the levels.
    """

    def __init__(self, fit: Fit, factor: Any, by: Any, at: Any, trend: Any, alpha: float) -> None:
        grid, self._fit, self._alpha = ReferenceGrid(fit.problem, at), fit, number("alpha", alpha, high=1)
        self._own, self._by = ([grid.variable(name) for name in _listed(names)] for names in (factor, by))
        kept, trend = self._by + self._own, None if trend is None else grid.variable(trend)
        if len(set(kept)) < len(kept):
            raise OptionError(f"A variable is named twice in factor and by: {listing(kept)}.")
        self._levels, self._panels = (
            list(product(*(grid.values[name] for name in own))) for own in (self._own, self._by)
        )
        self._contrasts, self._offsets = grid.means(kept, trend)
        response = fit.problem.names.response
        self._what = f"Mean {response}" if trend is None else f"Slope of {response} in {trend}"
        self._notes = _grid_notes(grid, kept)
        table = self._estimates(self._contrasts, self._offsets)
        reach = t_quantile(alpha, table["df"].to_numpy()) * table["std_err"]
        table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
        labels = [level + panel for panel in self._panels for level in self._levels]
        self.table = self._titled(table, labels, self._own + self._by, self._what, [])

    def _estimates(self, contrasts: Floats, offsets: Floats) -> pd.DataFrame:
        error = np.sqrt(self._fit.fixed_variances(contrasts))
        columns = {"estimate": self._fit.fixed_values(contrasts) + offsets, "std_err": error}
        return pd.DataFrame(columns | {"df": self._fit.record.freedom.each(contrasts)}).mask(
            pd.Series(np.isnan(error)), axis=0
        )

    def _titled(
        self, table: pd.DataFrame, labels: list[Any], names: list[str], title: str, notes: list[str]
    ) -> ResultTable:
        if len(names) > 1:
            index = pd.MultiIndex.from_tuples(labels, names=names)
        else:
            index = pd.Index([label[0] if label else "overall" for label in labels], name=names[0] if names else None)
        notes = self._notes + notes + [_NOT_ESTIMABLE] * bool(table["estimate"].isna().any())
        return ResultTable.of(table.set_axis(index), title, notes)

    def pairwise(self, adjust: str | None = "tukey") -> ResultTable:
        """All differences, earlier level less later, adjusted within each level of `by`.

        `adjust` is "tukey", "holm", "bonferroni" or "none".
        """
        adjust = choice("adjust", adjust or "none", [name for name in _ADJUSTMENTS if name != "dunnett"])
        check_entries(len(self._levels) * self._contrasts.size * 2, f"All pairs of {len(self._levels):,} levels")
        return self._compare(list(combinations(range(len(self._levels)), 2)), adjust)

    def versus(self, control: Any, adjust: str | None = "dunnett") -> ResultTable:
        """Each other level less the control. `adjust` is "dunnett", "holm", "bonferroni" or "none"."""
        adjust = choice("adjust", adjust or "none", [name for name in _ADJUSTMENTS if name != "tukey"])
        if (level := control if isinstance(control, tuple) else (control,)) not in self._levels:
            known = (own[0] if len(own) == 1 else own for own in self._levels)
            raise OptionError(f"control={control!r} is not a level. Choose from {listing(known, 12)}.")
        base = self._levels.index(level)
        return self._compare([(other, base) for other in range(len(self._levels)) if other != base], adjust)

    def _compare(self, pairs: list[tuple[int, int]], adjust: str) -> ResultTable:
        if not pairs:
            raise OptionError("There is only one level to compare. For a covariate, give its values with at=.")
        tables, (first, second) = [], np.array(pairs).T
        for start in range(0, len(self._contrasts), len(self._levels)):
            contrasts = self._contrasts[start + first] - self._contrasts[start + second]
            # Equal slopes differ by rounding alone.
            contrasts *= np.abs(contrasts) > 1e-9 * np.abs(self._contrasts).max(axis=0)
            table = self._estimates(contrasts, self._offsets[start + first] - self._offsets[start + second])
            tables.append(self._tested(table, contrasts, adjust))
        titles = [f"{spelled(self._levels[a])} - {spelled(self._levels[b])}" for a, b in pairs]
        labels = [(title, *panel) for panel in self._panels for title in titles]
        note = _ADJUSTMENTS[adjust] + (f", within each level of {' and '.join(self._by)}." if self._by else ".")
        return self._titled(pd.concat(tables), labels, ["contrast", *self._by], f"{self._what}: differences", [note])

    def _tested(self, table: pd.DataFrame, contrasts: Floats, adjust: str) -> pd.DataFrame:
        """Add t, and p-values and intervals that hold for the whole family."""
        known = table["std_err"].to_numpy() > 0
        estimate, error, df = table[known].to_numpy().T
        t, count = estimate / error, int(known.sum())
        pvalue = 2 * stdtr(df, -np.abs(t))
        if count > 1 and adjust in ("tukey", "dunnett"):
            if adjust == "tukey":
                law = LargestT.tukey(len(self._levels))
            else:
                scaled, k = contrasts[known] / error[:, None], contrasts.shape[1]
                law = LargestT.dunnett(scaled @ np.nan_to_num(self._fit.record.cov_params[:k, :k]) @ scaled.T)
            pvalue, quantile = law.tail(t, df), law.quantile(self._alpha, df)
        else:
            pvalue = holm(pvalue) if adjust == "holm" else np.minimum(pvalue * (1 if adjust == "none" else count), 1)
            quantile = t_quantile(self._alpha / (1 if adjust == "none" else max(count, 1)), df)
        columns = {"lower": estimate - quantile * error, "upper": estimate + quantile * error, "t": t, "pvalue": pvalue}
        return table.join(pd.DataFrame(columns, table.index[known]))

    def plot(self, ax: Axes | None = None) -> Figure:
        """An interaction plot: the estimates with their intervals, and one line for each level of `by`."""
        from ..plots.interaction import interaction_plot

        if not self._own:
            raise OptionError("A plot needs a factor to run along its axis.")
        label = f"{self._what}, with {100 * (1 - self._alpha):g}% intervals"
        return interaction_plot(self.table, self._own[0], label, ax)

    def as_latex(self, label: str = "") -> str:
        """`table` in LaTeX."""
        return self.table.as_latex(label)

    def as_markdown(self) -> str:
        """`table` in Markdown."""
        return self.table.as_markdown()

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.as_html()


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _grid_notes(grid: ReferenceGrid, kept: list[str]) -> list[str]:
    others = {name: values for name, values in grid.values.items() if name not in kept}
    averaged = [name for name, values in others.items() if len(values) > 1]
    single = ((name, values.iloc[0]) for name, values in others.items() if len(values) == 1)
    held = [f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}" for name, value in single]
    return [f"Averaged over {', '.join(averaged)}."] * bool(averaged) + [f"At {', '.join(held)}."] * bool(held)
