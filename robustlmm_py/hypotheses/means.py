"""Estimated marginal means and slopes, and comparisons between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._typing import Label, NameOrNames, Unchecked
from ..design.limits import check_entries
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import choice, number
from ..exceptions import OptionError, listing
from ..observation.transformations import Root
from ..prediction.observed_means import observed_notes
from ..prediction.scales import Scale, Scaled, errors_of
from ..reading.new_columns import own_sides
from ..reading.new_rows import NewRows
from ..results.fit import Fit, t_quantile
from ..results.other_answer import opinion_on_table, second_fit
from . import families
from .comparisons import ADJUSTMENTS, Alternative, tested
from .counterfactuals import rows_with
from .families import ContrastSet, Level
from .grid_variables import GridVariables, listed
from .marginal_effects import notes_on_part, what_is_shown
from .reference_grid import ReferenceGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FOR_ANY_FAMILY = ("mvt", "holm", "bonferroni", "none")
# A mean is averaged over the variances of at most so many fitted rows.
_ROWS_FOR_VARIANCES = 300
_NOT_ESTIMABLE = "What is NaN cannot be estimated: no row with weight informs it."


class MarginalMeans(ShownAsTable):
    """Means or slopes for the levels of a factor, within each level of `by`. `fit.marginal_means` makes them.

    Attributes
    ----------
    table : ResultTable
        `estimate`, `std_err`, `df`, `lower` and `upper`, indexed by the levels.
    """

    table: ResultTable
    # The same means of the plain fit, beside a robust one. Older pickles lack them.
    _plain: MarginalMeans | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Means that release 0.3.0 pickled knew only whether they had been transformed back."""
        vars(self).update(state)
        if "_scale" not in state:
            self._scale = Scale(self._fit, "response" if state.get("_transform") else "link")
            self._is_ordered = True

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
        part: str = "all",
    ) -> None:
        self._fit = fit
        self._alpha = number("alpha", alpha, high=1)
        variables = GridVariables(fit.problem, [*listed(by), *listed(factor)], at, trend)
        proportional = choice("weights", weights, ("equal", "proportional")) == "proportional"
        grid = ReferenceGrid(fit.problem, variables, proportional)
        self._contrasts = grid.contrasts
        self._offsets = grid.offsets
        self._notes = grid.notes()
        self._by = variables.kept[: len(listed(by))]
        self._factors = variables.kept[len(self._by) :]
        self._levels = list(product(*(variables.variables[name].values for name in self._factors)))
        self._panels = list(product(*(variables.variables[name].values for name in self._by)))
        self._scale = Scale(fit, scale, part=part)
        self._notes += notes_on_part(self._scale)
        response = fit.problem.names.response
        if not fit.observation.has_scale or fit.problem.measured is not None:
            response += " on the scale of the model"
        self._what = f"Mean {response}" if trend is None else f"Slope of {response} in {variables.trend}"
        if not self._scale.is_link and trend is not None:
            raise OptionError("A trend is on the scale of the model. Leave out scale=, or use marginal_effects.")
        first = variables.columns.get(self._factors[0]) if self._factors else None
        is_categorical = first is None or isinstance(first.dtype, pd.CategoricalDtype)
        self._is_ordered = is_categorical or self._factors[0] in (at or ())
        self._scaled = {} if self._scale.is_link else self._on_scale(variables, at or {}, proportional)
        theirs = None
        if (plain := second_fit(fit)) is not None:
            self._plain = MarginalMeans(plain, factor, by, at, trend, alpha, weights, scale, part)
            theirs = self._plain.table
        self.table = self._with_opinions(self._table_of_means(), theirs)

    def _with_opinions(self, table: ResultTable, theirs: ResultTable | None) -> ResultTable:
        opinions = opinion_on_table(self._fit, table, theirs) + observed_notes(self._scale, self._factors + self._by)
        return ResultTable.of(table, table.title, [*table.notes, *opinions])

    def _on_scale(
        self, variables: GridVariables, at: Mapping[str, Unchecked], proportional: bool
    ) -> dict[object, Scaled]:
        """By category, or under None. A mean is averaged over the variances that the fitted rows would have there."""
        fit = self._fit
        linear = fit.fixed_values(self._contrasts) + self._offsets
        sides = {}
        for side in own_sides(fit.problem, "mean"):
            sides[side] = ReferenceGrid(fit.problem, variables, proportional, side).contrasts
        if not self._scale.needs_variances:
            points = NewRows(
                pd.RangeIndex(len(linear)), ~np.isnan(linear), self._contrasts, 0.0, None, None, sides=sides
            )
            scales = self._scale.by_category() or {None: self._scale.on(points)}
            return {label: scale.at(linear, self._contrasts) for label, scale in scales.items()}
        rows = fit.design.order[:: len(fit.problem.y) // _ROWS_FOR_VARIANCES + 1]
        if (
            not (fit.problem.structure.residual.n_params or fit.zeros)
            and np.ptp(fit.problem.structure.loadings(), axis=0).max(initial=0) == 0
        ):
            rows = rows if fit.problem.structure.residual.weights is not None else rows[:1]
        held = {name: variables.variables[name].values for name in at if name in variables.columns}
        parts = []
        for place, labels in enumerate(panel + level for panel in self._panels for level in self._levels):
            settings = {name: np.resize(values.to_numpy(), len(rows)) for name, values in held.items()}
            settings |= {
                name: label for name, label in zip(variables.kept, labels, strict=True) if name in variables.columns
            }
            repeated = np.full(len(rows), place)
            points = rows_with(fit.problem, rows, settings, True)
            points = replace(points, sides={side: columns[repeated] for side, columns in sides.items()})
            parts.append(self._scale.on(points).at(linear[repeated], self._contrasts[repeated], points.structure))
        return {None: Scaled.averaged(parts)}

    def _table_of_means(self) -> ResultTable:
        table = self._estimates(self._contrasts, self._offsets)
        if not self._scale.follows_link:
            table["df"] = self._fit.df_of(self._scaled[None].gradient)
        quantile = t_quantile(self._alpha, table["df"].to_numpy())
        labels = [level + panel for panel in self._panels for level in self._levels]
        names = self._factors + self._by
        if self._scale.is_link:
            reach = quantile * table["std_err"]
            table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
            return self._titled(table, labels, names, self._what, [])
        tables = []
        for scaled in self._scaled.values():
            error = errors_of(self._fit, scaled.gradient) + 0 * scaled.values
            lower, upper = np.sort(scaled.limits(quantile * error), axis=1).T
            tables.append(table.assign(estimate=scaled.values + 0 * error, std_err=error, lower=lower, upper=upper))
        if None not in self._scaled:
            labels = [(*label, category) for category in self._scaled for label in labels]
            names = [*names, "category"]
        return self._titled(pd.concat(tables), labels, names, *self._title_and_notes())

    def _title_and_notes(self) -> tuple[str, list[str]]:
        """Of means that are not on the scale of the link."""
        observation = self._fit.observation
        response = observation.transformation.response
        if self._scale.part == "zero":
            return what_is_shown(self._scale).removeprefix("the ").capitalize(), []
        if self._scale.name == "mean":
            return f"Mean {response}", ["These are the model's arithmetic means, over the groups and the noise."]
        if not observation.has_scale or not self._scale.follows_link:
            what = f"Probabilities of {response}" if observation.categories else f"Expected {response}"
            return what, ["These hold for a typical group. scale='mean' averages over the groups."]
        return f"Mean {response}, transformed back", [
            f"These are means of {self._what.removeprefix('Mean ')}, transformed back with their intervals. They "
            f"estimate medians of {response}; scale='mean' gives its means."
        ]

    def _shown_table(self) -> ResultTable:
        return self.table

    def pairwise(
        self,
        adjust: str | None = "tukey",
        *,
        alternative: str = "two-sided",
        margin: float | Sequence[float] | None = None,
    ) -> ResultTable:
        """Compare all pairs of levels, the earlier less the later, within each level of `by`.

        Parameters
        ----------
        adjust : {"tukey", "mvt", "holm", "bonferroni", "none"}
            How p-values and intervals allow for the number of comparisons. "mvt" is the multivariate t.
        alternative : {"two-sided", "greater", "less", "equivalent"}
            What a small p-value is to show: that the estimate differs from the margin, is above it, is below it, or
            lies within it on both sides.
        margin : float or (low, high), optional
            In the units of the estimates, and so a ratio where they are ratios. By default, no difference. For
            non-inferiority give alternative="greater" and a negative margin.

        Returns
        -------
        ResultTable
            `estimate`, `std_err`, `df`, `lower`, `upper`, `t` and `pvalue`. With scale="response" after a logarithm,
            or under a log or logit link, the estimates are ratios.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.marginal_means("V").pairwise()["pvalue"].round(2).tolist()
        [0.74, 0.61, 0.25]
        """
        adjust = choice("adjust", adjust or "none", ("tukey", *_FOR_ANY_FAMILY))
        check_entries(len(self._levels) * self._contrasts.size * 2, f"All pairs of {len(self._levels):,} levels")
        return self._compare(families.all_pairs(self._levels, self._sign), adjust, "differences", (alternative, margin))

    def versus(
        self,
        control: Label,
        adjust: str | None = "dunnett",
        *,
        alternative: str = "two-sided",
        margin: float | Sequence[float] | None = None,
    ) -> ResultTable:
        """Compare each other level with a control.

        Parameters
        ----------
        control : label
            A level, or for several factors a tuple of levels.
        adjust : {"dunnett", "mvt", "holm", "bonferroni", "none"}
            As for `pairwise`. Dunnett's method is the multivariate t.
        alternative, margin : optional
            As for `pairwise`.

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
        return self._compare(
            families.differences(self._levels, pairs, self._sign), adjust, "differences", (alternative, margin)
        )

    def contrast(
        self,
        which: str | Mapping[str, ArrayLike],
        adjust: str | None = "none",
        *,
        alternative: str = "two-sided",
        margin: float | Sequence[float] | None = None,
        scores: ArrayLike | None = None,
    ) -> ResultTable:
        """Estimate and test contrasts among the levels.

        Parameters
        ----------
        which : {"poly", "consec"} or dict
            "poly" gives orthogonal polynomials: in whole numbers for equally spaced levels, and otherwise scaled so
            that the linear one is a slope. "consec" gives each level less the one before. A dict maps names to
            coefficients: a list in the levels' order, or a dict by level.
        adjust : {"none", "mvt", "holm", "bonferroni"}
            As for `pairwise`.
        alternative, margin : optional
            As for `pairwise`.
        scores : list or dict, optional
            For "poly", where each level lies. By default levels that are numbers lie at those.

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
        sides = (alternative, margin)
        if scores is not None and not (isinstance(which, str) and which == "poly"):
            raise OptionError("scores is for contrast('poly'). Leave it out.")
        if isinstance(which, Mapping):
            return self._compare(families.given(self._levels, which), adjust, "contrasts", sides)
        if not isinstance(which, str) or which not in ("poly", "consec"):
            raise OptionError("A contrast is 'poly', 'consec', or a dict such as {'high - low': [-1, 0, 1]}.")
        if len(self._factors) > 1:
            raise OptionError(f"{which!r} runs along one factor. Move the others to by=.")
        if which == "consec":
            return self._compare(families.consecutive(self._levels, self._sign), adjust, "differences", sides)
        places = families.scores_of([level[0] for level in self._levels if level], scores, self._is_ordered)
        family = families.polynomials(places)
        notes = ["The levels are taken as equally spaced, in the order of the means."]
        if not families.is_evenly_spaced(places):
            notes = [f"The levels lie at {listing(places, 12)}, and the linear contrast is a slope in those."]
        return self._compare(family, adjust, "polynomial contrasts", sides, notes)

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
        return self._compare(family, adjust, "differences of differences", ("two-sided", None))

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
        return self._scale.ratios is not None

    @property
    def _compares_on_link(self) -> bool:
        """A ratio is a difference there. So is a shift of all categories, and the comparison after a square root."""
        is_root = isinstance(self._fit.observation.transformation, Root)
        is_shift = self._scale.name == "response" and (is_root or bool(self._fit.observation.categories))
        return self._scale.follows_link and (self._scale.is_link or self._gives_ratios or is_shift)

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
        notes += self._fit.cautions
        return ResultTable.of(table.set_axis(index), title, notes)

    def _compare(
        self, family: ContrastSet, adjust: str, kind: str, sides: tuple[Unchecked, Unchecked], notes: Sequence[str] = ()
    ) -> ResultTable:
        """The family's contrasts within each level of `by`. `sides` holds the alternative and the margin."""
        fit = self._fit
        sums_to_zero = np.abs(family.coefficients.sum(axis=1)) < 1e-9 * np.abs(family.coefficients).sum(axis=1)
        ratios = self._scale.ratios if sums_to_zero.all() else None
        alternative = Alternative.of(*sides, ratios and ratios[1])
        tables = []
        for start in range(0, len(self._contrasts), len(self._levels)):
            table, gradient = self._contrasted(family, slice(start, start + len(self._levels)), ratios is not None)
            is_needed = alternative.adjustment(adjust, len(table)) in ("dunnett", "mvt")
            covariance = fit.uncertainty.between(gradient) if is_needed else gradient[:0]
            if is_needed and self._compares_on_link:
                covariance = fit.between_fixed(gradient[:, : len(fit.record.beta)])
            tables.append(tested(table, covariance, adjust, alternative, self._alpha, len(self._levels)))
        table = pd.concat(tables)
        within = f", within each level of {' and '.join(self._by)}" if self._by else ""
        notes = [*notes, f"{ADJUSTMENTS[alternative.adjustment(adjust, len(family.names))]}{within}."]
        notes += [alternative.note] if alternative.note else []
        title = f"{self._what if self._compares_on_link else self.table.title}: {kind}"
        if ratios is not None:
            table = _as_ratios(table, ratios[1])
            transformation = fit.observation.transformation
            shift = getattr(transformation, "shift", 0)
            title = f"{ratios[0]}s of {transformation.response}" + (
                f" {'+' if shift > 0 else '-'} {abs(shift):g}" if shift else ""
            )
            notes.append("Tests and intervals are made on the log scale.")
        elif self._compares_on_link and not self._scale.is_link:
            notes.append(f"These are on the scale of {fit.problem.names.response}, and not transformed back.")
        labels = [(name, *panel) for panel in self._panels for name in family.names]
        theirs = None if self._plain is None else self._plain._compare(family, "none", kind, ("two-sided", None))
        return self._with_opinions(self._titled(table, labels, ["contrast", *self._by], title, notes), theirs)

    def _contrasted(self, family: ContrastSet, panel: slice, are_ratios: bool) -> tuple[pd.DataFrame, Floats]:
        """The estimates, errors and df of one panel's contrasts, and their gradient in all the fit's parameters."""
        fit = self._fit
        contrasts = family.coefficients @ self._contrasts[panel]
        # Equal slopes differ by rounding alone.
        largest = np.abs(self._contrasts).max(axis=0)
        contrasts *= np.abs(contrasts) > 1e-9 * np.outer(np.abs(family.coefficients).max(axis=1), largest)
        if self._compares_on_link:
            gradient = np.pad(contrasts, ((0, 0), (0, fit.n_joint - contrasts.shape[1])))
            return self._estimates(contrasts, family.coefficients @ self._offsets[panel]), gradient
        scaled = self._scaled[None]
        values, slopes = scaled.straightened() if are_ratios else (scaled.values, np.ones(len(scaled.values)))
        gradient = family.coefficients @ np.nan_to_num((scaled.gradient * slopes[:, None])[panel])
        is_unknown = (family.coefficients != 0) @ np.isnan(values[panel])
        error = errors_of(fit, gradient)
        estimate = family.coefficients @ np.nan_to_num(values[panel])
        table = pd.DataFrame({"estimate": estimate, "std_err": error, "df": fit.df_of(gradient)})
        return table.mask(pd.Series(is_unknown | np.isnan(error)), axis=0), gradient


def _as_ratios(table: pd.DataFrame, log_base: float) -> pd.DataFrame:
    """The estimates and their limits, with standard errors by the delta method."""
    with np.errstate(over="ignore"):
        ratios = np.exp(log_base * table[["estimate", "lower", "upper"]])
    return table.assign(**ratios, std_err=log_base * table["std_err"].to_numpy() * ratios["estimate"].to_numpy())
