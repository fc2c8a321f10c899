"""Run chunks of one fit on threads. Chunks never depend on the number of threads, so neither do the results."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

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

    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread while any fit runs. The setting is the whole process's, hence the count."""

    def __init__(self) -> None:
        self._lock, self._fits = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._fits:
                self._limit = _blas().limit(limits=1, user_api="blas")
            self._fits += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._limit.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()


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
    pool = ThreadPoolExecutor(count) if count > 1 else None
    token = _POOL.set(pool)
    try:
        with ONE_BLAS_THREAD:
            yield
    finally:
        _POOL.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


@contextmanager
def serial() -> Iterator[None]:
    """For the tasks of a bootstrap or a study, which already share out the cores."""
    token = _SERIAL.set(True)
    try:
        with threads(1):
            yield
    finally:
        _SERIAL.reset(token)
