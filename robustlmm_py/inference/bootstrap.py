"""Refits on resampled data. A robust fit of a Gaussian response starts from the original estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints
from .._parallel import in_parallel
from .._progress import progress_bar
from .._threads import serial
from ..design.core import Design
from ..design.groupings import groupings_of
from ..estimators import ESTIMATORS, estimate, guarded
from ..estimators.adaptive.batch.fitting import fit_in_chunks
from ..estimators.base import Options, Start
from ..exceptions import RobustLMMError
from ..gaussian.sampling import correlate, draw_effects
from ..observation import Family

_DRAWS_PER_TASK = 50
_JACKKNIFE_FOLDS = 100


@dataclass(frozen=True)
class Resampler:
    design: Design
    options: Options
    start: Start  # the estimate
    eta: float  # for the scaled columns
    precisions: Floats | None = None  # (N,) of the residuals, where levels have their own spreads
    family: Family | None = None  # at the estimates, in the design's order

    def refit(self, design: Design) -> Floats | str:
        """The user's beta and gamma, then eta; or why there is no fit."""
        if not design.is_replicated or np.linalg.matrix_rank(design.x) < design.x.shape[1]:
            return "a factor level was left out"
        try:
            with guarded():
                # A likelihood's own start is cheap, and does not carry over variances that an outlier spoilt.
                found = estimate(
                    design, self.options, None if ESTIMATORS[self.options.estimator].is_classical else self.start
                )
        except RobustLMMError as error:
            return type(error).__name__
        if not found.solution.convergence.converged:
            return "no convergence"
        return _in_user_units(design, found.beta, found.solution.gamma, found.eta)


def _wild(source: Resampler, rng: np.random.Generator) -> Design:
    design = source.design
    mean = design.x @ source.start.beta
    signs = rng.choice([-1.0, 1.0], design.n_groups)
    return design.with_response(mean + signs[design.group] * (design.y - mean))


def _cluster(source: Resampler, rng: np.random.Generator) -> Design:
    count = source.design.n_groups
    return source.design.take_groups(np.sort(rng.integers(count, size=count)))


def _parametric(source: Resampler, rng: np.random.Generator) -> Design:
    design = source.design
    if source.family is not None:
        effects = np.sqrt(source.eta) * draw_effects(design, source.start.gamma, rng)
        y, family = source.family.drawn(design.x @ source.start.beta + design.offset + effects, rng)
        return replace(design, y=y, observation=family)
    drawn = design if source.precisions is None else design.with_precisions(source.precisions)
    errors = correlate(drawn, source.start.gamma, rng.standard_normal(len(design.y)), rng)
    return design.with_response(design.x @ source.start.beta + np.sqrt(source.eta) * errors)


KINDS: dict[str, Callable[[Resampler, np.random.Generator], Design]] = {
    "wild": _wild,
    "cluster": _cluster,
    "parametric": _parametric,
}


def _refits(source: Resampler, kind: str, seed: int, numbers: range) -> list[Floats | str]:
    """The estimates of these draws or folds: from a batch where one settles them, and else one by one."""
    # A cache of its own: tasks may share a process with the model, or with each other.
    source = replace(source, design=source.design.detached())
    design = source.design
    with serial():
        known = _as_batch(source, kind, seed, numbers) if kind != "cluster" else {}
        found: list[Floats | str] = []
        for place, number in enumerate(numbers):
            if place in known:
                found.append(known[place])
            elif kind == "jackknife":
                found.append(source.refit(design.take_rows(np.flatnonzero(_folds(design) != number))))
            else:
                found.append(source.refit(_drawn(source, kind, seed, number)))
        return found


def _drawn(source: Resampler, kind: str, seed: int, number: int) -> Design:
    return KINDS[kind](source, np.random.default_rng([seed, number]))


def _as_batch(source: Resampler, kind: str, seed: int, numbers: range) -> dict[int, Floats]:
    """By place, the refits that a batch settles. It needs draws that keep the design, or only lack some rows."""
    design = source.design
    if kind == "jackknife":
        responses = (np.where(_folds(design) == number, np.nan, design.y) for number in numbers)
    else:
        responses = (_drawn(source, kind, seed, number).y for number in numbers)
    known = {}
    for found in fit_in_chunks(design, responses, source.options, source.start):
        for place, beta, gamma, eta in zip(found.places, found.beta, found.gamma, found.eta, strict=True):
            known[int(place)] = _in_user_units(design, beta, gamma, eta)
    return known


def _in_user_units(design: Design, beta: Floats, gamma: Floats, eta: float) -> Floats:
    gamma, eta = design.scaling.to_user(gamma, eta)
    return np.concatenate([design.beta_map @ beta, gamma, [eta]])


def _folds(design: Design) -> Ints:
    """(N,) each row's fold of the jackknife: by group, by the crossed factor of fewest levels, or else by row."""
    grouping = groupings_of(design)[0]
    return (grouping.codes if grouping.count > 1 else np.arange(len(design.y))) % _JACKKNIFE_FOLDS


def resample(
    source: Resampler, kind: str, count: int, seed: int, n_jobs: int | None, progress: bool | None
) -> tuple[Floats, list[str]]:
    """The estimates of the draws that gave a fit, and a reason for each that did not. Every draw has its own seed."""
    source = replace(source, design=replace(source.design, cache={}))
    tasks = [(source, kind, seed, range(i, min(i + _DRAWS_PER_TASK, count))) for i in range(0, count, _DRAWS_PER_TASK)]
    outcomes: list[Floats | str] = []
    with progress_bar(progress, kind if kind == "jackknife" else f"{kind} bootstrap", count) as tick:
        for part in in_parallel(_refits, tasks, n_jobs):
            outcomes += part
            tick(steps=len(part))
    draws = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    width = len(source.design.beta_map) + len(source.start.gamma) + 1
    return draws.reshape(-1, width), [outcome for outcome in outcomes if isinstance(outcome, str)]


def jackknife(source: Resampler, n_jobs: int | None, progress: bool | None) -> Floats:
    """Estimates without each group in turn, or without each hundredth of the groups."""
    return resample(source, "jackknife", int(_folds(source.design).max()) + 1, 0, n_jobs, progress)[0]
