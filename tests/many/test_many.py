"""Many responses on one design: the numbers of single fits, on any back end, and after a stop."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import frame
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from robustlmm_py import ctau
from robustlmm_py.exceptions import FailedDrawsWarning, FormulaError, StorageError
from robustlmm_py.many import fitting, outcomes

DATA = frame(12, 4).set_axis(range(100, 148))
FORMULA = "~ f*t + (1 | g)"


def responses(count=6):
    """The second lacks some cells, the third a whole group, and the fourth a level of f."""
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(48, count)), DATA.index).add(DATA["y"], axis=0)
    values.iloc[[3, 20], 1] = np.nan
    values.iloc[:4, 2] = np.nan
    values.loc[DATA["f"] == "c", 3] = np.nan
    values.iloc[9, 4] = 80
    return values.add_prefix("p")


@pytest.mark.parametrize(
    ("formula", "arguments", "estimator"),
    [
        (FORMULA, {}, "reml"),
        (FORMULA, {}, "adaptive"),
        ("~ f + center(x) + offset(t)", {"groups": "g", "scale_formula": "~k"}, "reweighted"),
        ("~ f + t", {"groups": "g", "time": "t", "correlation": "ar1"}, "composite-tau"),
    ],
)
def test_the_results_are_those_of_single_fits(formula, arguments, estimator):
    values = responses()
    many = ctau.fit_many(formula, DATA, values[::-1], estimator=estimator, **arguments)
    assert not many.failures
    for name in values:
        fit = ctau.mixedlm(f"y {formula}", DATA.assign(y=values[name]), **arguments).fit(estimator)
        columns = ["estimate", "std_err", "df", "pvalue"]
        assert_allclose(
            many.table.loc[name][columns].dropna(), fit.to_frame().iloc[: fit.k_fe][columns], rtol=1e-5, atol=1e-9
        )
        assert_allclose(many.anova().loc[name].iloc[:, :4], fit.anova(), rtol=1e-5, atol=1e-9)
        assert many.responses.loc[name, "nobs"] == fit.nobs
    assert many.fit(name).params.equals(fit.params)


def test_qvalues_are_benjamini_and_hochbergs_within_each_term_and_are_plotted():
    many = ctau.fit_many(FORMULA, DATA, responses(12), estimator="reml")
    for _, table in many.table.dropna().groupby(level="term"):
        assert_allclose(table["qvalue"], multipletests(table["pvalue"], method="fdr_bh")[1])
    figure = many.plot("t")
    assert sum(len(points.get_offsets()) for points in figure.axes[0].collections) == 12
    plt.close(figure)


def test_a_bad_response_is_recorded_and_the_rest_go_on():
    values = responses().assign(constant=1.0, empty=np.nan, text="high", infinite=[np.inf, *range(47)], exact=DATA["t"])
    with pytest.warns(FailedDrawsWarning, match="5 of 11"):
        many = ctau.fit_many(FORMULA, DATA.join(values), list(values))
    assert list(many.failures) == list(values)[6:] and "constant" in many.failures["constant"]
    assert list(many.responses.index) == list(values)[:6] and many.responses.loc["p4", "stray_share"] > 0
    with pytest.raises(FormulaError, match="nothing to the left"):
        ctau.fit_many("y " + FORMULA, DATA, values)


def test_the_numbers_are_the_same_in_processes_and_on_a_dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    import joblib

    monkeypatch.setattr(fitting, "_RESPONSES_PER_TASK", 2)
    alone = ctau.fit_many(FORMULA, DATA, responses(), n_jobs=1).table
    assert ctau.fit_many(FORMULA, DATA, responses(), n_jobs=2).table.equals(alone)
    with (
        distributed.Client(processes=False, n_workers=2, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        assert ctau.fit_many(FORMULA, DATA, responses()).table.equals(alone)


def test_a_run_resumes_from_a_log_that_was_cut_short(tmp_path, monkeypatch):
    path = tmp_path / "log"
    whole = ctau.fit_many(FORMULA, DATA, responses(), estimator="reml", path=path)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:4]) + lines[4][:50])
    calls = []
    monkeypatch.setattr(fitting, "fit_columns", lambda *task: calls.extend(task[2]) or outcomes.fit_columns(*task))
    again = ctau.fit_many(FORMULA, DATA, responses(), estimator="reml", path=path)
    assert len(calls) == 3
    # A batch's rounding depends on how many responses it holds.
    for table in ("table", "responses"):
        pd.testing.assert_frame_equal(getattr(again, table), getattr(whole, table), rtol=1e-9)
    with pytest.raises(StorageError, match="differs in: predictors"):
        ctau.fit_many(FORMULA, DATA.assign(t=DATA["t"] ** 2), responses(), estimator="reml", path=path)
    path.write_bytes(path.read_bytes().replace(b'"estimate": [', b'"estimate": [1', 1).replace(b"[1-", b"[1"))
    with pytest.raises(StorageError, match="damaged"):
        ctau.fit_many(FORMULA, DATA, responses(), estimator="reml", path=path)
