"""Threads change no number, and a fit leaves the process as it found it."""

import sys
import threading

import pytest
from helpers import frame, layered, model_of, model_of_kind
from threadpoolctl import threadpool_info, threadpool_limits

from robustlmm_py import _threads


@pytest.mark.parametrize("estimator", ["composite-tau", "reweighted", "reml"])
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
