"""Comparisons between estimated marginal means or slopes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._typing import Label, Unchecked
from ..design.limits import check_entries
from ..display.frames import ResultTable
from ..estimators.options import choice
from ..exceptions import OptionError, listing
from ..observation.transformations import Root
from ..prediction.scales import errors_of
from . import families
from .comparisons import ADJUSTMENTS, Alternative, tested
from .families import ContrastSet
from .grid_means import GridMeans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FOR_ANY_FAMILY = ("mvt", "holm", "bonferroni", "none")


class MarginalMeans(GridMeans):
    """Means or slopes for the levels of a factor, within each level of `by`. `fit.marginal_means` makes them.

    Attributes
    ----------
    table : ResultTable
        `estimate`, `std_err`, `df`, `lower` and `upper`, indexed by the levels.
    """

    _plain: MarginalMeans | None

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
