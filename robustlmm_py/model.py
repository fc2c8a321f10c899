"""The model class: it checks the arguments and calls the stages in order."""

from __future__ import annotations

import io
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import Floats
from ._progress import progress_bar
from .compatibility import read_start, translate_arguments
from .design.limits import check_entries
from .estimators import estimate, guarded
from .estimators.options import DEFAULT_MAX_PARTNERS, check_options
from .estimators.rho import Rho
from .exceptions import OptionError, listing, warn
from .fitted import RobustMixedLMResults
from .inference.covariance import covariance_of
from .reading.formulas import caller_namespace, lookup
from .reading.from_arrays import problem_from_arrays
from .reading.from_formula import problem_from_formula
from .reading.problem import Problem
from .results.fit import Fit
from .results.notes import notes_on
from .results.record import record_of
from .storage import archive as storage


class RobustMixedLM:
    """A linear mixed model, y_i = X_i beta + e_i with Cov(e_i) = eta (I + sum_j gamma_j V_ij) in group i.

    This constructor takes arrays: the response, the fixed effects' columns, each row's group, and the columns of
    one block of correlated random effects (default: an intercept). See `from_formula` for the rest.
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
        missing: str = "drop",
        **others: Any,
    ) -> None:
        translate_arguments(others, RobustMixedLM.__init__)
        self._adopt(problem_from_arrays(endog, exog, groups, exog_re, exog_vc, time, varcov, missing))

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
        missing: str = "drop",
        eval_env: Any = 0,
        **others: Any,
    ) -> RobustMixedLM:
        """A model from a patsy formula and a data frame.

        Parameters
        ----------
        formula
            Such as "y ~ x * f". It may hold lme4's random terms, (t | g), (t || g) or (1 | g/k), in place of
            `groups`, `re_formula` and `vc_formula`.
        data
            A pandas or polars frame, or a dict of columns. It is never changed.
        re_formula
            One block of correlated random effects. The default is an intercept, unless `vc_formula` or
            `varcov` is given.
        vc_formula
            {name: formula} for independent components within groups, such as {"class": "0 + C(classroom)"}.
        subset
            A boolean mask or index labels.
        groups, time
            A column name, a list of names, a Series or an array. `time` labels the occasions.
        varcov
            {name: p x p matrix}: the V_j themselves, indexed by sorted `time`.
        missing
            "drop" rows that lack a value that the model uses, or "raise".
        eval_env
            How many frames above the caller to look for the formulas' other names.
        """
        translate_arguments(others, cls.from_formula)
        namespace = caller_namespace(eval_env)
        return cls._of(
            problem_from_formula(
                formula, data, re_formula, vc_formula, subset, groups, time, varcov, missing, namespace
            )
        )

    @classmethod
    def _of(cls, problem: Problem) -> RobustMixedLM:
        model = cls.__new__(cls)
        model._adopt(problem)
        return model

    def _adopt(self, problem: Problem) -> None:
        self._problem, names = problem, problem.names
        self.endog, self.exog, self.exog_re = map(_read_only, (problem.y, problem.exog, problem.structure.z))
        self.endog_names, self.exog_names = names.response, list(names.fixed)
        self.formula = None if problem.recipe is None else problem.recipe.formulas.fixed
        self.nobs, self.n_groups = len(problem.y), len(problem.group_labels)
        self.k_fe, self.k_re, self.k_vc = (
            len(names.fixed),
            len(names.block),
            len(names.components) + len(names.matrices),
        )
        # statsmodels' table builders look for the names here.
        self.data = SimpleNamespace(
            param_names=list(names.params),
            xnames=self.exog_names,
            ynames=names.response,
            row_labels=problem.index,
        )

    @property
    def group_labels(self) -> list[Any]:
        return list(self._problem.group_labels)

    @property
    def groups(self) -> Any:
        """The group of each row used."""
        return self._problem.group_labels.to_numpy()[self._problem.groups]

    def variance_components(self, group: Any) -> dict[str, pd.DataFrame]:
        """One group's V_j by parameter name, labelled with its rows."""
        problem = self._problem
        code = lookup(problem.group_labels, pd.Index([group]))[0]
        if code < 0:
            raise OptionError(f"There is no group {group!r}. The groups are {listing(problem.group_labels)}.")
        rows = np.flatnonzero(problem.groups == code)
        check_entries(
            len(rows) ** 2 * problem.structure.n_params,
            f"This group's {len(rows):,} x {len(rows):,} matrices",
        )
        labels, matrices = problem.index[rows], problem.structure.matrices_of(rows)
        return {name: pd.DataFrame(v, labels, labels) for name, v in zip(problem.names.ratios, matrices, strict=True)}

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
        **others: Any,
    ) -> RobustMixedLMResults:
        """Estimate the model. The model is not changed, and the same call gives the same result.

        Parameters
        ----------
        estimator
            "composite-tau", "composite-s", "composite-mm", "tau", "s", "mm", "reweighted", "smdm", "ml" or "reml".
        rho, tuning
            "optimal", "bisquare", "rocke" or an instance, with (c1, c2), or alpha for Rocke. For "smdm",
            `tuning` is "DAStau" or "DASvar".
        cov_type
            "sandwich", "steady" (steadier in small samples) or "unitwise" (the paper's table); "model" for
            "ml", "reml" and "smdm", where it is the default.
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
        """
        translate_arguments(others, self.fit)
        options = check_options(estimator, rho, tuning, cov_type, min_ratio, init, max_partners, maxiter, tol, seed)
        design = self._problem.design.detached()
        start = read_start(start_params, self._problem, options)
        with progress_bar(progress, "fitting") as tick, guarded():
            found = estimate(design, options, start, tick)
            record = record_of(found, covariance_of(found, options.cov_type, bool(self._problem.rare_levels)))
        fit = Fit(self._problem, options, record)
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
