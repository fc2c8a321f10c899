"""Outliers, checks and plots of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import pandas as pd

from .._typing import Label, NameOrNames, TableLike
from ..diagnostics.checks import Check
from ..diagnostics.explained_variance import r_squared
from ..diagnostics.family_outliers import FamilyOutliers
from ..diagnostics.influence import Influence
from ..diagnostics.level_effects import LevelEffects
from ..diagnostics.new_outliers import NewOutliers
from ..diagnostics.outliers import Outliers
from ..diagnostics.sensitivity import Sensitivity
from ..estimators.options import number
from ..exceptions import OptionError
from ..hypotheses.effect_curve import plot_effect
from ..reading.new_rows import Extras
from .predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Diagnostics(Predictions):
    """The part of the results class that asks what a fit rests on."""

    def outliers(
        self, new_rows: TableLike | float | None = None, level: float = 0.999, *, history: TableLike | None = None
    ) -> Outliers | NewOutliers:
        """Find the values, couples, groups and levels that the model does not describe.

        Parameters
        ----------
        new_rows : table, optional
            Rows that were not fitted, with their responses. Each is scored against the fit, without a refit. A number
            here is taken for `level`.
        level : float
            What lies beyond this quantile of its distance is flagged.
        history : table, optional
            With `new_rows`, earlier rows that inform their levels' effects, as for `predict`.

        Returns
        -------
        Outliers
            It prints as counts, and has the tables `set_aside`, `cells`, `couples`, `rows` and `levels`. Of new rows it
            has `all_cells` and `cells`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
        >>> fit.outliers().cells.index.tolist()
        [7, 56, 59]
        """
        if isinstance(new_rows, Real):
            return self._outliers(new_rows)
        if new_rows is not None:
            prediction, rows = self._on_link(new_rows, True, Extras(), True, history is not None, history)
            return NewOutliers(self._fit, prediction, rows, new_rows, number("level", level, 0.5, 1))
        if history is not None:
            raise OptionError("history informs new rows' levels, so give new_rows too.")
        return self._outliers(level)

    def _outliers(self, level: object = 0.999) -> Outliers:
        kind = Outliers if self._fit.observation.is_linear else FamilyOutliers
        return kind(self._fit, self._effects, number("level", level, 0.5, 1))

    def effects(self, factor: str | None = None, alpha: float = 0.05) -> LevelEffects:
        """Estimate each level's random effects, with intervals for them and for their ranks.

        The errors include the uncertainty of the coefficients and of the variances. After an adaptive fit, a level
        that is a stray is marked, and is not shrunk towards the others.

        Parameters
        ----------
        factor : str, optional
            The grouping factor. By default the outermost, or the first of crossed ones.
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        LevelEffects
            With `table` and `plot`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (1 | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> int(fit.effects().table["estimate"].idxmin())
        309
        """
        return LevelEffects(self._fit, self._effects, factor, number("alpha", alpha, high=1))

    def plot_effect(
        self, variable: str, by: NameOrNames | None = None, scale: str | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Draw the fitted curve or means along one variable, with 95% intervals, over the data.

        The other variables are treated as by `marginal_means`. For ratings it shows each category's probability.

        Parameters
        ----------
        variable : str
            A column of the fixed part.
        by : str or list of str, optional
            Columns whose levels each get a line.
        scale : {"response", "mean", "link"}, optional
            As for `marginal_means`. By default "response".
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> figure = fit.plot_effect("Days")
        """
        return plot_effect(self._fit, variable, by, scale, ax)

    def sensitivity(self, *, progress: bool | None = None) -> Sensitivity:
        """Say how this fit differs from REML, and which values make the difference.

        It looks for the shortest list of rows and levels without which REML agrees, and confirms it by refitting. Where
        no short list does that, it names the cause that does. A fit by REML or ML is compared with the adaptive fit.
        Under a family, ML stands in for REML.

        Parameters
        ----------
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        Sensitivity
            It prints as a paragraph, and has `table`, `culprits`, `explained`, `cause` and `plot`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> data = datasets.load("sleepstudy")
        >>> data.loc[9, "Reaction"] *= 10
        >>> found = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", data).fit("adaptive").sensitivity()
        >>> found.culprits["label"].tolist(), found.explained
        ([9], True)
        """
        return Sensitivity(self._fit, progress)

    def influence(self, by: str | None = None, *, progress: bool | None = None) -> Influence:
        """Find how the coefficients change when each level of a grouping factor is left out.

        Up to 200 levels the model is fitted again without each. Beyond, one step stands in for each refit, and a note
        says so.

        Parameters
        ----------
        by : str, optional
            The grouping factor, or "row" for single rows. By default the outermost, or the first of crossed ones.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        Influence
            With `change`, `dfbetas`, `cooks` and `plot`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> int(fit.influence().cooks.idxmax())
        309
        """
        return Influence(self._fit, by, progress)

    def check(self) -> Check:
        """Test the model's assumptions, in ways that outliers do not set off, and say what to change.

        Returns
        -------
        Check
            It prints as advice.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> print(fit.check())  # doctest: +ELLIPSIS
        serial (p < 0.001): Residuals that are near in time correlate. Add correlation='ar1', time='Days'.
        ...
        """
        return Check(self._fit)

    def r2(self) -> pd.Series:
        """Return the shares of the variance that the fixed part, and the whole model, explain.

        They are Nakagawa and Schielzeth's, with Johnson's extension to random slopes. A robust fit's shares describe
        the values that are not outliers. Where residual variances differ, their mean is used.

        Returns
        -------
        Series
            `marginal` and `conditional`. Where the plain fit's shares differ, it prints with `notes` that give them.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.r2().round(2).to_dict()
        {'marginal': 0.28, 'conditional': 0.8}
        """
        return r_squared(self._fit)

    def plot_outliers(self, level: float = 0.999, max_groups: int = 45) -> Figure:
        """Draw a map of the residuals, with the worst groups first.

        It sets groups against occasions, or one crossed factor against another.

        Parameters
        ----------
        level : float
            What lies beyond this quantile of its distance is flagged.
        max_groups : int
            How many groups to show, up to 1,000.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
        >>> figure = fit.plot_outliers(max_groups=5)
        """
        from ..plots.outlier_map import plot_outliers

        return plot_outliers(self._fit, self._outliers(level), max_groups)

    def plot_groups(
        self,
        groups: Label | Sequence[Label] | None = None,
        x: str | None = None,
        level: float = 0.999,
        max_groups: int = 24,
    ) -> Figure:
        """Draw one panel for each of some groups: its values, its own fitted line and the population's.

        Parameters
        ----------
        groups : label or list of labels, optional
            The groups to show. By default, those with most flagged values.
        x : str, optional
            A numeric column for the horizontal axis. By default `time`, or the random slope, or the position in the
            group.
        level : float
            What lies beyond this quantile of its distance is flagged.
        max_groups : int
            How many groups to show if `groups` is not given. A figure has at most 200.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
        >>> figure = fit.plot_groups([308, 332])
        """
        from ..plots.trajectories import plot_groups

        return plot_groups(self._fit, self._outliers(level), groups, x, max_groups)

    def plot_diagnostics(self, level: float = 0.999) -> Figure:
        """Draw residuals against fitted values, normal quantile plots of values and of groups, and the weights.

        After an adaptive fit it also shows the levels' spreads.

        Parameters
        ----------
        level : float
            What lies beyond this quantile of its distance is flagged.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
        >>> figure = fit.plot_diagnostics()
        """
        from ..plots.residuals import plot_diagnostics

        return plot_diagnostics(self._fit, self._outliers(level), self.weights.to_numpy())
