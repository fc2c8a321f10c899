"""One fit as its user meets it: on threads, with a progress bar, its warnings, and the likely cause of a failure."""

from __future__ import annotations

from numbers import Integral

from .._progress import progress_bar
from .._threads import default_threads, threads
from ..estimators.base import Options, Start
from ..exceptions import DataError, ExactFitError, OptionError, warn
from ..reading.problem import Problem
from .fit import Fit, fit_problem
from .notes import notes_on
from .response_notes import constant_occasion, other_model


def run_fit(problem: Problem, options: Options, start: Start | None, n_jobs: int | None, progress: bool | None) -> Fit:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}.")
    with progress_bar(progress, "fitting") as tick, threads(n_jobs or default_threads(len(problem.y))):
        try:
            fit = fit_problem(problem, options, start, tick)
        except (ExactFitError, DataError) as error:
            cause = constant_occasion(problem) or other_model(problem)
            if cause is None:
                raise
            raise type(error)(f"{cause} {error}") from None
    for note in notes_on(fit):
        if note.category:
            warn(note.text, note.category)
    return fit
