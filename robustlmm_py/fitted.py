"""The results class: labels the numbers of a fit and hands each task to its module."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .design.structure import symmetric
from .estimators.options import number
from .exceptions import NotAvailableError, OptionError
from .reading.new_rows import Need, NewRows, new_rows
from .results import hypotheses, prediction, tables
from .results.bootstrap import Bootstrap
from .results.effects import Effects, by_group, effect_covariances, effects_of
from .results.fit import Fit
from .results.outliers import Outliers
from .results.tables import Vector
from .solver.newton import Convergence
from .storage import archive as storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .display.document import Report


class RobustMixedLMResults:
    """A fitted model. Names mean what they mean in statsmodels' MixedLMResults; docs/reference.md lists them."""

    use_t = True

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit
        record = fit.record
        self.estimator: str = fit.options.estimator
        self.cov_type: str = fit.options.cov_type
        self.convergence: Convergence = record.convergence
        self.converged: bool = record.convergence.converged
        self.objective: float = record.objective
        self.scale: float = record.eta
        self.df_resid: int = record.df
        self.nobs, self.n_groups = len(fit.problem.y), len(fit.problem.group_labels)
        self.k_fe, self.k_re, self.k_vc = model.k_fe, model.k_re, model.k_vc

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
        """The fixed effects, then the variance parameters as ratios to `scale`."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        return self._column("std_err")

    @property
    def tvalues(self) -> pd.Series:
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        return self._column("pvalue")

    @property
    def fe_params(self) -> pd.Series:
        return self._column("estimate", self.k_fe)

    @property
    def bse_fe(self) -> pd.Series:
        return self._column("std_err", self.k_fe)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the block of random effects, in data units."""
        names = list(self._fit.problem.names.block)
        return pd.DataFrame(symmetric(self._fit.variances, self.k_re), names, names)

    @property
    def vcomp(self) -> pd.Series:
        """The variances of vc_formula's components, then varcov's coefficients, in data units."""
        names = self._fit.problem.names
        labels = [*names.components, *(name.rpartition(" ")[0] for name in names.matrices)]
        return Vector(self._fit.variances[self._fit.problem.structure.n_block : -1], labels)

    @property
    def bse_re(self) -> pd.Series:
        """Standard errors of the entries of `cov_re` and `vcomp`, in data units."""
        return tables.variance_table(self._fit)["std_err"].iloc[:-1].rename(None)

    @property
    def llf(self) -> float:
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
        return self._criterion(np.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        return np.nan if self.estimator == "reml" else -2 * self.llf + penalty * (len(self._table) + 1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for `params`. Those of variances are built on the log scale."""
        return tables.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.record.cov_params.copy(), self._table.index, self._table.index)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each fixed effect and variance, the residual's last. Variances are in data units."""
        return pd.concat(
            [
                tables.parameter_table(self._fit, alpha).iloc[: self.k_fe],
                tables.variance_table(self._fit, alpha),
            ]
        )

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
        """A statsmodels Summary: print it, show it in a notebook, or call as_latex()."""
        from .report.summary import summarise

        return summarise(self._fit, yname, xname_fe, xname_re, title, alpha)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test each restriction: a string such as 'x = 1', or a matrix as wide as `fe_params` or `params`."""
        return hypotheses.t_test(self._fit, r_matrix, use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool | None = True) -> Any:
        """Test the restrictions together, against F (Hotelling's, for a sandwich), or chi-square if not use_f."""
        return hypotheses.wald_test(self._fit, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        return hypotheses.wald_test(self._fit, r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> Any:
        """One F test for each term of the formula. The table holds scalars whatever `scalar` says."""
        return hypotheses.wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """All differences between a factor's levels; `result_frame` has p-values adjusted by `method`."""
        return hypotheses.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    @cached_property
    def _effects(self) -> Effects:
        return effects_of(self._fit)

    def _per_row(self, values: Any) -> pd.Series:
        return pd.Series(values, self._fit.problem.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fixed part plus the group's random effects."""
        return self._per_row(self._effects.fitted)

    @property
    def resid(self) -> pd.Series:
        return self._per_row(self._fit.problem.y - self._effects.fitted)

    @property
    def weights(self) -> pd.Series:
        """Each observation's robustness weight, from 0 to 1."""
        weights = self._fit.record.weights
        # A row with no couple had no weight in the fit; it gets 1 or 0 as it fits or not.
        return self._per_row(
            np.where(np.isnan(weights), self._effects.used, weights) if np.isnan(weights).any() else weights
        )

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted effects, from the cells that fit it."""
        return by_group(self._fit.problem, self._effects.per_row)

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        return effect_covariances(self._fit, self._effects, self.random_effects)

    @cached_property
    def random_effects_weights(self) -> dict[Any, pd.Series]:
        """SMDM's robustness weight for each random effect."""
        if self._fit.record.effect_weights is None:
            raise NotAvailableError("Only estimator='smdm' gives weights to random effects.")
        return by_group(self._fit.problem, self._fit.record.effect_weights)

    def outliers(self, level: float = 0.999) -> Outliers:
        """The cells, couples and whole groups beyond the `level` quantile of their distance."""
        return Outliers(self._fit, self._effects, number("level", level, 0.5, 1))

    def _rows(self, exog: Any, need: Need, transform: bool, *labels: Any) -> NewRows:
        if exog is not None:
            return new_rows(self._fit.problem, exog, need, transform, *labels)
        if any(given is not None for given in labels):
            raise OptionError("groups, time and exog_re describe new rows, so give exog too.")
        return prediction.fitted_rows(self._fit)

    def predict(
        self,
        exog: Any = None,
        conditional: bool = False,
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        transform: bool = True,
    ) -> pd.Series:
        """The fixed part; with conditional=True, plus each group's effects, which are zero for a new group."""
        rows = self._rows(exog, "effects" if conditional else "mean", transform, groups, time, exog_re)
        if not conditional:
            return prediction.spread_over(rows, rows.exog @ self._fit.record.beta)
        return (
            self.fittedvalues if exog is None else prediction.for_groups(self._fit, rows, self._effects).predicted_mean
        )

    def get_prediction(
        self,
        exog: Any = None,
        conditional: bool = False,
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        transform: bool = True,
    ) -> prediction.Prediction:
        """As `predict`, with confidence and prediction intervals in `summary_frame()`."""
        rows = self._rows(exog, "effects" if conditional else "variance", transform, groups, time, exog_re)
        return (
            prediction.for_groups(self._fit, rows, self._effects)
            if conditional
            else prediction.for_population(self._fit, rows)
        )

    def bootstrap(
        self,
        n_boot: int = 999,
        kind: str = "wild",
        n_jobs: int | None = 1,
        seed: int = 0,
        *,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit on data resampled by group: 'wild', 'cluster' or 'parametric'. `n_jobs` does not change the numbers."""
        return Bootstrap(self._fit, n_boot, kind, n_jobs, seed, progress)

    def plot_outliers(self, level: float = 0.999, max_groups: int = 45) -> Figure:
        """A map of residuals, groups by occasions, with the worst groups first."""
        from .report.plots import plot_outliers

        return plot_outliers(self._fit, self.outliers(level), max_groups)

    def plot_groups(
        self, groups: Any = None, x: str | None = None, level: float = 0.999, max_groups: int = 24
    ) -> Figure:
        """Trajectories with fitted lines and flagged cells, for the given groups or the worst."""
        from .report.plots import plot_groups

        return plot_groups(self._fit, self.outliers(level), groups, x, max_groups)

    def plot_diagnostics(self, level: float = 0.999) -> Figure:
        """Residuals, QQ plots of cells and of groups, and weights."""
        from .report.plots import plot_diagnostics

        return plot_diagnostics(self._fit, self.outliers(level), self.weights.to_numpy())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and the data that it used; `load` reads it."""
        storage.save(self._fit, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._results_from_bytes, (storage.to_bytes(self._fit),)
