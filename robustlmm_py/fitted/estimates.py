"""The results class: labels the numbers of a fit and hands each task to its module."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._arrays import symmetric
from ._threads import threads
from ._typing import FilePath
from .diagnostics.checks import Check
from .diagnostics.checks.summary_notes import summary_notes
from .diagnostics.explained_variance import r_squared
from .diagnostics.influence import Influence
from .diagnostics.outliers import Outliers
from .diagnostics.sensitivity import Sensitivity
from .estimators.options import number
from .exceptions import NotAvailableError, OptionError
from .hypotheses import anova
from .hypotheses import wald as hypotheses
from .hypotheses.means import MarginalMeans
from .prediction import intervals as prediction
from .prediction import random_effects
from .prediction.effects import Effects, effects_of
from .reading.names import COMPONENT
from .reading.new_rows import Extras, Need, NewRows, new_rows
from .results import noise, tables
from .results.bootstrap import Bootstrap
from .results.fit import Fit
from .results.tables import Vector
from .solver.newton import Convergence
from .storage import archive as storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .display.document import Report
    from .report.page import HtmlReport


class RobustMixedLMResults:
    """A fitted model. Names mean what they mean in statsmodels' MixedLMResults; docs/reference.md lists them.

    With crossed factors, `cov_re`, `random_effects`, `n_groups` and `outliers().rows` are those of the first written.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> fit.df_fe.round(1).to_dict()
    {'Intercept': 17.0, 'Days': 17.0}
    >>> fit.marginal_means("Days", at={"Days": [0, 9]}).table["estimate"].round(1).tolist()
    [251.4, 345.6]
    """

    use_t = True

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model = model
        self._fit = fit
        record = fit.record
        self.estimator: str = fit.options.estimator
        self.cov_type: str = record.cov_type
        self.convergence: Convergence = record.convergence
        self.converged: bool = record.convergence.converged
        self.objective: float = record.objective
        self.scale: float = record.eta
        self.df_resid: int = record.df
        self.nobs = len(fit.problem.y)
        self.n_groups = len(fit.problem.group_labels)
        self.k_fe = model.k_fe
        self.k_re = model.k_re
        self.k_vc = model.k_vc

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<{self._fit.method.title} fit: {self.nobs:,} observations in {self.n_groups:,} groups{state}>"

    @cached_property
    def _table(self) -> pd.DataFrame:
        return tables.parameter_table(self._fit)

    def _column(self, name: str, count: int | None = None) -> pd.Series:
        kind = Vector if self._fit.problem.recipe is None else pd.Series
        return kind(self._table[name].to_numpy(copy=True)[:count], self._table.index[:count])

    @property
    def params(self) -> pd.Series:
        """The fixed effects, then the variances as ratios to `scale`, then `residual_params`."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`; NaN on a boundary."""
        return self._column("std_err")

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, each from t with its own degrees of freedom."""
        return self._column("pvalue")

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self._column("estimate", self.k_fe)

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors."""
        return self._column("std_err", self.k_fe)

    @property
    def df_fe(self) -> pd.Series:
        """The degrees of freedom of each fixed effect."""
        return self._column("df", self.k_fe)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the block of random effects, in data units."""
        names = list(self._fit.problem.names.block)
        return pd.DataFrame(symmetric(self._fit.variances, self.k_re), names, names)

    @property
    def vcomp(self) -> pd.Series:
        """The variances of vc_formula's components, then varcov's coefficients, in data units."""
        components = [name for term in self._fit.problem.names.random if term.role == COMPONENT for name in term.params]
        variances = pd.Series(self._fit.variances, self._fit.problem.names.variances)[components]
        return Vector(variances.to_numpy(), [name.rpartition(" ")[0] for name in components])

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance of one level's random effects, in data units."""
        return random_effects.covariances_by_grouping(self._fit)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the predicted effects: one row for each level."""
        return random_effects.effects_by_grouping(self._fit.problem, self._effects.per_row)

    @property
    def residual_params(self) -> pd.Series:
        """ "ar1" for one unit of time, and the coefficients of `scale_formula` for the log of the variance.

        An unstructured covariance is in `marginal_cov` and `to_frame`.
        """
        problem = self._fit.problem
        values = pd.Series(
            self._fit.variances[problem.structure.n_ratios : -1], [*problem.names.correlation, *problem.names.scale]
        )
        return values[~problem.structure.is_over_eta[problem.structure.n_ratios :]]

    def marginal_cov(self, group: Any) -> pd.DataFrame:
        """The fitted covariance of one group's rows, labelled with their index."""
        return random_effects.marginal_covariance(self._fit, group)

    @property
    def bse_re(self) -> pd.Series:
        """Standard errors of the random effects' variances and covariances, in data units."""
        return tables.variance_table(self._fit)["std_err"].iloc[: self._fit.problem.structure.n_ratios].rename(None)

    @property
    def llf(self) -> float:
        """The log-likelihood of "ml", or the restricted one of "reml"."""
        if not self._fit.method.gaussian:
            raise NotAvailableError(
                f"estimator={self.estimator!r} has no likelihood. Test with wald_test, or fit with estimator='ml'."
            )
        return -self.objective / 2

    @property
    def aic(self) -> float:
        """NaN for REML, as in statsmodels."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """NaN for REML, as in statsmodels."""
        return self._criterion(np.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        return -2 * self.llf + penalty * self._fit.n_free_params

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for `params`. Those of variances are built on the log scale."""
        return tables.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._fit.record.cov_params.copy(), self._table.index, self._table.index)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each fixed effect and variance, the residual's last. Variances are in data units."""
        variances = tables.variance_table(self._fit, alpha)
        return pd.concat([tables.parameter_table(self._fit, alpha).iloc[: self.k_fe], variances])[variances.columns]

    def icc(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each random intercept's share of the total variance, with its interval."""
        return tables.icc_table(self._fit, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """A statsmodels Summary: print it, show it in a notebook, or call as_latex() or as_markdown()."""
        from .report.summary import summarise

        return summarise(self._fit, yname, xname_fe, xname_re, title, alpha, self._findings)

    @cached_property
    def _findings(self) -> list[str]:
        return [] if self._fit.method.gaussian else summary_notes(self._fit, self.outliers())

    def anova(self, type: int = 3) -> pd.DataFrame:
        """An F test of each term, of type 2 or 3, that does not depend on how the factors are coded."""
        return anova.anova(self._fit, type)

    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Any = None,
        trend: str | None = None,
        alpha: float = 0.05,
        *,
        weights: str = "equal",
        scale: str = "link",
    ) -> MarginalMeans:
        """Means for the levels of `factor` within those of `by`, averaged over a balanced grid of the other factors.

        Each may be a name or a list of names. Covariates are held at their means, or at the values in the dict `at`.
        With `trend`, the slopes in that variable instead. All is on the scale of the formula's left side.
        """
        return MarginalMeans(self._fit, factor, by, at, trend, alpha, weights, scale)

    def check(self) -> Check:
        """Test the model's own assumptions, in ways that outliers do not set off, and say what to change."""
        return Check(self._fit)

    def sensitivity(self, *, progress: bool | None = None) -> Sensitivity:
        """Compare with REML."""
        return Sensitivity(self._fit, progress)

    def influence(self, by: str | None = None, *, progress: bool | None = None) -> Influence:
        """Leave out each level."""
        return Influence(self._fit, by, progress)

    def r2(self) -> pd.Series:
        """R2."""
        return r_squared(self._fit)

    def report(self, path: FilePath | None = None, *, progress: bool | None = None) -> HtmlReport:
        """One page."""
        from .report.whole import whole_report

        page = whole_report(self._fit, self.outliers(), self.weights.to_numpy(), progress)
        if path is not None:
            page.save(path)
        return page

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test each restriction: a string such as 'x = 1', or a matrix as wide as `fe_params` or `params`."""
        return hypotheses.t_test(self._fit, r_matrix, use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool | None = True) -> Any:
        """Test the restrictions together, against F with their own degrees of freedom, or chi-square if not use_f."""
        return hypotheses.wald_test(self._fit, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """`wald_test` against F."""
        return hypotheses.wald_test(self._fit, r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> Any:
        """One F test for each term of the formula. The table holds scalars whatever `scalar` says.

        Within an interaction it tests at the reference levels; `anova` does not. A term that cannot be tested gets NaN.
        """
        return hypotheses.wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """All differences between a factor's levels; `result_frame` has p-values adjusted by `method`."""
        return hypotheses.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    @cached_property
    def _effects(self) -> Effects:
        with threads(None):
            return effects_of(self._fit)

    def _per_row(self, values: Any) -> pd.Series:
        return pd.Series(values, self._fit.problem.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fixed part plus the offset and the random effects."""
        return self._per_row(self._effects.fitted)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._per_row(self._fit.problem.y - self._effects.fitted)

    @property
    def weights(self) -> pd.Series:
        """Each observation's robustness weight, from 0 to 1. Under "adaptive", its probability of not being a stray."""
        weights = self._fit.record.weights
        # A row with no couple had no weight in the fit; it gets 1 or 0 as it fits or not.
        return self._per_row(
            np.where(np.isnan(weights), self._effects.used, weights) if np.isnan(weights).any() else weights
        )

    @property
    def spreads(self) -> dict[str, pd.Series]:
        """For each grouping factor, each level's residual standard deviation over the typical one, `sqrt(scale)`.

        Only "adaptive" estimates these. Outlier flags and prediction intervals use them.
        """
        return noise.spreads_by_grouping(self._fit)

    @property
    def noise(self) -> pd.Series:
        """What "adaptive" found: each grouping's kappa, and the shares of strays among cells and among levels.

        Kappa is infinite if all levels are equally noisy; below 10 they differ strongly.
        """
        return noise.noise_parameters(self._fit)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted effects, from the cells that fit it."""
        return random_effects.by_group(self._fit.problem, self._effects.per_row)

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's effects given its cells, with the parameters taken as known."""
        return random_effects.covariances_by_group(self._fit, self._effects)

    @cached_property
    def random_effects_weights(self) -> dict[Any, pd.Series]:
        """SMDM's robustness weight for each random effect."""
        if self._fit.record.effect_weights is None:
            raise NotAvailableError("Only estimator='smdm' gives weights to random effects.")
        return random_effects.by_group(self._fit.problem, self._fit.record.effect_weights)

    def outliers(self, level: float = 0.999) -> Outliers:
        """The cells, couples, groups and levels beyond the `level` quantile of their distance."""
        return Outliers(self._fit, self._effects, number("level", level, 0.5, 1))

    def _rows(self, exog: Any, need: Need, transform: bool, extras: Extras) -> NewRows:
        if exog is not None:
            return new_rows(self._fit.problem, exog, need, transform, extras)
        if any(given is not None for given in vars(extras).values()):
            raise OptionError("groups, time, exog_re, weights and offset describe new rows, so give exog too.")
        return prediction.fitted_rows(self._fit.problem)

    def _forecasts(self, forecast: bool, conditional: bool, exog: Any) -> bool:
        """Whether a forecast is asked for, and differs from the conditional prediction."""
        if forecast and not conditional:
            raise OptionError("A forecast continues a row's own series, so give conditional=True too.")
        if forecast and exog is None:
            raise OptionError("A forecast is for new rows, so give exog.")
        return forecast and self._fit.problem.structure.residual.correlation is not None

    def predict(
        self,
        exog: Any = None,
        conditional: bool = False,
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        weights: Any = None,
        offset: Any = None,
        transform: bool = True,
        forecast: bool = False,
    ) -> pd.Series:
        """The fixed part and offset; with conditional=True, plus the effects of each row's levels, zero for new ones.

        `groups`, `time`, `exog_re` and `offset` describe the new rows, where their columns do not.
        """
        if self._forecasts(forecast, conditional, exog):
            rows = self._rows(exog, "forecast", transform, Extras(groups, time, exog_re, weights, offset))
            return prediction.forecast(self._fit, rows, self._effects).predicted_mean
        rows = self._rows(
            exog, "levels" if conditional else "mean", transform, Extras(groups, time, exog_re, None, offset)
        )
        if not conditional:
            return prediction.spread_over(rows, prediction.fixed_part(self._fit, rows))
        return prediction.spread_over(rows, prediction.conditional_mean(self._fit, rows, self._effects))

    def get_prediction(
        self,
        exog: Any = None,
        conditional: bool = False,
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        weights: Any = None,
        offset: Any = None,
        transform: bool = True,
        forecast: bool = False,
    ) -> prediction.Prediction:
        """As `predict`, with confidence and prediction intervals in `summary_frame()`."""
        if self._forecasts(forecast, conditional, exog):
            rows = self._rows(exog, "forecast", transform, Extras(groups, time, exog_re, weights, offset))
            return prediction.forecast(self._fit, rows, self._effects)
        rows = self._rows(
            exog, "effects" if conditional else "variance", transform, Extras(groups, time, exog_re, weights, offset)
        )
        return (
            prediction.for_groups(self._fit, rows, self._effects)
            if conditional
            else prediction.for_population(self._fit, rows)
        )

    def bootstrap(
        self,
        n_boot: int = 999,
        kind: str | None = None,
        n_jobs: int | None = 1,
        seed: int = 0,
        *,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit on resampled data: 'cluster', 'wild' or 'parametric'. `n_jobs` does not change the numbers.

        The default is 'cluster' where the errors are a sandwich, and 'parametric' elsewhere.
        """
        return Bootstrap(self._fit, n_boot, kind, n_jobs, seed, progress)

    def plot_outliers(self, level: float = 0.999, max_groups: int = 45) -> Figure:
        """A map of residuals, with the worst groups first: groups by occasions, or one crossed factor by another."""
        from .plots.residuals import plot_outliers

        return plot_outliers(self._fit, self.outliers(level), max_groups)

    def plot_groups(
        self, groups: Any = None, x: str | None = None, level: float = 0.999, max_groups: int = 24
    ) -> Figure:
        """Trajectories with fitted lines and flagged cells, for the given groups or the worst."""
        from .plots.residuals import plot_groups

        return plot_groups(self._fit, self.outliers(level), groups, x, max_groups)

    def plot_diagnostics(self, level: float = 0.999) -> Figure:
        """Residuals, QQ plots of cells and of groups, and weights; under "adaptive", also the levels' spreads."""
        from .plots.residuals import plot_diagnostics

        return plot_diagnostics(self._fit, self.outliers(level), self.weights.to_numpy())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and the data that it used; `load` reads it."""
        storage.save(self._fit, path)

    def __copy__(self) -> RobustMixedLMResults:
        return type(self)(self.model, self._fit)

    def __deepcopy__(self, memo: dict[int, Any]) -> RobustMixedLMResults:
        # Nothing can change a fit's records, so a copy shares them, with any function or rho that no file could hold.
        copied: RobustMixedLMResults = type(self.model)._results(self._fit)
        return copied

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._results_from_bytes, (storage.to_bytes(self._fit),)
