"""Empty cells, collinear columns and nested fixed factors are fitted, with NaN for what cannot be estimated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import fit, means, trial
from helpers import TRIALS, trial_model
from numpy.testing import assert_allclose

from robustlmm_py.estimators import ESTIMATORS
from robustlmm_py.exceptions import CollinearityWarning

d = trial()
GAP = d[~((d["arm"] == "C") & (d["t"] == 4))]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_collinear_column_is_named_and_changes_nothing_else(estimator):
    with pytest.warns(CollinearityWarning, match="'z' .collinear with 't', 'w'"):
        result = fit("y ~ arm + t + w + z + (1|g)", d.assign(z=d["w"] - 2 * d["t"]), estimator)
    plain = fit("y ~ arm + t + w + (1|g)", d, estimator)
    assert result.to_frame().loc["z"].isna().all()
    assert_allclose(result.to_frame().drop("z"), plain.to_frame(), rtol=1e-4)
    new = pd.DataFrame({"arm": "A", "t": 1, "w": 3, "z": [1, 2]})
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(new), [plain.predict(new)[0], np.nan], rtol=1e-5)


def test_an_empty_cell_gives_the_tests_of_lmertest_and_nan_in_its_means():
    result = fit("y ~ arm*C(t) + (1|g)", GAP)
    assert_allclose(result.anova()["F"], [0.871, 6.180, 1.256], atol=5e-4)
    assert list(np.isnan(means(result, "arm"))) == [False, False, True]
    assert list(result.marginal_means("arm").pairwise()["pvalue"].isna()) == [False, True, True]
    assert result.get_prediction(pd.DataFrame({"arm": ["C"], "t": [4]})).summary_frame().isna().all(axis=None)


def test_oats_with_a_gap_are_as_in_r():
    case = TRIALS["oats_gap_cells"]
    result = trial_model("oats_gap_cells").fit("reml", cov_type="kenward-roger")
    assert result.llf == pytest.approx(case["reml_loglik"], abs=0.002)
    assert_allclose(result.fe_params, pd.Series(case["estimate"], dtype=float)[result.fe_params.index], rtol=1e-4)
    expected = pd.DataFrame(case["anova_kr"]).set_index("term")
    assert_allclose(result.anova().loc[expected.index, ["F", "df_num", "df_denom"]], expected.iloc[:, :3], rtol=0.005)


def test_nested_fixed_factors_have_the_means_of_their_cells():
    data = d.assign(drug=d["arm"] + d["f"])
    nested = fit("y ~ arm/drug + (1|g)", data, "adaptive").marginal_means(["arm", "drug"]).table["estimate"]
    assert_allclose(nested.dropna(), means(fit("y ~ drug + (1|g)", data, "adaptive"), "drug"), rtol=1e-5)


def test_anova_does_not_depend_on_spelling_or_on_the_intercept():
    assert fit("y ~ C(arm, Treatment('B')) + t + arm:t + (1|g)", d).anova(2)["F"].iloc[0] == pytest.approx(
        0.841, abs=5e-4
    )
    assert_allclose(*(fit(f"y ~ {first} + f + (1|g)", d).anova() for first in ("0 + arm", "arm")), rtol=1e-6)
