"""Estimated marginal means and slopes, and comparisons between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr

from .._arrays import Floats
from .._typing import Label, NameOrNames, Unchecked
from ..design.limits import check_entries
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import choice, number
from ..exceptions import OptionError, listing
from ..inference.multiplicity import holm, multivariate_t_law, tukey_law
from ..results.fit import Fit, t_quantile
from . import families
from .families import Family, Level
from .grid_variables import GridVariables
from .reference_grid import ReferenceGrid
from .response_scale import Transform, transform_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADJUSTMENTS = {
    "tukey": "P-values and intervals are adjusted by Tukey's method",
    "dunnett": "P-values and intervals are adjusted by Dunnett's method",
    "mvt": "P-values and intervals are adjusted by the multivariate t",
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's",
    "bonferroni": "P-values and intervals are adjusted by Bonferroni's method",
    "none": "P-values and intervals are not adjusted",
}
_FOR_ANY_FAMILY = ("mvt", "holm", "bonferroni", "none")
_NOT_ESTIMABLE = "What is NaN cannot be estimated: no row with weight informs it."


class MarginalMeans(ShownAsTable):
    """Means or slopes for the levels of a factor, within each level of `by`. `fit.marginal_means` makes them.

    Attributes
    ----------
    table : ResultTable
        `estimate`, `std_err`, `df`, `lower` and `upper`, indexed by the levels.
    """

    _transform: Transform | None = None

    def __init__(
        self,
        fit: Fit,
        factor: NameOrNames | None,
        by: NameOrNames | None,
        at: Mapping[str, Unchecked] | None,
        trend: str | None,
        alpha: float,
        weights: str = "equal",
        scale: str = "link",
    ) -> None:
        self._fit = fit
        self._alpha = number("alpha", alpha, high=1)
        variables = GridVariables(fit.problem, [*_listed(by), *_listed(factor)], at, trend)
        proportional = choice("weights", weights, ("equal", "proportional")) == "proportional"
        grid = ReferenceGrid(fit.problem, variables, proportional)
        self._contrasts = grid.contrasts
        self._offsets = grid.offsets
        self._notes = grid.notes()
        self._by = variables.kept[: len(_listed(by))]
        self._factors = variables.kept[len(self._by) :]
        self._levels = list(product(*(variables.variables[name].values for name in self._factors)))
        self._panels = list(product(*(variables.variables[name].values for name in self._by)))
        response = fit.problem.names.response
        self._what = f"Mean {response}" if trend is None else f"Slope of {response} in {variables.trend}"
        if choice("scale", scale, ("link", "response")) == "response":
            self._transform = transform_of(fit.problem)
        if self._transform is not None and trend is not None:
            raise OptionError("A trend is on the scale of the formula's left side. Leave out scale='response'.")
        self.table = self._table_of_means()

    def _table_of_means(self) -> ResultTable:
        table = self._estimates(self._contrasts, self._offsets)
        reach = t_quantile(self._alpha, table["df"].to_numpy()) * table["std_err"]
        table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
        title = self._what
        notes = []
        if self._transform is not None:
            table = _transformed_back(table, self._transform)
            title = f"Mean {self._transform.response}, transformed back"
            notes.append(
                f"These are means of {self._fit.problem.names.response}, transformed back with their intervals. They "
                f"estimate medians of {self._transform.response}, which lie below its means."
            )
        labels = [level + panel for panel in self._panels for level in self._levels]
        return self._titled(table, labels, self._factors + self._by, title, notes)

    def _shown_table(self) -> ResultTable:
        return self.table

    def pairwise(self, adjust: str | None = "tukey") -> ResultTable:
        """Compare all pairs of levels, the earlier less the later, within each level of `by`.

        Parameters
        ----------
        adjust : {"tukey", "mvt", "holm", "bonferroni", "none"}
            How p-values and intervals allow for the number of comparisons. "mvt" is the multivariate t.

        Returns
        -------
        ResultTable
            `estimate`, `std_err`, `df`, `lower`, `upper`, `t` and `pvalue`. With scale="response" after a logarithm,
            the estimates are ratios.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.marginal_means("V").pairwise()["pvalue"].round(2).tolist()
        [0.74, 0.61, 0.25]
        """
        adjust = choice("adjust", adjust or "none", ("tukey", *_FOR_ANY_FAMILY))
        check_entries(len(self._levels) * self._contrasts.size * 2, f"All pairs of {len(self._levels):,} levels")
        return self._compare(families.all_pairs(self._levels, self._sign), adjust, "differences")

    def versus(self, control: Label, adjust: str | None = "dunnett") -> ResultTable:
        """Compare each other level with a control.

        Parameters
        ----------
        control : label
            A level, or for several factors a tuple of levels.
        adjust : {"dunnett", "mvt", "holm", "bonferroni", "none"}
            As for `pairwise`. Dunnett's method is the multivariate t.

        Returns
        -------
        ResultTable
            As for `pairwise`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.marginal_means("N").versus("0.0cwt")["estimate"].round(1).tolist()
        [19.5, 34.8, 44.0]
        """
        adjust = choice("adjust", adjust or "none", ("dunnett", *_FOR_ANY_FAMILY))
        level = control if isinstance(control, tuple) else (control,)
        if level not in self._levels:
            known = (labels[0] if len(labels) == 1 else labels for labels in self._levels)
            raise OptionError(f"control={control!r} is not a level. Choose from {listing(known, 12)}.")
        base = self._levels.index(level)
        pairs = [(other, base) for other in range(len(self._levels)) if other != base]
        return self._compare(families.differences(self._levels, pairs, self._sign), adjust, "differences")

    def contrast(self, which: str | Mapping[str, ArrayLike], adjust: str | None = "none") -> ResultTable:
        """Estimate and test contrasts among the levels.

        Parameters
        ----------
        which : {"poly", "consec"} or dict
            "poly" gives orthogonal polynomials in whole numbers, for equally spaced levels. "consec" gives each level
            less the one before. A dict maps names to coefficients: a list in the levels' order, or a dict by level.
        adjust : {"none", "mvt", "holm", "bonferroni"}
            As for `pairwise`.

        Returns
        -------
        ResultTable
            As for `pairwise`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.marginal_means("N").contrast("poly")["estimate"].round(1).to_dict()
        {'linear': 147.3, 'quadratic': -10.3, 'cubic': -2.0}
        """
        adjust = choice("adjust", adjust or "none", _FOR_ANY_FAMILY)
        if isinstance(which, Mapping):
            return self._compare(families.given(self._levels, which), adjust, "contrasts")
        if not isinstance(which, str) or which not in ("poly", "consec"):
            raise OptionError("A contrast is 'poly', 'consec', or a dict such as {'high - low': [-1, 0, 1]}.")
        if len(self._factors) > 1:
            raise OptionError(f"{which!r} runs along one factor. Move the others to by=.")
        if which == "consec":
            return self._compare(families.consecutive(self._levels, self._sign), adjust, "differences")
        notes = ["The levels are taken as equally spaced, in the order of the means."]
        return self._compare(families.polynomials(len(self._levels)), adjust, "polynomial contrasts", notes)

    def interaction(self, adjust: str | None = "none") -> ResultTable:
        """Compare the differences between one factor's levels across the levels of another.

        Parameters
        ----------
        adjust : {"none", "mvt", "holm", "bonferroni"}
            As for `pairwise`.

        Returns
        -------
        ResultTable
            As for `pairwise`. The row "a - b : x - y" is (a - b at x) less (a - b at y).

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> table = fit.marginal_means(["N", "V"]).interaction()
        >>> table.index[0], float(table["estimate"].round(1).iloc[0])
        ('0.0cwt - 0.2cwt : Golden.rain - Marvellous', 3.3)
        """
        adjust = choice("adjust", adjust or "none", _FOR_ANY_FAMILY)
        if len(self._factors) != 2:
            raise OptionError("interaction() needs the means of two factors, as from marginal_means(['a', 'b']).")
        first = list(dict.fromkeys(level[:1] for level in self._levels))
        second = list(dict.fromkeys(level[1:] for level in self._levels))
        family = families.differences_of_differences(first, second, self._sign)
        return self._compare(family, adjust, "differences of differences")

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the estimates with their intervals, and one line for each level of `by`.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> figure = fit.marginal_means("N", by="V").plot()
        """
        from ..plots.interaction import interaction_plot

        if not self._factors:
            raise OptionError("A plot needs a factor to run along its axis.")
        label = f"{self.table.title}, with {100 * (1 - self._alpha):g}% intervals"
        return interaction_plot(self.table, self._factors[0], label, ax)

    @property
    def _gives_ratios(self) -> bool:
        return self._transform is not None and self._transform.log_base is not None

    @property
    def _sign(self) -> str:
        return "/" if self._gives_ratios else "-"

    def _estimates(self, contrasts: Floats, offsets: Floats) -> pd.DataFrame:
        error = np.sqrt(self._fit.fixed_variances(contrasts))
        estimate = self._fit.fixed_values(contrasts) + offsets
        table = pd.DataFrame({"estimate": estimate, "std_err": error, "df": self._fit.record.freedom.each(contrasts)})
        return table.mask(pd.Series(np.isnan(error)), axis=0)

    def _titled(
        self, table: pd.DataFrame, labels: Sequence[Level], names: list[str], title: str, notes: list[str]
    ) -> ResultTable:
        if len(names) > 1:
            index = pd.MultiIndex.from_tuples(labels, names=names)
        elif names:
            index = pd.Index([label[0] for label in labels], name=names[0])
        else:
            index = pd.Index(["overall"])
        notes = self._notes + notes
        if table["estimate"].isna().any():
            notes.append(_NOT_ESTIMABLE)
        if not self._fit.record.convergence.converged:
            notes.append("The fit did not converge. Do not rely on these numbers.")
        return ResultTable.of(table.set_axis(index), title, notes)

    def _compare(self, family: Family, adjust: str, kind: str, notes: Sequence[str] = ()) -> ResultTable:
        """The family's contrasts within each level of `by`."""
        tables = []
        largest = np.abs(self._contrasts).max(axis=0)
        for start in range(0, len(self._contrasts), len(self._levels)):
            panel = slice(start, start + len(self._levels))
            contrasts = family.coefficients @ self._contrasts[panel]
            # Equal slopes differ by rounding alone.
            contrasts *= np.abs(contrasts) > 1e-9 * np.outer(np.abs(family.coefficients).max(axis=1), largest)
            table = self._estimates(contrasts, family.coefficients @ self._offsets[panel])
            tables.append(self._tested(table, contrasts, adjust))
        table = pd.concat(tables)
        title = f"{self._what}: {kind}"
        within = f", within each level of {' and '.join(self._by)}" if self._by else ""
        notes = [*notes, f"{_ADJUSTMENTS[adjust]}{within}."]
        sums_to_zero = np.abs(family.coefficients.sum(axis=1)) < 1e-9 * np.abs(family.coefficients).sum(axis=1)
        if self._transform is not None and self._gives_ratios and sums_to_zero.all():
            shift = self._transform.shift
            table = _transformed_back(table, Transform("", self._transform.log_base, 0))
            title = f"Ratios of {self._transform.response}" + (
                f" {'+' if shift > 0 else '-'} {abs(shift):g}" if shift else ""
            )
            notes.append("Tests and intervals are made on the log scale.")
        elif self._transform is not None:
            notes.append(f"These are on the scale of {self._fit.problem.names.response}, and not transformed back.")
        labels = [(name, *panel) for panel in self._panels for name in family.names]
        return self._titled(table, labels, ["contrast", *self._by], title, notes)

    def _tested(self, table: pd.DataFrame, contrasts: Floats, adjust: str) -> pd.DataFrame:
        """Add t, and p-values and intervals that hold for the whole family."""
        known = table["std_err"].to_numpy() > 0
        estimate, error, df = table[known].to_numpy().T
        t = estimate / error
        count = max(int(known.sum()), 1)
        pvalue = 2 * stdtr(df, -np.abs(t))
        if count == 1 or adjust == "none":
            quantile = t_quantile(self._alpha, df)
        elif adjust in ("holm", "bonferroni"):
            pvalue = holm(pvalue) if adjust == "holm" else np.minimum(pvalue * count, 1)
            quantile = t_quantile(self._alpha / count, df)
        else:
            if adjust == "tukey":
                law = tukey_law(len(self._levels))
            else:
                check_entries(200 * count**2, f"The multivariate t of {count:,} contrasts")
                scaled = contrasts[known] / error[:, None]
                law = multivariate_t_law(scaled @ self._fit.fixed_covariance @ scaled.T)
            pvalue = law.tail(t, df)
            quantile = law.quantile(self._alpha, df)
        columns = {"lower": estimate - quantile * error, "upper": estimate + quantile * error, "t": t, "pvalue": pvalue}
        return table.join(pd.DataFrame(columns, table.index[known]))


def _listed(names: NameOrNames | None) -> list[str]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]


def _transformed_back(table: pd.DataFrame, transform: Transform) -> pd.DataFrame:
    """The estimates and their limits, with standard errors by the delta method."""
    columns = {name: transform.undo(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    return table.assign(**columns, std_err=table["std_err"].to_numpy() * transform.slope(table["estimate"].to_numpy()))
