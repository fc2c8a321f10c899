"""Run chunks of one fit on threads. Chunks never depend on the number of threads, so neither do the results."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ._arrays import Floats, slices

T = TypeVar("T")
R = TypeVar("R")

_CHUNK_ROWS = 1 << 15
# With more, little time is lost by working on the first alone, to learn the shapes.
_FEW_ITEMS = 8
# Below so many rows, threads cost more than they gain.
_THREADED_ROWS = 5000
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_SERIAL: ContextVar[bool] = ContextVar("serial", default=False)


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """[function(item) for item in items], on the fit's threads if it has any."""
    pool = _POOL.get()
    if pool is None or len(items := list(items)) < 2:
        return [function(item) for item in items]

    def quietly(item: T) -> R:
        # NumPy's error state belongs to a thread.
        with np.errstate(all="ignore"):
            return function(item)

    return list(pool.map(quietly, items))


def stacked(function: Callable[[T], tuple[Floats, ...]], items: Sequence[T], rows: Sequence[slice]) -> list[Floats]:
    """Each of the function's arrays, for all items end to end. Many are written in place, to spare memory."""
    if len(items) == 1:
        return list(function(items[0]))
    if len(items) <= _FEW_ITEMS:
        return [np.concatenate(parts) for parts in zip(*each(function, items), strict=True)]
    first = function(items[0])
    wholes = [np.empty((rows[-1].stop, *part.shape[1:]), part.dtype) for part in first]

    def write(number: int) -> None:
        for whole, part in zip(wholes, function(items[number]) if number else first, strict=True):
            whole[rows[number]] = part

    each(write, range(len(items)))
    return wholes


def chunks(length: int) -> list[slice]:
    """Ranges of rows so short that temporary arrays for one of them stay in the processor's cache."""
    return slices(length, _CHUNK_ROWS)


def available_cores() -> int:
    """The cores that this process may use, or fewer if a parallel parent (joblib, say) set OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(share)) if share.isdigit() and int(share) > 0 else cores


@cache
def _blas() -> Any:
    # SciPy brings a BLAS of its own, which must be loaded before it can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Holds BLAS to one thread while any fit runs.

    Some libraries have one setting for the whole process, which the last fit to end restores. Others, such as those
    on OpenMP, have one for each thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = 0
        self._is_per_thread: dict[str, bool] = {}
        self._shared: list[tuple[Any, int]] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._fits += 1
            of_this_thread = self._lower()
        try:
            yield
        finally:
            with self._lock:
                self._fits -= 1
                _set_counts(of_this_thread)
                if not self._fits:
                    _set_counts(self._shared)
                    self._shared = []

    def _lower(self) -> list[tuple[Any, int]]:
        """Set every library to one thread. Returns the earlier counts of those that this thread must restore."""
        earlier = [(library, count) for library in _blas().lib_controllers if (count := library.num_threads or 1) > 1]
        _set_counts([(library, 1) for library, _ in earlier])
        of_this_thread = []
        for library, count in earlier:
            if library.num_threads != 1:
                # Another thread's own limit is in force, and is that thread's to undo.
                continue
            if library.filepath not in self._is_per_thread:
                with ThreadPoolExecutor(1) as other:
                    self._is_per_thread[library.filepath] = other.submit(library.get_num_threads).result() != 1
            if self._is_per_thread[library.filepath]:
                of_this_thread.append((library, count))
            else:
                self._shared.append((library, count))
        return of_this_thread

    def lower_in_worker(self) -> None:
        """A worker ends with its fit, so it has nothing to restore."""
        with self._lock:
            self._lower()


def _set_counts(counts: list[tuple[Any, int]]) -> None:
    # From version 3.8, threadpoolctl reserves OpenBLAS for the thread that set it, until a `with` block ends there.
    if counts:
        with _blas().select(filepath=[]).limit():
            for library, count in counts:
                library.set_num_threads(count)


_BLAS_LIMIT = _BlasLimit()


@cache
def _keep_scratch_memory() -> None:
    """Free one large block that was never touched, so that glibc keeps a chunk's temporaries for the next chunk.

    It returns free memory to the system beyond twice the largest block freed so far, counting blocks of up to 32 MB.
    Fetching those pages again for every chunk took a third of the time in long groups.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Give `each` this many threads; None means all cores, except inside `serial`. Negative counts are joblib's."""
    if count is None:
        count = 1 if _SERIAL.get() else available_cores()
    elif count < 0:
        count = available_cores() + 1 + count
    _keep_scratch_memory()
    pool = ThreadPoolExecutor(count, initializer=_BLAS_LIMIT.lower_in_worker) if count > 1 else None
    token = _POOL.set(pool)
    try:
        with _BLAS_LIMIT.held():
            yield
    finally:
        _POOL.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def default_threads(n_rows: int) -> int | None:
    """For `threads`."""
    return 1 if n_rows < _THREADED_ROWS else None


@contextmanager
def serial() -> Iterator[None]:
    """For the tasks of a bootstrap or a study, which already share out the cores."""
    token = _SERIAL.set(True)
    try:
        with threads(1):
            yield
    finally:
        _SERIAL.reset(token)
