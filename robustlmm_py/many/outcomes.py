"""What is kept of one response's fit: plain values, which travel from workers and into the log."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .._threads import serial
from ..estimators import ESTIMATORS
from ..estimators.base import Options
from ..exceptions import OptionError, RobustLMMError, silenced
from ..hypotheses.anova import term_hypotheses
from ..hypotheses.wald import joint_test_rows, with_smooths
from ..reading.problem import Problem
from ..results.fit import Fit, fit_problem
from ..results.notes import notes_on
from ..results.response_notes import MANY_TIES, other_model, tied_share
from .batches import batch_of
from .responses import Column
from .template import Template

Outcome = dict[str, Any]


def fit_columns(template: Template, options: Options, keys: list[str], columns: list[Column]) -> list[Outcome]:
    """One outcome for each column. A response that cannot be fitted gets its `failure`."""
    outcomes = []
    with silenced(), serial():
        values = np.array([column.values for column in columns])
        known = _fit_as_batches(template, options, values) if columns[0].weights is None else {}
        for place, (key, column) in enumerate(zip(keys, columns, strict=True)):
            try:
                outcome = known.get(place) or _fit_one(template, options, column)
            except OptionError:
                raise
            except RobustLMMError as error:
                outcome = {"failure": str(error)}
            outcomes.append({"key": key} | outcome)
    return outcomes


def _fit_as_batches(template: Template, options: Options, columns: Floats) -> dict[int, Outcome]:
    """By place, the outcomes that a batch settles. Under REML complete responses have their own, which is quicker."""
    if template.kind.given:
        return {}
    responses = columns[:, template.rows]
    has_gaps = np.isnan(responses).any(axis=1)
    is_finite = ~(np.abs(responses) >= 1e100).any(axis=1)
    can_join = is_finite & (~has_gaps | template.may_drop_rows)
    if options.estimator != "reml":
        return _fit_as_batch(template, options, responses, np.flatnonzero(can_join))
    outcomes = _fit_as_batch(template, options, responses, np.flatnonzero(can_join & ~has_gaps))
    return outcomes | _fit_as_batch(template, options, responses, np.flatnonzero(can_join & has_gaps))


def _fit_as_batch(template: Template, options: Options, responses: Floats, places: Ints) -> dict[int, Outcome]:
    """The outcomes of those responses at `places` that settle."""
    problem = template.problem
    batch = batch_of(problem, options, responses[places])
    if batch is None:
        return {}
    estimates, errors, df = (values.tolist() for values in batch.coefficients())
    tests = [batch.tests(hypothesis.rows).tolist() for _, hypothesis in template.hypotheses]
    outcomes = {}
    for number in np.flatnonzero(batch.is_settled):
        response = responses[places[number]]
        warned = []
        if batch.on_boundary[number]:
            warned.append("BoundaryWarning")
        if of_ties := _warning_of_ties(problem, options, response):
            warned.append(of_ties)
        outcomes[int(places[number])] = {
            "terms": problem.names.fixed,
            "estimate": estimates[number],
            "std_err": errors[number],
            "df": df[number],
            "tested": [name for name, _ in template.hypotheses],
            "tests": [of_term[number] for of_term in tests],
            "nobs": int(np.count_nonzero(~np.isnan(response))),
            "variances": dict(zip(problem.names.variances, batch.variances[number].tolist(), strict=True)),
            "stray_share": float(batch.stray_shares[number]),
            "converged": True,
            "warnings": warned,
        }
    return outcomes


def _warning_of_ties(problem: Problem, options: Options, response: Floats) -> str | None:
    """The one that `on_the_response` gives a single fit. Only a response with ties can be counts, ratings or a pile."""
    present = ~np.isnan(response)
    y = response[present]
    if len(np.unique(y)) == len(y):
        return None
    if not ESTIMATORS[options.estimator].is_classical:
        shifted = y if problem.offset is None else y - problem.offset[present]
        if tied_share(shifted, problem.groups[present]) > MANY_TIES:
            return "TiedResponseWarning"
    return "ResponseWarning" if other_model(replace(problem, y=y)) else None


def _fit_one(template: Template, options: Options, column: Column) -> Outcome:
    problem, same_columns = template.problem_for(column, ESTIMATORS[options.estimator].is_classical)
    fit = fit_problem(problem, options)
    record = fit.record
    hypotheses = template.hypotheses if same_columns else term_hypotheses(problem, third=True)
    hypotheses = with_smooths(fit, hypotheses)
    estimate, error, df = _coefficients(template, fit)
    variances = dict(zip(problem.names.variances, fit.variances.tolist(), strict=True))
    if not fit.observation.has_free_scale:
        del variances["Residual Var"]
    variances |= {parameter.name: parameter.value for parameter in fit.observation.parameters()}
    if record.power is not None:
        variances["power"] = record.power.value
    return {
        "terms": template.fixed_names,
        "estimate": estimate.tolist(),
        "std_err": error.tolist(),
        "df": df.tolist(),
        "tested": [name for name, _ in hypotheses],
        "tests": joint_test_rows(fit, hypotheses)[0],
        "nobs": len(problem.y),
        "variances": variances,
        "stray_share": _stray_share(fit),
        "converged": record.convergence.converged,
        "warnings": [note.category.__name__ for note in notes_on(fit) if note.category],
    }


def _coefficients(template: Template, fit: Fit) -> Floats:
    """(3, K) the template's estimates, errors and df. Each means the same for every response, or is NaN."""
    k = len(fit.record.beta)
    same_rank = fit.design.aliases.shape[1] == template.problem.design.aliases.shape[1]
    if fit.problem.names.fixed == template.fixed_names and same_rank:
        return np.array([fit.params[:k], fit.errors[:k], fit.df_fe])
    contrasts = template.contrasts_in(fit.problem)
    known = np.nan_to_num(contrasts)
    found = np.array(
        [fit.fixed_values(known), np.sqrt(fit.fixed_variances(known)), fit.record.errors.freedom.each(known)]
    )
    return np.where(np.isnan(contrasts).any(axis=1) | np.isnan(found[0]), np.nan, found)


def _stray_share(fit: Fit) -> float:
    """Of the rows that have under half their weight. Other estimators' weights do not tell strays apart."""
    if fit.method.reweights or fit.method.is_classical:
        return float((fit.record.robustness.weights < 0.5).mean())
    return np.nan
