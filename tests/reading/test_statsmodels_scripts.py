"""Calls written for statsmodels, run with only the import changed."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same_fit, caught, frame, model_of
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLMParams, VCSpec

import robustlmm_py
from robustlmm_py.exceptions import StatsmodelsArgumentWarning

DATA = frame(40, 6)


def growth_curves(sm, smf):
    return smf.mixedlm("y ~ t + f", DATA, groups=DATA["g"]).fit(method=["lbfgs"])


def random_slopes(sm, smf):
    return smf.mixedlm("y ~ t + x", DATA, groups=DATA["g"], re_formula="~t").fit(reml=False, maxiter=300)


def nested_components(sm, smf):
    return sm.MixedLM.from_formula(
        "y ~ t + x", re_formula="1", vc_formula={"k": "0 + C(k)"}, groups="g", data=DATA
    ).fit()


def components_alone(sm, smf):
    components = {"side": "0 + C(k)", "slope": "0 + t"}
    return sm.MixedLM.from_formula("y ~ t + x", DATA, vc_formula=components, groups="g", use_sparse=False).fit()


def data_frames(sm, smf):
    exog = DATA[["t", "x"]].assign(const=1.0)
    return sm.MixedLM(DATA["y"], exog, groups=DATA["g"], exog_re=exog[["const", "t"]]).fit()


def component_matrices(sm, smf):
    matrices = [np.asarray(patsy.dmatrix("0 + C(k)", part)) for _, part in DATA.groupby("g")]
    spec = VCSpec(["k"], [[["0", "1"]] * 40], [matrices])
    exog = np.column_stack([np.ones(len(DATA)), DATA["t"]])
    return sm.MixedLM(DATA["y"].to_numpy(), exog, DATA["g"].to_numpy(), exog_re=exog[:, :1], exog_vc=spec).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "script", [growth_curves, random_slopes, nested_components, components_alone, data_frames, component_matrices]
)
def test_the_script_runs_and_tells_the_same_story(script):
    theirs, ours = script(sm, smf), script(robustlmm_py, robustlmm_py)
    if isinstance(theirs.params, pd.Series):
        assert list(ours.params.index) == list(theirs.params.index)
    assert (np.abs(np.asarray(ours.fe_params) - np.asarray(theirs.fe_params)) < 2 * np.asarray(ours.bse_fe)).all()
    for name in ("params", "bse", "tvalues", "pvalues", "cov_re", "vcomp", "resid", "fittedvalues"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    assert ours.conf_int().shape == theirs.conf_int().shape and ours.cov_params().shape == theirs.cov_params().shape
    assert list(ours.random_effects) == list(theirs.random_effects) and ours.model.exog_names == theirs.model.exog_names
    assert_allclose(ours.t_test(np.eye(ours.k_fe)).effect, ours.fe_params)
    assert "Robust" in ours.summary().as_text() and (not ours.k_vc or ours.vcomp[0] == ours.vcomp.iloc[0])


@pytest.mark.parametrize(
    "options", [{"reml": True}, {"method": "nm"}, {"reml": False, "method": ["bfgs", "cg"]}], ids=str
)
def test_reml_and_method_give_one_warning_and_the_robust_fit(options):
    with caught() as warned:
        fit = model_of(DATA).fit(**options)
    assert [(each.category, each.filename) for each in warned] == [(StatsmodelsArgumentWarning, __file__)]
    assert ("estimator=" in str(warned[0].message)) == ("reml" in options)
    assert_same_fit(model_of(DATA).fit(), fit)


def test_statsmodels_parameter_object_as_a_start():
    start = MixedLMParams.from_components(np.ones(5), np.eye(2))
    assert_same_fit(model_of(DATA).fit(), model_of(DATA).fit(start_params=start), 1e-5)
