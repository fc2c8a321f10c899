"""The model class: it checks the arguments and calls the stages in order."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import Floats
from ._progress import progress_bar
from ._threads import threads
from .compatibility import read_start, translate_arguments
from .estimators.options import DEFAULT_MAX_PARTNERS, check_options
from .estimators.rho import Rho
from .exceptions import OptionError, warn
from .fitted import RobustMixedLMResults
from .prediction.random_effects import rows_of_group
from .reading.formula_sides import Formulas
from .reading.formulas import caller_namespace
from .reading.from_arrays import problem_from_arrays
from .reading.from_formula import problem_from_formula
from .reading.names import COMPONENT
from .reading.new_rows import Extras, new_rows
from .reading.problem import Problem
from .reading.rows import Arguments
from .results.fit import Fit, fit_problem
from .results.notes import notes_on
from .storage import archive as storage

# Below so many rows, threads cost more than they gain.
_THREADED_ROWS = 5000


class ModelData:
    """What statsmodels' table builders look for, and `frame`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        names = problem.names
        self.param_names = list(names.params)
        self.xnames = list(names.fixed)
        self.ynames = names.response
        self.row_labels = problem.index

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses, under the user's index."""
        return self._problem.frame()


class RobustMixedLM:
    """A linear mixed model, y_i = X_i beta + e_i with Cov(e_i) = eta (R_i + sum_j gamma_j V_ij) in group i.

    This constructor takes arrays: the response, the fixed effects' columns, each row's group, and the columns of
    one block of correlated random effects (default: an intercept). See `from_formula` for the rest.

    `endog`, `exog` and `exog_re` hold the rows used, and `data.frame` the user's own columns on those rows.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        *,
        time: Any = None,
        varcov: Mapping[str, Any] | None = None,
        correlation: str | None = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        **others: Any,
    ) -> None:
        translate_arguments(others, RobustMixedLM.__init__)
        given = Arguments(groups, time, varcov, correlation, weights, offset, None, missing)
        with threads(1):
            self._adopt(problem_from_arrays(endog, exog, exog_re, exog_vc, given))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        varcov: Mapping[str, Any] | None = None,
        correlation: str | None = None,
        correlation_by: str | None = None,
        coordinates: Sequence[str] | None = None,
        nugget: bool = False,
        scale_formula: str | None = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **others: Any,
    ) -> RobustMixedLM:
        """A model from a patsy formula and a data frame.

        Parameters
        ----------
        formula
            Such as "y ~ x * f". It may hold offset(w), poly(t, 2) and ns(t, df=3); and any number of lme4's random
            terms, nested or crossed, such as (t | g), (t || g) or (1 | g/k), in place of `groups`, `re_formula` and
            `vc_formula`.
        data
            A pandas or polars frame, or a dict of columns. It is never changed.
        re_formula
            One block of correlated random effects. The default is an intercept, unless `vc_formula`,
            `varcov` or `correlation` is given.
        vc_formula
            {name: formula} for independent components within groups, such as {"class": "0 + C(classroom)"}.
        subset
            A boolean mask or index labels.
        groups, time
            A column name, a list of names, a Series or an array. `time` labels the occasions.
        varcov
            {name: p x p matrix}: the V_j themselves, indexed by sorted `time`.
        correlation
            Of the residuals within `groups`, or within the innermost of lme4's terms: "exchangeable"; over `time`,
            "ar1", "toeplitz", "antedependence" or "unstructured"; over `coordinates`, "exponential" or "gaussian".
        correlation_by
            A column, such as the arm, whose levels each get their own correlation parameters and residual variances.
        coordinates, nugget
            The columns that place each row in space, and whether part of its variance is shared with no other.
            Without groups, all rows lie in one field.
        scale_formula
            A formula for the log of the residual variance, such as "~arm".
        weights, offset
            Known precisions, and a known part of the mean: a column name, a Series or an array.
        missing
            "drop" rows that lack a value that the model uses, or "raise".
        eval_env
            How many frames above the caller to look for the formulas' other names.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        <RobustMixedLM 'Reaction ~ Days': 180 observations in 18 groups>
        """
        translate_arguments(others, cls.from_formula)
        formulas = Formulas(formula, re_formula, vc_formula, scale_formula)
        namespace = caller_namespace(eval_env)
        given = Arguments(
            groups, time, varcov, correlation, weights, offset, subset, missing, correlation_by, coordinates, nugget
        )
        with threads(1):
            return cls._of(problem_from_formula(formulas, data, given, namespace))

    @classmethod
    def _of(cls, problem: Problem) -> RobustMixedLM:
        model = cls.__new__(cls)
        model._adopt(problem)
        return model

    def _adopt(self, problem: Problem) -> None:
        self._problem = problem
        names = problem.names
        z = problem.structure.terms[0].columns if names.block else np.zeros((len(problem.y), 0))
        self.endog, self.exog, self.exog_re = map(_read_only, (problem.y, problem.exog, z))
        self.endog_names = names.response
        self.exog_names = list(names.fixed)
        self.formula = None if problem.recipe is None else problem.recipe.formula
        self.nobs = len(problem.y)
        self.n_groups = len(problem.group_labels)
        self.k_fe = len(names.fixed)
        self.k_re = len(names.block)
        self.k_vc = sum(len(term.params) for term in names.random if term.role == COMPONENT)
        self.data = ModelData(problem)

    @property
    def group_labels(self) -> list[Any]:
        """The distinct groups, sorted."""
        return list(self._problem.group_labels)

    @property
    def groups(self) -> Any:
        """The group of each row used. With crossed factors, its level of the first one written."""
        return self._problem.group_labels.to_numpy()[self._problem.groups]

    def variance_components(self, group: Any) -> dict[str, pd.DataFrame]:
        """One group's V_j by parameter name, labelled with its rows."""
        problem = self._problem
        rows = rows_of_group(problem, group)
        structure = problem.structure
        labels = problem.index[rows]
        matrices = structure.matrices(rows, structure.with_ratios(0))[1][: structure.n_ratios]
        return {name: pd.DataFrame(v, labels, labels) for name, v in zip(problem.names.gamma, matrices, strict=False)}

    def design_matrix(self, new: Any = None) -> pd.DataFrame:
        """The fixed effects' columns for new rows, or for the fitted ones. A row with a missing value gets NaN."""
        if new is None:
            return pd.DataFrame(self.exog, self._problem.index, self.exog_names, copy=True)
        rows = new_rows(self._problem, new, "columns", True, Extras())
        matrix = np.full((len(rows.index), self.k_fe), np.nan)
        matrix[rows.complete] = rows.exog
        return pd.DataFrame(matrix, rows.index, self.exog_names)

    def fit(
        self,
        estimator: str = "composite-tau",
        *,
        rho: str | Rho | None = None,
        tuning: Any = None,
        cov_type: str | None = None,
        min_ratio: float | None = None,
        init: str = "auto",
        start_params: Any = None,
        max_partners: int | None = DEFAULT_MAX_PARTNERS,
        maxiter: int | None = None,
        tol: float = 1e-6,
        seed: int = 0,
        progress: bool | None = None,
        n_jobs: int | None = None,
        **others: Any,
    ) -> RobustMixedLMResults:
        """Estimate the model. The model is not changed, and the same call gives the same result.

        Parameters
        ----------
        estimator
            "adaptive", which we recommend; "composite-tau"; or "reml". Also "composite-s", "composite-mm", "tau", "s",
            "mm", "reweighted", "smdm" and "ml".
        rho, tuning
            "optimal", "bisquare", "rocke" or an instance, with (c1, c2), or alpha for Rocke. For "smdm",
            `tuning` is "DAStau" or "DASvar".
        cov_type
            "adjusted" (a sandwich corrected for leverage) or "model". Robust estimators default to the first with 20
            or more independent groups, and otherwise to the second, as "ml", "reml" and "smdm" always do.
            "kenward-roger" suits "reml", "adaptive" and "reweighted". Also the plain "sandwich", "steady", and
            "unitwise" (the paper's table).
        min_ratio
            Use the paper's parameter space, with this lower bound on each variance over the residual variance.
        init, start_params
            "auto" or the paper's "2sgs"; or start from an earlier fit or its `params`.
        max_partners
            In larger groups each row is coupled with this many others. None uses all couples.
        maxiter, tol
            The limit on iterations, and the standardised step below which the fit has converged.
        seed
            For the start's subsamples and the sampled couples.
        progress
            Show a progress bar. By default one appears after two seconds.
        n_jobs
            Threads. By default large data use all cores. The numbers do not depend on it.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> model.fit("reml").fe_params.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}
        """
        translate_arguments(others, self.fit)
        options = check_options(estimator, rho, tuning, cov_type, min_ratio, init, max_partners, maxiter, tol, seed)
        if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}.")
        problem = self._problem
        n_jobs = 1 if n_jobs is None and self.nobs < _THREADED_ROWS else n_jobs
        start = read_start(start_params, problem, options)
        with progress_bar(progress, "fitting") as tick, threads(n_jobs):
            fit = fit_problem(problem, options, start, tick)
        for note in notes_on(fit):
            if note.category:
                warn(note.text, note.category)
        return RobustMixedLMResults(self, fit)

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


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
