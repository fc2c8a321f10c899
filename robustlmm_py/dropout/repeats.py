"""The imputations under many sets of parameters: those of resampled data, or of the data without each group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Floats, Ints
from .._parallel import in_parallel
from .._progress import progress_bar
from .._threads import serial
from ..exceptions import DataError, FailedDrawsWarning, warn
from ..inference.bootstrap import KINDS, Resampler
from ..results.bootstrap import resampler_of
from ..results.fit import Fit
from .imputer import Imputer

_REFITS_PER_TASK = 10
# A resample that gives no fit is drawn again, so many times at most.
_MOST_TRIES = 20
# The jackknife multiplies a refit's own error by the root of the number of groups.
_JACKKNIFE_TOL = 1e-5
# So few refits of REML are done before other processes have started.
_QUICK_ROWS = 50_000


def drawn(fit: Fit, imputer: Imputer, count: int, seed: int, n_jobs: int | None, progress: bool | None) -> Floats:
    """(count, missing) Each draw has the parameters of one bootstrap sample, and a seed of its own."""
    outcomes = _in_tasks(fit, (resampler_of(fit), imputer, seed, None), count, n_jobs, progress)
    failures = sum(tries for _, tries in outcomes)
    if failures:
        warn(f"{failures:,} resamples gave no fit, and were drawn again.", FailedDrawsWarning)
    return np.array([values for values, _ in outcomes])


def left_out(fit: Fit, imputer: Imputer, n_jobs: int | None, progress: bool | None) -> Floats:
    """(groups, missing) conditional means under the parameters that the data give without each group in turn."""
    shared = (resampler_of(fit, _JACKKNIFE_TOL), imputer, 0, fit.problem.groups[fit.design.order])
    outcomes = _in_tasks(fit, shared, len(fit.problem.group_labels), n_jobs, progress)
    return np.array([values for values, _ in outcomes])


def _in_tasks(
    fit: Fit, shared: tuple[Resampler, Imputer, int, Ints | None], count: int, n_jobs: int | None, progress: bool | None
) -> list[tuple[Floats, int]]:
    source = replace(shared[0], design=replace(shared[0].design, cache={}))
    numbers = range(count)
    tasks = [(source, *shared[1:], numbers[first : first + _REFITS_PER_TASK]) for first in numbers[::_REFITS_PER_TASK]]
    is_quick = n_jobs == -1 and fit.method.is_classical and count * len(fit.problem.y) < _QUICK_ROWS
    outcomes = []
    with progress_bar(progress, "imputing", count) as tick:
        for part in in_parallel(_imputed, tasks, 1 if is_quick else n_jobs):
            outcomes += part
            tick(steps=len(part))
    return outcomes


def _imputed(
    source: Resampler, imputer: Imputer, seed: int, groups: Ints | None, numbers: range
) -> list[tuple[Floats, int]]:
    source = replace(source, design=source.design.detached())
    with serial():
        if groups is None:
            return [_one_draw(source, imputer, np.random.default_rng([seed, number])) for number in numbers]
        return [(_without(source, imputer, np.flatnonzero(groups != number)), 0) for number in numbers]


def _one_draw(source: Resampler, imputer: Imputer, rng: np.random.Generator) -> tuple[Floats, int]:
    resample = KINDS["cluster" if source.design.has_independent_groups else "parametric"]
    for tries in range(_MOST_TRIES):
        params = source.refit(resample(source, rng))
        if not isinstance(params, str):
            return imputer.imputed(params, rng), tries
    raise DataError(f"{_MOST_TRIES} resamples in a row gave no fit ({params}). Simplify the model.")


def _without(source: Resampler, imputer: Imputer, rows: Ints) -> Floats:
    params = source.refit(source.design.take_rows(rows))
    if isinstance(params, str):
        raise DataError(f"Without one group there is no fit ({params}), and so no jackknife. Use method='draws'.")
    return imputer.imputed(params, None)
