"""Power and sample size, by simulation from a pilot or a population."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._parallel import in_parallel
from .._progress import progress_bar
from .._threads import serial
from .._typing import FilePath, Unchecked
from ..design.limits import MAX_DRAWS, MAX_SIMULATED_ROWS
from ..estimators import classical_estimator, require_applicable
from ..estimators.base import Options
from ..estimators.options import check_options, choice, number, whole_number
from ..exceptions import (
    FailedDrawsWarning,
    OptionError,
    PilotEffectWarning,
    RobustLMMError,
    SizeLimitError,
    silenced,
    warn,
)
from ..fitted import RobustMixedLMResults
from ..hypotheses.family_ratio import separated_pvalue
from ..hypotheses.wald import test_fixed_contrasts
from ..many.batches import batch_of
from ..observation import Censored
from ..reading.labelled import in_order
from ..reading.problem import Problem
from ..results.fit import fit_problem
from ..storage.log import Log
from .designs import from_fit
from .pilot_noise import PilotNoise
from .population import Population
from .power_results import PowerResults
from .resizing import count_levels, grouping_columns, resized
from .truth import Truth

_LOG_VERSION = 1
_DRAWS_PER_TASK = 50


@dataclass(frozen=True)
class _Plan:
    """One size of the study: all that a worker needs."""

    label: str
    truth: Truth
    problem: Problem  # the model that is fitted, on a stand-in response
    contrasts: Floats
    estimators: dict[str, Options]
    noise: PilotNoise | None
    seed: int

    def drawn(self, draw: int) -> Problem:
        rng = np.random.default_rng([self.seed, draw])
        if self.noise is None:
            return self.problem.with_response(self.truth.responses(rng))
        family = self.truth.with_zero_effects(rng)
        if isinstance(self.problem.observation, Censored):
            family = self.truth.as_censored(self.problem.observation)
        return self.problem.with_response(self.noise.drawn(self.truth.problem, self.truth.fixed_part, family, rng))


def power(
    source: RobustMixedLMResults | Population,
    term: str,
    *,
    effect: ArrayLike | Mapping[str, float] | None = None,
    n_groups: int | Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    estimators: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    noise: str = "gaussian",
    n_draws: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    n_jobs: int | None = -1,
    path: FilePath | None = None,
    progress: bool | None = None,
) -> PowerResults:
    """Find how often a planned study would detect an effect, for several sizes and estimators.

    Parameters
    ----------
    source : fit or Population
        A pilot's fit, whose layout and estimates are the plan's; or a population that you describe.
    term : str
        A coefficient, or a term whose coefficients are tested together.
    effect : float, list or dict, optional
        Its true value, on the scale of the coefficients. Give the smallest that matters. By default the source's own,
        which for a pilot is a poor guess.
    n_groups : list or dict, optional
        The numbers of groups to try; or {factor: list}, of which all combinations are tried. New groups copy the
        source's layouts, and keep the balance of its arms. By default the source's own number.
    estimators : list or dict, optional
        Names; or labels, each with arguments of `fit`. By default "adaptive" and "reml", or under a family "ml".
    noise : {"gaussian", "pilot"}
        Draw from the model's own laws, without strays; or resample the pilot's effects and residuals by whole groups,
        with their outliers.
    n_draws : int
        For each size.
    alpha : float
        The level of the two-sided test.
    seed : int
        For the draws.
    n_jobs : int
        Processes, through joblib and so also on a Dask cluster. The numbers do not depend on it.
    path : path, optional
        A file to which finished draws are appended. A later call computes only those that it lacks.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds.

    Returns
    -------
    PowerResults
        With `table`, `plot` and `sample_size`. A fit that fails counts as not detecting the effect.

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> found = simulation.power(simulation.growth(10, 4), "t", effect=2, estimators=["reml"], n_draws=20, n_jobs=1)
    >>> found.table["power"].tolist()
    [1.0]
    """
    number("alpha", alpha, high=1)
    if not isinstance(source, RobustMixedLMResults | Population):
        raise OptionError("power takes one of this package's fits, or a Population.")
    pilot = None
    if choice("noise", noise, ("gaussian", "pilot")) == "pilot":
        if isinstance(source, Population):
            raise OptionError("noise='pilot' needs a pilot's fit as the source, and not a Population.")
        pilot = PilotNoise.of(source._fit)
    population = source if isinstance(source, Population) else from_fit(source)
    if population.dropout:
        raise OptionError("power keeps one layout for all draws, so it takes no dropout. Use run_study.")
    population, contrasts = _with_effect(population, term, effect)
    if effect is None and not isinstance(source, Population):
        warn(
            "The effect is the pilot's own estimate. That is a poor guess, and too large if the pilot was chosen for "
            "looking promising. Give effect=, the smallest that would matter.",
            PilotEffectWarning,
        )
    factors, sizes = _sizes(population, n_groups)
    plans = {}
    for size in sizes:
        truth, problem = _at_size(population, dict(zip(factors, size, strict=True)), n_groups is not None)
        options = _options(estimators, problem)
        plans[size] = _Plan(str(size), truth, problem, contrasts, options, pilot, whole_number("seed", seed, 0))
    pvalues = _run(list(plans.values()), whole_number("n_draws", n_draws, 1, MAX_DRAWS), n_jobs, path, progress)
    found = PowerResults(dict(zip(sizes, pvalues, strict=True)), list(options), " x ".join(factors), term, alpha)
    if failed := int(found.table["failed"].sum()):
        warn(f"{failed:,} fits failed or did not converge, and count as not detecting the effect.", FailedDrawsWarning)
    return found


def _with_effect(population: Population, term: str, effect: Unchecked) -> tuple[Population, Floats]:
    """The population with the term's true value, and the rows that pick out its coefficients."""
    names = population._truth.problem.names
    spans = names.terms | {name: (place, place + 1) for place, name in enumerate(names.fixed)}
    span = slice(*spans[choice("term", term, spans)])
    beta = np.array(population.fe_params, dtype=float)
    if effect is not None:
        values = np.atleast_1d(np.asarray(in_order(effect, names.fixed[span], "effect"), dtype=float))
        if not np.isfinite(values).all() or (values.shape != beta[span].shape and values.tolist() != [0]):
            raise OptionError(f"effect needs a finite number for each of {', '.join(names.fixed[span])}.")
        beta[span] = values
    return replace(population, fe_params=tuple(beta)), np.eye(len(beta))[span]


def _sizes(population: Population, n_groups: Unchecked) -> tuple[list[str], list[tuple[int, ...]]]:
    problem = population._truth.problem
    if n_groups is None:
        return [problem.names.groups], [(len(problem.group_labels),)]
    if not isinstance(n_groups, Mapping):
        columns = grouping_columns(problem)
        if not columns or problem.is_one_field:
            raise OptionError("This model has no groups to add. Leave n_groups out.")
        n_groups = {problem.names.groups if problem.names.groups in columns else columns[0]: n_groups}
    counts = [
        sorted({whole_number("n_groups", count, 2) for count in np.ravel(given).tolist()})
        for given in n_groups.values()
    ]
    for factor in n_groups:
        choice("n_groups' factor", factor, grouping_columns(problem))
    if not counts or not all(counts):
        raise OptionError("n_groups is empty.")
    rows = float(len(problem.y))
    for factor, of_factor in zip(n_groups, counts, strict=True):
        rows *= of_factor[-1] / count_levels(population._first_layout, problem, factor)
    if rows > max(MAX_SIMULATED_ROWS, len(problem.y)):
        raise SizeLimitError(f"n_groups would give a study of {rows:,.0f} rows; the limit is {MAX_SIMULATED_ROWS:,}.")
    return list(n_groups), list(product(*counts))


def _at_size(population: Population, counts: dict[str, int], is_resized: bool) -> tuple[Truth, Problem]:
    """What is drawn from, and what is fitted. A size at which the model cannot be fitted is refused."""
    layout = population._first_layout
    truth = population._truth
    wanted = truth.problem.names.params
    try:
        for factor, count in counts.items() if is_resized else ():
            layout = resized(layout, truth.problem, factor, count)
            truth = replace(population, layout=layout)._truth
        problem = population._problem_to_fit(layout, truth)
        if (
            problem.names.params != wanted
            or problem.design.is_dropped.sum() > population._truth.problem.design.is_dropped.sum()
        ):
            raise OptionError("some coefficients cannot be estimated")
        if len(problem.group_labels) <= _n_between(problem) and problem.design.has_independent_groups:
            raise OptionError("the fixed part leaves no degrees of freedom between the groups")
    except RobustLMMError as error:
        raise OptionError(f"n_groups={counts} is too small to fit this model: {error}") from None
    return truth, problem


def _n_between(problem: Problem) -> int:
    """The directions of the fixed part that are constant within groups."""
    design = problem.design
    within = design.x - (np.add.reduceat(design.x, design.offsets[:-1]) / design.sizes[:, None])[design.group]
    return int((np.linalg.eigvalsh(within.T @ within) < 1e-10 * len(within)).sum())


def _options(estimators: Unchecked, problem: Problem) -> dict[str, Options]:
    names = ["adaptive", classical_estimator(problem.design)] if estimators is None else estimators
    names = [names] if isinstance(names, str) else names
    given = names if isinstance(names, Mapping) else {name: {"estimator": name} for name in names}
    if not given:
        raise OptionError("estimators is empty.")
    options = {str(name): check_options(**arguments) for name, arguments in given.items()}
    for chosen in options.values():
        require_applicable(problem.design, chosen)
    return options


def _run(
    plans: list[_Plan], n_draws: int, n_jobs: int | None, path: FilePath | None, progress: bool | None
) -> list[Floats]:
    """For each plan, (n_draws, estimators) p-values; NaN where a fit failed."""
    log = None if path is None else Log(path, "power study", _fingerprint(plans[0]), _LOG_VERSION, ("judges",))
    done = log.read(lambda piece: _key(piece, len(plans[0].estimators))) if log else {}
    if log and log.lacks:
        # It was begun before there was a choice, and goes on as it began.
        estimators = {name: replace(options, judge="model") for name, options in plans[0].estimators.items()}
        plans = [replace(plan, estimators=estimators) for plan in plans]
    marks = {plan.label: _mark(plan) for plan in plans}
    tasks = []
    for plan in plans:
        if log and any(piece["size"] == plan.label and piece["mark"] != marks[plan.label] for piece in done.values()):
            log.refuse("the model, its parameters or its noise")
        todo = [draw for draw in range(n_draws) if (plan.label, draw) not in done]
        tasks += [(plan, todo[first : first + _DRAWS_PER_TASK]) for first in range(0, len(todo), _DRAWS_PER_TASK)]
    with progress_bar(progress, "power", sum(len(draws) for _, draws in tasks)) as tick:
        for pieces in in_parallel(_pvalues, tasks, n_jobs):
            pieces = [piece | {"mark": marks[piece["size"]]} for piece in pieces]
            if log:
                log.append(pieces)
            done |= {(piece["size"], piece["draw"]): piece for piece in pieces}
            tick(steps=len(pieces))
    return [np.array([done[plan.label, draw]["pvalues"] for draw in range(n_draws)], dtype=float) for plan in plans]


def _key(piece: dict[str, Any], n_estimators: int) -> tuple[str, int]:
    """Of a line of the log. One that is not whole raises an error, which the log reports."""
    if np.array(piece["pvalues"], dtype=float).shape != (n_estimators,) or not isinstance(piece["mark"], str):
        raise ValueError("A line is not whole.")
    return piece["size"], piece["draw"]


def _fingerprint(plan: _Plan) -> dict[str, Any]:
    """What all sizes share. The sizes themselves may change from call to call."""
    problem = plan.problem
    model = [*problem.names.params, problem.observation.name, getattr(problem.observation, "link", "")]
    tested = plan.contrasts.argmax(axis=1).tolist()
    beta = [f"{value:.8g}" for value in plan.truth.beta]
    found = {"model": model, "term": tested, "effect": beta, "estimators": repr(plan.estimators), "seed": plan.seed}
    judges = [options.judge for options in plan.estimators.values()]
    return found | {"noise": "gaussian" if plan.noise is None else "pilot", "judges": judges}


def _mark(plan: _Plan) -> str:
    """It changes with the layout and with anything that the draws depend on."""
    problems = [plan.drawn(draw) for draw in range(2)]
    sums = [
        np.cos(np.arange(array.size)) @ array.ravel() for problem in problems for array in (problem.y, problem.exog)
    ]
    return hashlib.blake2b(" ".join(f"{value:.7g}" for value in sums).encode(), digest_size=6).hexdigest()


def _pvalues(plan: _Plan, draws: list[int]) -> list[dict[str, Any]]:
    with silenced(), serial():
        problems = [plan.drawn(draw) for draw in draws]
        columns = []
        for options in plan.estimators.values():
            batch = batch_of(plan.problem, options, np.array([problem.y for problem in problems]))
            pvalues = np.empty(len(draws)) if batch is None else batch.tests(plan.contrasts)[:, 3]
            for place, problem in enumerate(problems):
                if batch is None or not batch.is_settled[place]:
                    pvalues[place] = _pvalue(problem, options, plan.contrasts)
            columns.append(pvalues.tolist())
    return [{"size": plan.label, "draw": draw, "pvalues": row} for draw, *row in zip(draws, *columns, strict=True)]


def _pvalue(problem: Problem, options: Options, contrasts: Floats) -> float:
    try:
        fit = fit_problem(problem, options)
        if not fit.record.convergence.converged:
            return np.nan
        if fit.record.family is not None and fit.lacks_error(contrasts).any():
            return separated_pvalue(fit, contrasts)
        return test_fixed_contrasts(fit, contrasts).pvalue
    except RobustLMMError:
        return np.nan
