"""A seeded, parallel Monte Carlo study that can be stopped and resumed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._parallel import in_parallel
from .._progress import progress_bar
from .._threads import serial
from .._typing import FilePath
from ..design.limits import MAX_DRAWS
from ..estimators.options import whole_number
from ..exceptions import FailedDrawsWarning, OptionError, RobustLMMError, RobustLMMWarning, silenced, warn
from ..fitted import RobustMixedLMResults
from ..storage.log import Log
from .contamination import Contamination
from .measures import SCENARIO, default_measure
from .population import Population, Sample

Measure = Callable[[RobustMixedLMResults, Sample], Mapping[str, float]]
Row = dict[str, Any]
_DRAWS_PER_TASK = 5
# A log that states no version is of version 1, whose lines have the same form.
_LOG_VERSION = 2


def run_study(
    population: Population,
    estimators: Sequence[str] | Mapping[str, Mapping[str, Any]],
    contaminations: Sequence[Contamination | None] = (None,),
    n_draws: int = 100,
    *,
    seed: int = 0,
    n_jobs: int | None = 1,
    path: FilePath | None = None,
    measure: Measure = default_measure,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit several estimators to the same simulated data, many times.

    Parameters
    ----------
    population : Population
        The model and its true parameters.
    estimators : list or dict
        Names; or labels, each with arguments of `fit`.
    contaminations : list
        Each a `Contamination`, or None for clean data.
    n_draws : int
        For each contamination.
    seed : int
        For the draws.
    n_jobs : int
        Processes, through joblib. The numbers do not depend on it.
    path : path, optional
        A file to which finished draws are appended. A later call computes only those that it lacks.
    measure : callable
        From a fit and its `Sample` to a dict of numbers. The default gives `smd`, `kld`, the estimates, and
        whether their intervals cover.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds.

    Returns
    -------
    DataFrame
        One row for each contamination, draw and estimator. A fit that raises gets `converged=False` and its
        `error`.

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> draws = simulation.run_study(simulation.growth(10, 4), ["reml"], n_draws=3)
    >>> len(draws)
    3
    """
    names = [estimators] if isinstance(estimators, str) else estimators
    fits = dict(names) if isinstance(names, Mapping) else {name: {"estimator": name} for name in names}
    keys = [
        (_scenario(case), draw)
        for case in contaminations
        for draw in range(whole_number("n_draws", n_draws, 1, MAX_DRAWS))
    ]
    log = None
    if path is not None:
        log = Log(
            path,
            "study",
            _fingerprint(population, fits, whole_number("seed", seed, 0), measure),
            _LOG_VERSION,
            ("layout", "judge"),
        )
    done = log.read(_key_of_logged) if log else {}
    tasks = []
    for case in dict.fromkeys(contaminations):
        todo = [draw for draw in range(n_draws) if (_scenario(case), draw) not in done]
        for first in range(0, len(todo), _DRAWS_PER_TASK):
            tasks.append((population, fits, case, seed, todo[first : first + _DRAWS_PER_TASK], measure))
    is_judged_anew = log is not None and "judge" in log.lacks and not population._truth.problem.observation.is_linear
    if log and tasks and done and (log.version < _LOG_VERSION or is_judged_anew):
        warn(
            f"{str(path)!r} was begun by an earlier release, whose default fits and errors differ. Its draws are kept "
            "as they are and mixed with new ones; for a uniform study give another path.",
            RobustLMMWarning,
        )
    with progress_bar(progress, "study", sum(len(task[4]) for task in tasks)) as tick:
        for finished in in_parallel(_draws, tasks, n_jobs):
            if log:
                log.append(finished)
            done |= {_key(rows): rows for rows in finished}
            tick(steps=len(finished))
    table = pd.DataFrame([row for key in dict.fromkeys(keys) for row in done[key]]).astype({"leverage": float})
    if failed := int((~table["converged"]).sum()):
        warn(
            f"{failed} of {len(table)} fits failed or did not converge; see `converged` and `error`.",
            FailedDrawsWarning,
        )
    return table


def _scenario(case: Contamination | None) -> tuple[Any, ...]:
    if case is None:
        return "clean", 0.0, 0.0, None
    kind = case.kind if case.factor is None else f"{case.kind} by {case.factor}"
    return kind, float(case.share), float(case.shift), None if case.leverage is None else float(case.leverage)


def _key(rows: list[Row]) -> tuple[Any, ...]:
    return tuple(rows[0][name] for name in SCENARIO), rows[0]["draw"]


def _key_of_logged(rows: list[Row]) -> tuple[Any, ...]:
    """Raises `ValueError` unless the rows are of one draw, with numbers for measures."""
    if any("estimator" not in row or _key([row]) != _key(rows) for row in rows):
        raise ValueError("not the rows of one draw")
    for row in rows:
        measures = [value for name, value in row.items() if name not in (*SCENARIO, "estimator", "error")]
        if not isinstance(row["converged"], bool) or not all(isinstance(value, Real) for value in measures):
            raise ValueError("not numbers")
    return _key(rows)


def _draws(
    population: Population,
    fits: Mapping[str, Any],
    case: Contamination | None,
    seed: int,
    draws: list[int],
    measure: Measure,
) -> list[list[Row]]:
    """For each of these draws, one row for each fit."""
    out = []
    with silenced(), serial():
        for draw in draws:
            sample = population.draw(case, [seed, draw])
            start = dict(zip(SCENARIO, _scenario(case), strict=True))
            rows = []
            for name, arguments in fits.items():
                rows.append(start | {"draw": draw, "estimator": name} | _outcome(sample, arguments, measure))
            out.append(rows)
    return out


def _outcome(sample: Sample, arguments: Mapping[str, Any], measure: Measure) -> Row:
    try:
        fit = sample.model.fit(**{"progress": False, **arguments})
    except OptionError:
        raise
    except RobustLMMError as error:
        return {"converged": False, "error": str(error)}
    return {
        "converged": fit.converged,
        "error": "",
        **{name: float(value) for name, value in measure(fit, sample).items()},
    }


def _fingerprint(population: Population, fits: Mapping[str, Any], seed: int, measure: Measure) -> Row:
    """What tells one study from another."""
    first = population.draw(None, [seed, 0])
    responses = first.data[population.response].to_numpy()
    model = {name: population.model.get(name) for name in ("formula", "re_formula", "vc_formula", "time")}
    for name in ("correlation", "scale_formula", "correlation_by", "coordinates", "nugget"):
        if population.model.get(name):
            model[name] = population.model[name]
    model |= population._kind.given
    if population.kappa:
        model["kappa"] = dict(population.kappa)
    problem = population._truth.problem
    arrays = (
        problem.exog,
        problem.groups,
        problem.structure.loadings(),
        population._truth.beta,
        population._truth.gamma,
    )
    layout = " ".join(f"{np.cos(np.arange(array.size)) @ array.ravel():.7g}" for array in arrays)
    first_draw = f"{len(responses)} {np.abs(responses).sum():.8g}"
    return {
        "model": repr(model),
        "estimators": repr(fits),
        "seed": seed,
        "first draw": first_draw,
        "layout": layout,
        "judge": "wide",
        "measure": getattr(measure, "__name__", ""),
    }
