"""What a fit with known variances offers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..prediction.new_rows import fitted_rows, fixed_part, for_population
from ..results.heterogeneity import heterogeneity, known_variances, study_names
from ..results.noise import rows_set_aside
from .estimates import BaseResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..plots.studies import Studies


class MetaAnalysis(BaseResults):
    """The part of the results class that needs `variances`."""

    def heterogeneity(self, alpha: float = 0.05) -> pd.Series:
        """Measure how much the studies' true effects differ.

        With moderators it is what they leave. After an adaptive fit it is that of the studies kept.

        Parameters
        ----------
        alpha : float
            The interval covers with probability 1 - alpha.

        Returns
        -------
        Series
            `tau2`, the variance of the true effects, summed over the random terms; `tau2_lower` and `tau2_upper`;
            `I2`, its share of a typical study's whole variance; and Cochran's `Q` with its `pvalue`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("yi ~ 1 + (1 | trial)", datasets.load("bcg"), variances="vi").fit("reml")
        >>> fit.heterogeneity()[["tau2", "I2"]].round(2).tolist()
        [0.31, 0.92]
        """
        return heterogeneity(self._fit, alpha)

    def _studies(self, alpha: float) -> Studies:
        from ..plots.studies import Studies

        fit = self._fit
        errors = np.sqrt(known_variances(fit))
        rows = fitted_rows(fit.problem)
        centre = replace(rows, exog=rows.exog.mean(axis=0) + 0 * rows.exog, offset=float(np.mean(rows.offset)))
        pooled = for_population(fit, centre).summary_frame(alpha).median()
        response = fit.problem.names.response
        fitted = fixed_part(fit, rows)
        return Studies(response, study_names(fit), fit.problem.y, errors, fitted, rows_set_aside(fit), pooled, alpha)

    def plot_forest(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw each study with its interval, the pooled effect, and the interval of a new study's true effect.

        Strays are red. With moderators, a tick marks each study's fitted value.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("yi ~ 1 + (1 | trial)", datasets.load("bcg"), variances="vi").fit("reml")
        >>> figure = fit.plot_forest()
        """
        from ..plots.studies import forest_plot

        return forest_plot(self._studies(alpha), ax)

    def plot_funnel(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the studies' effects against their standard errors, around the pooled effect.

        Strays are red. The shaded funnel is where studies would lie if all had that one true effect.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("yi ~ 1 + (1 | trial)", datasets.load("bcg"), variances="vi").fit("reml")
        >>> figure = fit.plot_funnel()
        """
        from ..plots.studies import funnel_plot

        return funnel_plot(self._studies(alpha), ax)
