"""The model class: it checks the arguments and calls the stages in order."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from ._threads import threads
from ._typing import ColumnSpec, FilePath, Foreign, Namespace, TableLike
from .compatibility import read_start, translate_arguments
from .estimators import default_estimator, with_default_errors
from .estimators.options import DEFAULT_MAX_PARTNERS, check_options
from .estimators.rho import Rho
from .exceptions import OptionError
from .fitted import RobustMixedLMResults
from .model_columns import ModelColumns, ModelData
from .reading.formula_sides import Formulas
from .reading.formulas import caller_namespace
from .reading.from_arrays import problem_from_arrays
from .reading.from_formula import problem_from_formula
from .reading.problem import Problem
from .reading.response_arguments import ResponseArguments
from .reading.rows import Arguments
from .results.fit import Fit
from .results.running import run_fit
from .storage import archive as storage

# Pickled models name ModelData as part of this module.
__all__ = ["ModelData", "RobustMixedLM"]


class RobustMixedLM(ModelColumns):
    """A mixed model. This constructor takes arrays; `mixedlm` takes a formula and a table.

    In group i, y_i = X_i beta + e_i, with Cov(e_i) = eta (R_i + sum_j gamma_j V_ij). `MixedLM` is another name for
    the class.

    Parameters
    ----------
    endog : array
        The response.
    exog : array or table
        The fixed effects' columns, with any intercept among them.
    groups : array
        Each row's group.
    exog_re : array or table, optional
        The columns of one block of correlated random effects. By default an intercept.
    exog_vc : VCSpec or dict, optional
        Variance components, as statsmodels takes them.
    time, varcov, correlation, weights, offset, missing : optional
        As for `mixedlm`, as values in place of column names.
    **others
        statsmodels' `use_sqrt`, which has no effect.

    Attributes
    ----------
    endog, exog, exog_re : ndarray
        The rows used.
    endog_names, exog_names : str and list of str
        Their names.
    data : object
        `data.frame` is a copy of your own columns on those rows.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> data = datasets.load("sleepstudy").assign(one=1.0)
    >>> ctau.RobustMixedLM(data["Reaction"], data[["one", "Days"]], data["Subject"])
    <RobustMixedLM 'Reaction': 180 observations in 18 groups>
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        groups: ColumnSpec,
        exog_re: ArrayLike | None = None,
        exog_vc: Foreign = None,
        *,
        time: ColumnSpec | None = None,
        varcov: Mapping[str, ArrayLike] | None = None,
        correlation: str | None = None,
        weights: ColumnSpec | None = None,
        offset: ColumnSpec | None = None,
        missing: str = "drop",
        **others: object,
    ) -> None:
        translate_arguments(others, RobustMixedLM.__init__)
        given = Arguments(groups, time, varcov, correlation, weights, offset, None, missing)
        with threads(1):
            self._adopt(problem_from_arrays(endog, exog, exog_re, exog_vc, given))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: ArrayLike | None = None,
        *,
        groups: ColumnSpec | None = None,
        time: ColumnSpec | None = None,
        varcov: Mapping[str, ArrayLike] | None = None,
        correlation: str | None = None,
        correlation_by: str | None = None,
        coordinates: Sequence[str] | None = None,
        nugget: bool = False,
        scale_formula: str | None = None,
        weights: ColumnSpec | None = None,
        offset: ColumnSpec | None = None,
        family: Foreign = "gaussian",
        link: str | None = None,
        trials: ColumnSpec | None = None,
        exposure: ColumnSpec | None = None,
        zero_inflation: bool | str = False,
        hurdle: bool | str = False,
        prior: float | None = None,
        related: Mapping[str, TableLike | FilePath] | None = None,
        variances: ColumnSpec | None = None,
        boxcox: str | float | None = None,
        limits: Sequence[float | ColumnSpec | None] | None = None,
        censored: ColumnSpec | None = None,
        missing: str = "drop",
        eval_env: int | Namespace = 0,
        **others: object,
    ) -> RobustMixedLM:
        """Make a model from a formula and a table. `mixedlm` is the short name for this.

        If the data have an index, every Series or frame that is given beside them is aligned on it. Otherwise all goes
        by position.

        Parameters
        ----------
        formula : str
            Such as "y ~ x * f + (t|g)". It may hold offset(w), poly(t, 2) and ns(t, df=3); and any number of lme4's
            random terms, nested or crossed, in place of `groups`, `re_formula` and `vc_formula`. It may also hold
            smooths, s(x, k=10, by=None, cyclic=False), and the latent terms ar1(t | g) and exponential(x + y | g).
        data : table
            A pandas, polars or Arrow table, or a dict of columns. It is never changed.
        re_formula : str, optional
            One block of correlated random effects. The default is an intercept, unless `vc_formula`, `varcov` or
            `correlation` is given.
        vc_formula : dict, optional
            {name: formula} for independent components within groups, such as {"class": "0 + C(classroom)"}. With
            one constant group, they are crossed factors.
        subset : array, optional
            A boolean mask, or index labels.
        groups, time : column name, list of names or values, optional
            The groups, and the occasions within them. Several names stand for their combinations.
        varcov : dict, optional
            {name: p x p matrix}: the V_j themselves, indexed by sorted `time`, or by a frame's labels.
        correlation : str, optional
            Of the residuals within `groups`, or within the innermost of lme4's terms: "exchangeable"; over `time`,
            "ar1", "toeplitz", "antedependence" or "unstructured"; over `coordinates`, "exponential" or "gaussian".
            Times may be numbers, dates, durations, periods or an ordered categorical.
        correlation_by : str, optional
            A column, such as the arm, whose levels each get their own correlation parameters and residual
            variances.
        coordinates : list of str, optional
            The columns that place each row in space. Without groups, all rows lie in one field.
        nugget : bool
            Whether a share of each point's variance is shared with no other.
        scale_formula : str, optional
            A formula for the log of the residual variance, or of a family's dispersion, such as "~arm".
        weights, offset : column name or values, optional
            Known precisions, as in lme4, and a known part of the mean. The weights of a proportion are its trials.
        family : str or statsmodels family
            "gaussian"; for counts, "poisson", "negative-binomial" or "negative-binomial-1"; for yes or no, "binomial";
            for events among trials, that or "beta-binomial"; for ratings, "ordinal"; for amounts, "gamma", or with
            zeros "tweedie"; for shares, "beta", or with zeros and ones "ordered-beta".
        link : str, optional
            "log" for counts and amounts. For the others "logit", which is the default, "probit" or "cloglog"; and for
            the binomial also "log", which gives risk ratios.
        trials, exposure : column name or values, optional
            The number of trials behind each number or share of events, in place of `cbind(yes, no)` on the left;
            and the time or size to which the mean of each count or amount is proportional.
        zero_inflation, hurdle : bool or str
            True, or a formula such as "~ x + (1 | g)" for the logit of a zero. Under the first, counts have extra
            zeros beside their own. Under a hurdle all zeros have that model, and the other values are counts, "gamma",
            or Gaussian under `boxcox`.
        prior : float, optional
            Under a family, the standard deviation of a Gaussian prior on each coefficient but the intercept, for a
            standardised predictor. 2.5 is weak, and gives separation a finite answer.
        related : dict, optional
            {"animal": source}, for the term (1 | animal). The source is a square frame with labels; a pedigree, as a
            frame of each individual and its two parents; or the path of either, or of a tree in Newick's notation.
        variances : column name or values, optional
            Each row's known residual variance, as in a meta-analysis.
        boxcox : "auto" or float, optional
            Model a power of a positive response, scaled so that coefficients are effects in its own units at its
            median. "auto" estimates the power.
        limits : (low, high), optional
            A value at or beyond a limit is censored there. Each is None, a number or a column, in the units of the
            data. A row whose limit is missing has none.
        censored : column name or values, optional
            -1 where the true value is at most the one given, 1 where it is at least that, and 0 where it is exact.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value that the model uses. Blank text is missing. Rows go before any
            term is evaluated, so `x.fillna(0)` in a formula keeps none.
        eval_env : int or mapping
            Where the formulas' other names are found: so many frames above the caller, or in this mapping or patsy
            EvalEnvironment.
        **others
            statsmodels' `use_sparse`, which has no effect.

        Returns
        -------
        RobustMixedLM
            Call its `fit`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> model
        <RobustMixedLM 'Reaction ~ Days': 180 observations in 18 groups>
        """
        translate_arguments(others, cls.from_formula)
        formulas = Formulas(formula, re_formula, vc_formula, scale_formula)
        namespace = caller_namespace(eval_env)
        given = Arguments(
            groups, time, varcov, correlation, weights, offset, subset, missing, correlation_by, coordinates, nugget
        )
        given = replace(given, related=related)
        kind = ResponseArguments(
            family, link, trials, exposure, zero_inflation, boxcox, limits, censored, None, hurdle, variances
        )
        with threads(1):
            return cls._of(problem_from_formula(formulas, data, given, kind, namespace).with_prior(prior))

    @classmethod
    def _of(cls, problem: Problem) -> RobustMixedLM:
        model = cls.__new__(cls)
        model._adopt(problem)
        return model

    def fit(
        self,
        estimator: str | None = None,
        *,
        judge: str = "wide",
        points: int | None = None,
        prior: float | None = None,
        rho: str | Rho | None = None,
        tuning: tuple[float, float] | float | str | None = None,
        cov_type: str | None = None,
        min_ratio: float | None = None,
        init: str = "auto",
        start_params: RobustMixedLMResults | ArrayLike | None = None,
        max_partners: int | None = DEFAULT_MAX_PARTNERS,
        maxiter: int | None = None,
        tol: float = 1e-6,
        seed: int = 0,
        progress: bool | None = None,
        n_jobs: int | None = None,
        **others: object,
    ) -> RobustMixedLMResults:
        """Estimate the model.

        The model is not changed, and the same call gives the same result. An argument that does not apply to the
        estimator is an error.

        Parameters
        ----------
        estimator : str, optional
            "adaptive", which we recommend; "composite-tau", the default for a Gaussian response; or "reml". Also
            "reweighted", "composite-s", "composite-mm", "tau", "s", "mm", "smdm" and "ml". With `family` or censored
            values there are "adaptive", which is then the default, and "ml". With smooths, linked terms or
            `variances`, a Gaussian response has those two and "reml".
        judge : {"wide", "model"}
            With `family` or censored values, the model under which "adaptive" judges strays. "wide" sets a value
            aside only if overdispersion, extra zeros, unequal spreads or skewness cannot explain it. "model" sets aside
            what your own model cannot explain, which suits zeros that you know to be false. Either way, the estimates
            are of your model. A Gaussian response is always judged under its own model.
        points : int, optional
            With `family` or censored values, the points of the adaptive quadrature along each effect; 1 is Laplace's
            approximation. By default, enough of them for one grouping factor with one or two effects, and for
            nested intercepts where Laplace's approximation is poor; and else 1.
        prior : float, optional
            As in `mixedlm`.
        rho : str or Rho, optional
            "optimal", "bisquare", "rocke" (for S only), or an instance. For "adaptive" and "reweighted" it is that
            of the start.
        tuning : optional
            (c1, c2); alpha for Rocke's rho; "DAStau" or "DASvar" for "smdm".
        cov_type : str, optional
            "adjusted" (a sandwich corrected for leverage) or "model". Robust estimators default to the first with
            20 or more independent groups, and otherwise to the second, as "ml", "reml" and "smdm" always do.
            "kenward-roger" suits "reml", "adaptive" and "reweighted", and is the default of "adaptive" with under 10
            groups and a random slope. Also the plain "sandwich", and for S, tau and MM "steady" and "unitwise" (the
            paper's table). Under a family, "adaptive" defaults to "adjusted" from 10 groups, and otherwise to
            "rowwise", which trusts the random part but not the family. "multiway" is the sandwich for crossed factors.
            With `variances`, every estimator defaults to "knapp-hartung".
        min_ratio : float, optional
            Use the paper's parameter space, with this lower bound on each variance over the residual variance.
        init : {"auto", "2sgs"}
            Our start, or the paper's.
        start_params : fit or array, optional
            Start from an earlier fit, or from its `params`.
        max_partners : int or None
            In larger groups each row is coupled with this many others. None uses all couples.
        maxiter : int, optional
            The limit on iterations; 200 by default.
        tol : float
            The fit has converged when its next step is below this many standard deviations of one row.
        seed : int
            For the start's subsamples and the sampled couples.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.
        n_jobs : int, optional
            Threads. By default all cores, from 5,000 rows. The numbers do not depend on it.
        **others
            statsmodels' `reml` and `method`, which have no effect and warn.

        Returns
        -------
        RobustMixedLMResults

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> model.fit("reml").fe_params.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}
        """
        translate_arguments(others, self.fit)
        estimator = default_estimator(self._problem.design) if estimator is None else estimator
        if not self._problem.observation.is_linear and not (rho is tuning is start_params is None):
            raise OptionError("rho, tuning and start_params are for a plain Gaussian model. Leave them out.")
        options = check_options(
            estimator, rho, tuning, cov_type, min_ratio, init, max_partners, maxiter, tol, seed, points, judge
        )
        if cov_type is None:
            options = with_default_errors(options, self._problem.design)
        problem = self._problem.with_prior(prior)
        fit = run_fit(problem, options, read_start(start_params, problem, options), n_jobs, progress)
        return RobustMixedLMResults(self if prior is None else self._of(problem), fit)

    @classmethod
    def _results(cls, fit: Fit) -> RobustMixedLMResults:
        return RobustMixedLMResults(cls._of(fit.problem), fit)

    @classmethod
    def _results_from_bytes(cls, saved: bytes) -> RobustMixedLMResults:
        """Pickles refer to this by name, so it must keep its name and place."""
        return cls._results(storage.read(io.BytesIO(saved), "The pickle"))

    def __repr__(self) -> str:
        what = self.formula or self.endog_names
        return f"<RobustMixedLM {what!r}: {self.nobs:,} observations in {self.n_groups:,} groups>"
