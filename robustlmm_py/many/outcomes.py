"""What is kept of one response's fit: plain values, which travel from workers and into the log."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._arrays import Floats
from .._threads import serial
from ..estimators import ESTIMATORS
from ..estimators.base import Options
from ..exceptions import OptionError, RobustLMMError, RobustLMMWarning
from ..hypotheses.anova import term_hypotheses
from ..hypotheses.wald import joint_test_rows
from ..results.fit import Fit, fit_problem
from ..results.notes import notes_on
from .template import Template

Outcome = dict[str, Any]


def fit_columns(template: Template, options: Options, keys: list[str], columns: Floats) -> list[Outcome]:
    """One outcome for each row of `columns`. A response that cannot be fitted gets its `failure`."""
    outcomes = []
    with warnings.catch_warnings(), serial():
        warnings.simplefilter("ignore", RobustLMMWarning)
        for key, values in zip(keys, columns, strict=True):
            try:
                outcome = _fit_one(template, options, values)
            except OptionError:
                raise
            except RobustLMMError as error:
                outcome = {"failure": str(error)}
            outcomes.append({"key": key} | outcome)
    return outcomes


def _fit_one(template: Template, options: Options, values: Floats) -> Outcome:
    problem, same_columns = template.problem_for(values, ESTIMATORS[options.estimator].gaussian)
    fit = fit_problem(problem, options)
    record = fit.record
    k = len(record.beta)
    hypotheses = template.hypotheses if same_columns else term_hypotheses(problem, third=True)
    return {
        "terms": problem.names.fixed,
        "estimate": fit.params[:k].tolist(),
        "std_err": fit.errors[:k].tolist(),
        "df": fit.df_fe.tolist(),
        "tested": [name for name, _ in hypotheses],
        "tests": joint_test_rows(fit, hypotheses)[0],
        "nobs": len(problem.y),
        "variances": dict(zip(problem.names.variances, fit.variances.tolist(), strict=True)),
        "stray_share": _stray_share(fit),
        "converged": record.convergence.converged,
        "warnings": [note.category.__name__ for note in notes_on(fit) if note.category],
    }


def _stray_share(fit: Fit) -> float:
    """Of the rows that have under half their weight. Other estimators' weights do not tell strays apart."""
    if fit.method.reweights or fit.method.gaussian:
        return float((fit.record.weights < 0.5).mean())
    return np.nan
