"""Run tasks through joblib, on whichever back end is active, and hand results back as they come."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from .exceptions import OptionError

T = TypeVar("T")


def in_parallel(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None) -> Iterator[T]:
    """Results in the order of the tasks, which are made only as they are needed."""
    from joblib import Parallel, delayed, effective_n_jobs

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    with Parallel(n_jobs=n_jobs) as parallel:
        # In waves, because not every back end can stream its results.
        workers = effective_n_jobs(n_jobs)
        wave = 1 if workers == 1 else 4 * workers
        pending = iter(tasks)
        while batch := list(islice(pending, wave)):
            yield from parallel(delayed(function)(*task) for task in batch)
