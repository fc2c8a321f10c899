"""The estimates of a fit, under their labels."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from .._arrays import Floats, symmetric
from .._typing import Foreign, Label
from ..display.frames import ResultTable
from ..exceptions import NotAvailableError
from ..prediction import random_effects
from ..reading.names import COMPONENT
from ..results import noise, tables
from ..results.fit import Fit
from ..results.icc import icc_table
from ..results.response_notes import power_limits
from ..results.tables import Vector
from ..solver.newton import Convergence


class BaseResults:
    """The part of the results class that holds the estimates and their errors."""

    use_t = True

    def __init__(self, model: Foreign, fit: Fit) -> None:
        self.model = model
        self._fit = fit
        record = fit.record
        self.estimator: str = fit.options.estimator
        self.cov_type: str = record.errors.cov_type
        self.convergence: Convergence = record.convergence
        self.converged: bool = record.convergence.converged
        self.objective: float = record.objective
        self.scale: float = record.eta
        self.df_resid: int = record.errors.df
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

    def _column(self, name: str) -> pd.Series:
        return self._labelled(self._table[name].to_numpy())

    def _labelled(self, values: Floats) -> pd.Series:
        """A copy of values for the first parameters, under their names."""
        kind = Vector if self._fit.problem.recipe is None else pd.Series
        return kind(values.copy(), list(self._fit.param_names[: len(values)]))

    @property
    def params(self) -> pd.Series:
        """The fixed effects, then the variances as ratios to `scale`, then `residual_params` and `zero_params`.

        For the variances themselves, see `to_frame`.
        """
        return self._labelled(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`; NaN on a boundary."""
        return self._labelled(self._fit.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The ratios of `params` to `bse`."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params`, each from t with its own degrees of freedom."""
        return self._column("pvalue")

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self._labelled(self._fit.params[: self.k_fe])

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._labelled(self._fit.errors[: self.k_fe])

    @property
    def df_fe(self) -> pd.Series:
        """The degrees of freedom of each fixed effect."""
        return self._labelled(self._fit.df_fe)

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
    def residual_params(self) -> pd.Series:
        """The parameters of the correlation, and those of `scale_formula` for the log of the variance.

        "ar1" is for one unit of time. An unstructured covariance is in `marginal_cov` and `to_frame`. Under a
        family, the coefficients are for the log of its `dispersion`, and have an intercept.
        """
        if "scale" in self._fit.observation.regressors:
            return (
                pd.concat([self._of_residuals(), self._coefficients("scale")])
                if self._fit.problem.latent_terms
                else self._coefficients("scale")
            )
        return self._of_residuals()

    @property
    def zero_params(self) -> pd.Series:
        """The coefficients of `hurdle` or `zero_inflation`, for the logit of a zero."""
        if "zeros" in self._fit.observation.regressors:
            return self._coefficients("zero")
        return pd.Series({"Intercept": logit(self._shape("share", "zero_params").iloc[0])})

    def _coefficients(self, side: str) -> pd.Series:
        found = pd.Series(self._fit.coefficients)
        return found[found.index.str.startswith(f"{side}: ")].rename(lambda name: name.removeprefix(f"{side}: "))

    def _of_residuals(self) -> pd.Series:
        problem = self._fit.problem
        values = pd.Series(
            self._fit.variances[problem.structure.n_ratios : -1], [*problem.names.correlation, *problem.names.scale]
        )
        return values[~problem.structure.is_over_eta[problem.structure.n_ratios :]]

    def marginal_cov(self, group: Label) -> pd.DataFrame:
        """Return the fitted covariance matrix of one group's rows.

        Parameters
        ----------
        group : label
            One of `model.group_labels`.

        Returns
        -------
        DataFrame
            Labelled with the rows' index.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.marginal_cov(308).shape
        (10, 10)
        """
        if not self._fit.observation.is_gaussian:
            raise NotAvailableError("Only an uncensored Gaussian response has a covariance matrix. See varcorr.")
        return random_effects.marginal_covariance(self._fit, group)

    @property
    def bse_re(self) -> pd.Series:
        """Standard errors of the random effects' variances and covariances, in data units."""
        return tables.variance_table(self._fit)["std_err"].iloc[: self._fit.problem.structure.n_ratios].rename(None)

    @property
    def llf(self) -> float:
        """The log-likelihood of "ml", or the restricted one of "reml"."""
        if not self._fit.method.is_classical:
            raise NotAvailableError(
                f"estimator={self.estimator!r} has no likelihood. Test with wald_test, or fit with estimator='ml'."
            )
        return -self.objective / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion of "ml" or "reml", as lme4 prints it. Compare REML fits only with equal fixed parts."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, likewise."""
        return self._criterion(np.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        return -2 * self.llf + penalty * self._fit.n_free_params

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits for `params`.

        Variances are ratios to `scale` here, as in `params`; `to_frame` has them in data units. Their limits are built
        on the log scale, and those of correlations on Fisher's.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        DataFrame
            The columns 0 and 1 hold the lower and upper limits.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.conf_int().loc["Days"].round(1).tolist()
        [7.2, 13.7]
        """
        return tables.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame
            NaN for a parameter that has no standard error.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> round(float(fit.cov_params().loc["Days", "Days"]), 2)
        2.39
        """
        return pd.DataFrame(self._fit.cov_params.copy(), self._table.index, self._table.index)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each fixed effect and variance.

        Variances are in data units, and the residual variance, or a family's own parameters, come last.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        DataFrame
            `estimate`, `std_err`, `t`, `pvalue`, `lower`, `upper`, `ratio` (to the residual variance) and `df`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> round(fit.to_frame().loc["Residual Var", "estimate"])
        655
        """
        return tables.whole_table(self._fit, alpha)

    def icc(self, alpha: float = 0.05) -> ResultTable:
        """Return each random intercept's share of the total variance.

        Under a family it is on the scale of the link. It is defined when all random effects are intercepts, and the
        residuals have no model. For a term of `related`, it is the heritability.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        ResultTable
            `icc`, `lower` and `upper`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Y ~ N * V + (1 | B/V)", datasets.load("oats")).fit("reml")
        >>> fit.icc()["icc"].round(2).tolist()
        [0.43, 0.21]
        """
        return icc_table(self._fit, alpha)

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

    def _shape(self, kind: str, what: str) -> pd.Series:
        found = {entry.name: entry.value for entry in self._fit.observation.parameters() if entry.kind == kind}
        if not found:
            raise NotAvailableError(f"A {self._fit.observation.name} model has no {what}.")
        return pd.Series(found, name=what)

    @property
    def dispersion(self) -> float:
        """The negative binomial's theta, the gamma's shape, the beta's a + b, or the phi of the other families.

        Under `scale_formula`, it is that where all its columns are zero.
        """
        if "scale" in self._fit.observation.regressors:
            return float(np.exp(self._coefficients("scale").iloc[0]))
        held = getattr(getattr(self._fit.observation, "counts", self._fit.observation), "theta", None)
        return float(held or self._shape("positive", "dispersion").iloc[0])

    @property
    def zero_share(self) -> float:
        """Under `zero_inflation` or `hurdle` without predictors, the share of such zeros."""
        if list(self._fit.coefficients)[-1:] == ["zero: Intercept"]:
            return float(expit(self.zero_params.iloc[0]))
        return float(self._shape("share", "zero_share").iloc[0])

    @property
    def thresholds(self) -> pd.Series:
        """The cut points of ratings, with P(Y <= k) = F(threshold_k - linear predictor)."""
        return self._shape("location", "thresholds")

    @property
    def boxcox(self) -> pd.Series:
        """Box and Cox's `power`, with the `lower` and `upper` ends of its 95% interval if it was estimated."""
        if self._fit.problem.measured is None:
            raise NotAvailableError("This model has no power. Give boxcox='auto' to mixedlm.")
        return pd.Series(power_limits(self._fit), ["power", "lower", "upper"], name="boxcox")
