"""Inputs that give a valid fit and at most one warning, which points at the caller and ignores units."""

import re

import helpers
import numpy as np
import pytest
from helpers import caught, frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import exceptions

CLEAN = frame(60, 6)
NOISE = np.random.default_rng(0).normal(size=(60, 6))
WITHIN = (NOISE - NOISE.mean(axis=1, keepdims=True)).ravel()
INTERCEPT = {"re_formula": "1"}
CASES = {
    "zero variance": (CLEAN.assign(y=CLEAN["x"] + WITHIN), INTERCEPT, "Boundary", "'g Var' is estimated as zero"),
    "correlation 1": (
        CLEAN.assign(y=(CLEAN["g"] % 7 - 3) * (1 + CLEAN["t"]) + WITHIN),
        {},
        "Boundary",
        "perfectly correlated",
    ),
    "single rows": (CLEAN[(CLEAN["g"] > 9) | (CLEAN["visit"] == 0)], {}, None, ""),
    "few groups": (CLEAN[CLEAN["g"] < 15], INTERCEPT, None, ""),
    "five points": (CLEAN.assign(y=np.round(CLEAN["y"] / 3 + 1.5).clip(1, 5)), INTERCEPT, "TiedResponse", "tied"),
    "floor": (CLEAN.assign(y=CLEAN["y"].clip(CLEAN["y"].quantile(0.42))), INTERCEPT, "TiedResponse", "floor"),
    "huge response": (CLEAN.assign(y=CLEAN["y"].mask(CLEAN.index == 9, 1e12)), {}, None, ""),
    "huge predictor": (CLEAN.assign(x=CLEAN["x"].mask(CLEAN.index == 9, 1e12)), {}, None, ""),
    "rare level": (CLEAN.assign(f=CLEAN["f"].mask(CLEAN["g"] < 2, "d")), {}, "RareLevel", "f = d.*no protection"),
    "rare reference": (CLEAN.assign(f=CLEAN["f"].mask(CLEAN["g"] == 0, "0 ref")), {}, "RareLevel", "f = 0 ref"),
    "factor case": (CLEAN.assign(f=CLEAN["f"].mask(CLEAN["g"] < 9, "A")), {}, "SimilarLabels", "'f' .* 'A', 'a'"),
    "group spaces": (
        CLEAN.assign(g=CLEAN["g"].map("s{}".format).mask(CLEAN.index < 3, "s0 ")),
        {},
        "SimilarLabels",
        "'g' .* 's0', 's0 '",
    ),
    "integer component": (CLEAN, {"vc_formula": {"k": "0 + k"}}, "NumericComponent", r"'k' .* slope.* C\(k\)"),
}


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("name", CASES)
def test_a_valid_fit_and_its_one_warning(name, unit):
    data, changes, category, words = CASES[name]
    with caught() as warned:
        fit = model_of(data.assign(y=data["y"] * unit), **changes).fit()
    assert fit.converged and np.isfinite(fit.params).all() and (fit.bse_fe > 0.01 * unit).all()
    assert [each.category.__name__ for each in warned] == ([f"{category}Warning"] if category else [])
    for each in warned:
        assert re.search(words, str(each.message)) and each.filename in (__file__, helpers.__file__)


@pytest.mark.parametrize("name", ["huge response", "huge predictor"])
def test_one_huge_value_is_as_good_as_missing(name):
    fit, without = model_of(CASES[name][0]).fit(), model_of(CLEAN.drop(9)).fit()
    assert_allclose(fit.fe_params, without.fe_params, atol=0.05)
    assert 9 in fit.outliers().cells.index


def test_a_level_that_one_group_fits_exactly_gets_the_models_error():
    model = model_of(CASES["rare reference"][0])
    assert model.fit().bse["Intercept"] == pytest.approx(model.fit("reml").bse["Intercept"], rel=0.3)


def test_a_level_whose_rows_all_lost_their_weight_gets_no_error():
    data = CLEAN.assign(f=CLEAN["f"].mask(CLEAN["g"] == 0, "d"))
    data.loc[:5, "y"] = [1e3, -1e3, 3e3, -3e3, 5e3, -5e3]
    with pytest.warns(exceptions.SingularInformationWarning, match=r"f\[T.d\]"):
        fit = model_of(data).fit()
    assert fit.bse.isna().tolist() == [name == "f[T.d]" for name in fit.bse.index]
