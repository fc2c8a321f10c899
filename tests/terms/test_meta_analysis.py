"""Known variances, against metafor and closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import STRUCTURES, structure_model
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import DataError, LeverageWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
BCG = datasets.load("bcg")


def pooled(data=BCG, formula="yi ~ 1 + (1 | trial)", **arguments):
    return ctau.mixedlm(formula, data, **{"variances": "vi"} | arguments)


@pytest.mark.parametrize("name", ["bcg_pooled", "bcg_latitude", "calendars_nested"])
def test_metafor(name):
    case = STRUCTURES[name]
    model = structure_model(name)
    assert_allclose(model.fit("reml", cov_type="model").bse_fe, case["se"], rtol=1e-3)
    fit = model.fit("reml")
    assert_allclose(fit.fe_params, list(case["beta"].values()), rtol=1e-3)
    found = fit.heterogeneity()
    if "tau2" not in case:
        assert found["tau2"] == pytest.approx(sum(case["variances"].values()), rel=1e-3)
        return
    assert fit.cov_type == "knapp-hartung" and (fit.df_fe == 13 - fit.k_fe).all()
    assert_allclose(fit.bse_fe, case["se_knapp_hartung"], rtol=1e-3)
    assert_allclose(found[:5], [case["tau2"], *case["tau2_interval"], case["I2"], case["Q"]], rtol=1e-3)


def test_the_interval_of_a_new_study_needs_no_variance():
    fit = pooled().fit("reml")
    reach = stats.t.ppf(0.975, 12) * np.sqrt(fit.bse_fe.iloc[0] ** 2 + fit.heterogeneity()["tau2"])
    assert_allclose(fit.get_prediction({}).conf_int(obs=True)[0], fit.fe_params.iloc[0] + np.array([-reach, reach]))


def test_equal_studies_give_the_weighted_mean_and_never_a_smaller_error():
    data = BCG.assign(yi=0.3 + 0.1 * np.sqrt(BCG["vi"]) * np.sin(BCG["trial"]))
    weights = 1 / data["vi"]
    for formula in ("yi ~ 1", "yi ~ 1 + (1 | trial)"):
        fit = pooled(data, formula).fit("reml")
        assert_allclose(
            [fit.params.iloc[0], fit.bse.iloc[0]], [weights @ data["yi"] / weights.sum(), weights.sum() ** -0.5], 1e-5
        )
        assert fit.heterogeneity()["tau2"] == 0
    assert pooled(data, "yi ~ 1").fit("ml").llf == pytest.approx(
        stats.norm.logpdf(data["yi"], fit.params.iloc[0], weights**-0.5).sum()
    )


@pytest.mark.parametrize("unit", [1e-7, 1e6])
@pytest.mark.parametrize("estimator", ["reml", "adaptive"])
def test_any_unit(unit, estimator):
    one, other = (pooled(BCG.assign(yi=BCG["yi"] * u, vi=BCG["vi"] * u**2)).fit(estimator) for u in (1, unit))
    assert_allclose(other.get_prediction({}).summary_frame() / unit, one.get_prediction({}).summary_frame(), rtol=1e-3)


def test_a_stray_study_is_named_with_both_answers():
    data = BCG.assign(yi=BCG["yi"].mask(BCG["trial"] == 6, -7.9))
    fit = pooled(data).fit()
    without = pooled(data[data["trial"] != 6]).fit("reml")
    assert fit.fe_params.iloc[0] == pytest.approx(without.fe_params.iloc[0], abs=0.02)
    assert fit.bse_fe.iloc[0] == pytest.approx(without.bse_fe.iloc[0], rel=0.1) and fit.df_fe.iloc[0] == 11
    assert "Set aside: 'trial 6'. Find out why they differ. REML gives -1.3" in " ".join(fit.summary().extra_txt)
    assert fit.heterogeneity()["Q"] == pytest.approx(without.heterogeneity()["Q"])
    ax = fit.plot_forest().axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()][-3:] == ["trial 13", "Pooled", "A new study"]
    assert [text.get_text() for text in fit.plot_funnel().axes[0].texts] == ["trial 6"]


def test_refusals():
    with pytest.raises(DataError, match="'vi' must be positive, but is 0.0 in the row labelled 4"):
        pooled(BCG.assign(vi=BCG["vi"] * (BCG.index != 4)))
    for arguments in ({"weights": "ablat"}, {"scale_formula": "~ablat"}, {"family": "gamma"}, {"boxcox": 0}):
        with pytest.raises(OptionError, match="variances"):
            pooled(**arguments)
    with pytest.raises(OptionError, match="'adaptive' or 'reml'"):
        pooled().fit("composite-tau")


@pytest.mark.parametrize("estimator", ["reml", "adaptive"])
def test_studies_that_all_report_no_effect(estimator):
    fit = pooled(BCG.assign(yi=0.0)).fit(estimator)
    assert fit.converged
    assert fit.heterogeneity()["tau2"] == 0
    assert fit.bse.iloc[0] == pytest.approx((1 / BCG["vi"]).sum() ** -0.5, rel=0.05)


def test_four_unequal_studies_converge():
    data = pd.DataFrame({"yi": [-0.0042, 0.4114, 0.1289, 0.3011], "vi": [0.1179, 0.0027, 0.0313, 0.0214]})
    assert pooled(data.assign(trial=range(4))).fit().converged


def test_few_nested_studies_with_a_far_moderator_converge_near_reml_without_it():
    rng = np.random.default_rng(34)
    data = pd.DataFrame({"study": np.arange(12) // 2, "e": np.arange(12), "x": rng.normal(size=12)})
    data["vi"] = rng.uniform(0.005, 0.12, 12)
    data.loc[0, "x"] = 6
    true = 0.3 + 0.1 * data["x"] + 0.3 * rng.normal(size=8)[data["study"]]
    data["yi"] = true + rng.normal(size=12) * np.sqrt(data["vi"] + 0.01)
    with pytest.warns(LeverageWarning):
        fit = pooled(data, "yi ~ x + (1 | study/e)").fit()
    plain = pooled(data[1:], "yi ~ x + (1 | study/e)").fit("reml")
    assert fit.converged
    assert (np.abs(fit.fe_params - plain.fe_params) < plain.bse_fe).all()
