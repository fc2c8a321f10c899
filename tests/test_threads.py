"""Threads change no number, and a fit leaves the process as it found it."""

import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import frame, layered, model_of, model_of_kind
from threadpoolctl import threadpool_info, threadpool_limits

from robustlmm_py import _threads


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted", "reml"])
def test_the_same_numbers_for_any_count_of_threads(estimator):
    for model in (model_of(frame(9000, 8, missing=0.1)), model_of_kind("crossed", layered(n_groups=300))):
        one, three = (model.fit(estimator, n_jobs=count, progress=False) for count in (1, 3))
        assert one.to_frame().equals(three.to_frame()) and one.weights.equals(three.weights)


def test_a_bootstrap_or_a_study_starts_no_threads_of_its_own():
    def workers():
        with _threads.threads(None):
            return set(_threads.each(lambda _: threading.get_ident(), range(8)))

    with _threads.serial():
        assert workers() == {threading.get_ident()}


def test_blas_is_held_to_one_thread_during_a_fit_only():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with _threads.threads(1):
            assert counts() <= {1}
        model_of(frame()).fit()
        assert counts() == before


def test_the_progress_bar_names_its_stage_and_needs_no_terminal(capsys, monkeypatch):
    model = model_of(frame())
    shown = model.fit("reweighted", progress=True)
    written = capsys.readouterr().err
    assert all(f"({stage})" in written for stage in ("start", "descent", "reweighting", "standard errors"))
    monkeypatch.setattr(sys, "stderr", None)
    assert model.fit("reweighted", progress=True).params.equals(shown.params)


def blas_counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_fits_restore_blas_and_leave_it_to_other_threads():
    # A process of its own, because threadpoolctl reserves BLAS for a thread that is inside a `with` block.
    script = """
import threading
from threadpoolctl import threadpool_limits
from robustlmm_py import _threads
from test_threads import blas_counts

setter = threading.Thread(target=threadpool_limits, args=(2, "blas"))
setter.start()
setter.join()
before = blas_counts()
entered, may_leave = threading.Event(), threading.Event()

def second_fit():
    with _threads.threads(1):
        entered.set()
        may_leave.wait()

with _threads.threads(1):
    other = threading.Thread(target=second_fit)
    other.start()
    entered.wait()
during = blas_counts()
may_leave.set()
other.join()
assert during == {1} and blas_counts() == before, (before, during, blas_counts())

seen = []
def limit():
    with threadpool_limits(1, "blas"):
        seen.append(blas_counts())
other = threading.Thread(target=limit)
other.start()
other.join()
assert seen == [{1}] and blas_counts() == before
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)


def test_a_blas_with_a_setting_for_each_thread_is_limited_in_the_workers_too(monkeypatch):
    class PerThread(threading.local):
        filepath = "per thread"
        num_threads = 4

        def get_num_threads(self):
            return self.num_threads

        def set_num_threads(self, count):
            self.num_threads = count

    library = PerThread()
    controller = SimpleNamespace(lib_controllers=[library], select=_threads._blas().select)
    monkeypatch.setattr(_threads, "_blas", lambda: controller)
    with _threads.threads(2):
        assert library.num_threads == 1
        assert set(_threads.each(lambda _: library.num_threads, range(8))) == {1}
    assert library.num_threads == 4
