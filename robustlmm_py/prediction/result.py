"""Predictions with their errors and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.structure import Structure
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import number
from ..inference.freedom import Constant
from ..reading.new_rows import NewRows
from ..results.fit import Fit, t_quantile
from .strays import Strays


class Prediction(ShownAsTable):
    """Predictions with their errors. `fit.get_prediction` makes them.

    Attributes
    ----------
    predicted_mean : Series
    se_mean, se_obs : Series
        The standard error of the mean, and that of one new observation that is no outlier. The second is NaN on any
        scale but the link's. After an adaptive fit, the interval of a new observation also allows for strays.
    df_mean, df_obs : Series
        Their degrees of freedom.
    """

    # Pickles of earlier releases lack these.
    strays: Strays | None = None
    notes: tuple[str, ...] = ()
    intercept_share: Floats | float = 1.0

    def __init__(
        self,
        fit: Fit,
        rows: NewRows,
        mean: Floats,
        slopes: Floats,
        of_effects: Floats,
        of_noise: Floats,
        strays: Strays | None,
    ) -> None:
        # The mean's error is that of `slopes` times beta, plus one of variance `of_effects`.
        assert rows.structure is not None
        self.slopes = slopes
        self.of_effects = of_effects
        self.strays = strays
        self.notes = tuple(fit.cautions)
        of_beta = np.where(np.isnan(mean), np.nan, fit.fixed_variances(slopes))
        df_beta = fit.record.errors.freedom.each(slopes)
        df_random = _variance_df(fit, rows.structure)

        def error_and_df(of_random: Floats) -> tuple[pd.Series, pd.Series]:
            """Satterthwaite's rule for the sum of the two variances."""
            total = np.maximum(of_beta + of_random, 1e-300)
            df = 1 / ((of_beta / total) ** 2 / df_beta + (of_random / total) ** 2 / df_random + 1e-12)
            return spread_over(rows, np.sqrt(total)), spread_over(rows, df_beta if is_constant else df)

        is_constant = isinstance(fit.record.errors.freedom, Constant)
        self.predicted_mean = spread_over(rows, mean)
        self.se_mean, self.df_mean = error_and_df(of_effects)
        self.se_obs, self.df_obs = error_and_df(of_effects + of_noise)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return confidence or prediction limits.

        Parameters
        ----------
        obs : bool
            Give limits for a new observation, in place of the mean.
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        ndarray
            One row of two limits for each prediction.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.get_prediction({"Days": [0]}).conf_int().round().tolist()
        [[237.0, 266.0]]
        """
        return self._limits(obs, number("alpha", alpha, high=1))

    def _limits(self, obs: bool, alpha: float) -> Floats:
        if obs and self.strays is not None:
            df = self.df_obs.fillna(1).to_numpy()
            quantiles = np.column_stack([self.strays.quantile(level, df) for level in (alpha / 2, 1 - alpha / 2)])
            return self.predicted_mean.to_numpy()[:, None] + self.se_obs.to_numpy()[:, None] * quantiles
        error, df = (self.se_obs, self.df_obs) if obs else (self.se_mean, self.df_mean)
        distinct, index = np.unique(df.to_numpy(), return_inverse=True)
        reach = error.to_numpy() * t_quantile(alpha, distinct)[index]
        return self.predicted_mean.to_numpy()[:, None] + np.outer(reach, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with both kinds of interval, under statsmodels' names.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        DataFrame
            `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and `obs_ci_upper`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.get_prediction({"Days": [0]}).summary_frame().shape
        (1, 6)
        """
        return self._frame(alpha)

    def _frame(self, alpha: float) -> pd.DataFrame:
        values = np.column_stack(
            [self.predicted_mean, self.se_mean, self.conf_int(False, alpha), self.conf_int(True, alpha)]
        )
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, names)

    def _shown_table(self) -> ResultTable:
        return ResultTable.of(self.summary_frame(), "Predictions, with 95% intervals", self.notes)


def _variance_df(fit: Fit, structure: Structure) -> Floats:
    """Of each row's total variance, by the delta method."""
    rows = np.arange(structure.n_rows)
    _, gamma, eta = fit.scaled
    structure = fit.design.scaling.apply(structure)
    variance = eta * structure.row_variances(gamma)
    of_gamma = eta * structure.derivatives(rows, rows, gamma).T
    gradient = np.column_stack([np.zeros((len(rows), len(fit.record.beta))), of_gamma, variance])
    error = np.sqrt(np.maximum(fit.uncertainty.variances(gradient), 0))
    return fit.variance_df(variance, np.where(error > 0, error, np.nan))


def spread_over(rows: NewRows, values: Floats) -> pd.Series:
    """NaN where a new row has a missing value."""
    out = np.full(len(rows.index), np.nan)
    out[rows.complete] = values
    return pd.Series(out, rows.index)
