"""The bootstrap by group."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import covariance_matrix, frame, model_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py.estimators import ESTIMATORS
from robustlmm_py.exceptions import FailedDrawsWarning, FewGroupsWarning, OptionError
from robustlmm_py.gaussian.sampling import correlate


@pytest.fixture(scope="module")
def fit():
    data = frame(120)
    data.loc[::41, "y"] += 20
    return model_of(data).fit()


@pytest.mark.parametrize("kind", ["wild", "cluster", "parametric"])
def test_the_spread_is_near_the_sandwich_with_many_groups(fit, kind):
    boot = fit.bootstrap(150, kind)
    assert boot.params.shape == (150, 8) and boot.n_failed == 0 and list(boot.params) == list(fit.params.index)
    assert_allclose(boot.bse[:5], fit.bse_fe, rtol=0.25)
    assert (boot.conf_int()[0] < fit.params)[:5].all() and (boot.conf_int()[1] > fit.params)[:5].all()
    assert boot.conf_int(variances=True).isna().all().all() == (kind == "wild")
    assert np.isfinite(boot.summary().to_numpy()).all()


def test_bca_is_scipys_for_the_same_draws():
    data = frame(25, 4)
    data["y"] += np.random.default_rng(0).exponential(6, 25)[data["g"]]
    boot = model_of(data, formula="y ~ 1", re_formula="1").fit("ml").bootstrap(400, "cluster")
    # On balanced data the ML intercept is the mean of the groups' means.
    draws = type("Draws", (), {"bootstrap_distribution": boot.params["Intercept"].to_numpy()})
    theirs = stats.bootstrap(
        (data.groupby("g")["y"].mean().to_numpy(),),
        np.mean,
        n_resamples=0,
        bootstrap_result=draws,
        confidence_level=0.8,
    )
    assert_allclose(boot.conf_int(0.2, "bca").loc["Intercept"], theirs.confidence_interval, atol=0.03)
    assert not np.allclose(boot.conf_int(0.2).loc["Intercept"], theirs.confidence_interval, atol=0.03)


def test_parametric_draws_have_the_fitted_covariance():
    fit = model_of(frame(12, 4, missing=0.2), vc_formula={"k": "0 + C(k)"}).fit("reml")
    design, gamma = fit._fit.design, fit._fit.scaled.gamma
    root = design.to_user_order(np.column_stack([correlate(design, gamma, unit, None) for unit in np.eye(fit.nobs)]))
    for group in (0, 5):
        of_group = root[fit.model.groups == group]
        assert_allclose(fit.scale * of_group @ of_group.T, covariance_matrix(fit, group), atol=1e-9)


def test_the_same_numbers_for_any_n_jobs_and_others_for_another_seed(fit):
    one = fit.bootstrap(60, "cluster").params
    # Workers get fewer BLAS threads, and some BLAS builds then round the last digit differently.
    pd.testing.assert_frame_equal(one, fit.bootstrap(60, "cluster", n_jobs=2).params, rtol=1e-10, atol=0)
    assert not np.allclose(one[:5], fit.bootstrap(5, "cluster", seed=1).params)


def test_it_runs_unchanged_on_a_dask_cluster(fit):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            boot = fit.bootstrap(60, n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(boot.params, fit.bootstrap(60).params, check_exact=True)


def test_a_wild_bootstrap_of_few_groups_warns():
    fit = model_of(frame(12)).fit("reml")
    with pytest.warns(FewGroupsWarning, match="12 groups.*Leave kind out"):
        fit.bootstrap(4, "wild")


def test_the_default_kind_follows_the_errors():
    few, many = model_of(frame(12)), model_of(frame(25))
    fits = few.fit(), many.fit(), many.fit("reml"), few.fit(cov_type="sandwich")
    assert [fit.bootstrap(2).kind for fit in fits] == ["parametric", "cluster", "parametric", "cluster"]


def test_failed_draws_are_counted_and_reported():
    fit = model_of(frame().assign(rare=lambda d: d["g"] == 0), formula="y ~ t + rare").fit()
    with pytest.warns(FailedDrawsWarning, match="a factor level was left out"):
        boot = fit.bootstrap(40, "cluster")
    assert 5 < boot.n_failed == 40 - len(boot.params) and f"{boot.n_failed} failed" in repr(boot)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_can_be_bootstrapped(estimator, capsys):
    boot = model_of(frame()).fit(estimator).bootstrap(4, "cluster", progress=True)
    assert (boot.bse[:5] > 0).all() and "cluster bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"kind": "pairs"}, {"n_boot": 1}, {"n_jobs": 0}, {"seed": -1}], ids=str)
def test_bad_options(fit, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        fit.bootstrap(**options)
