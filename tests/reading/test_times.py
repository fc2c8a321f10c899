"""A time's type, unit, origin and gaps change nothing but labels."""

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import ar1, fit, retest, series, trial
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.exceptions import DataError, FormulaError, RobustLMMError

START = pd.Timestamp("2024-03-26 09:00")
CLOCKS = {
    "calendar years": lambda t: 2015 + t,
    "float32 tenths": lambda t: (t / 10 + 20).astype("float32"),
    "epoch seconds": lambda t: 1.7e9 + 3600 * t,
    "hours": lambda t: START + pd.to_timedelta(t, "h"),
    "half minutes": lambda t: START + pd.to_timedelta(30 * t, "s"),
    "days over a clock change": lambda t: (START + pd.to_timedelta(t, "D")).dt.tz_localize("Europe/Paris"),
    "months": lambda t: [pd.Timestamp(2024, k + 1, 1) for k in t],
    "month ends": lambda t: [pd.Timestamp(2024, 1, 31) + pd.offsets.MonthEnd(k) for k in t],
    "dates": lambda t: (START + pd.to_timedelta(7 * t, "D")).dt.date,
    "durations": lambda t: pd.to_timedelta(t, "min"),
    "periods": lambda t: [pd.Period("2024-01", "M") + k for k in t],
    "ordered labels": lambda t: pd.Categorical.from_codes(t, [f"V{2 * k + 2}" for k in range(8)], ordered=True),
}


@pytest.mark.parametrize("phi", [-0.5, 0.6])
@pytest.mark.parametrize("clock", CLOCKS)
def test_any_clock_gives_the_same_fit_and_test(clock, phi):
    data = series(phi=phi)
    estimator = "reml" if phi < 0 else "adaptive"
    plain = ar1(data, "t", estimator)
    other = ar1(data.assign(when=CLOCKS[clock](data["t"])), "when", estimator)
    assert other.converged and (phi > 0 or other.objective == pytest.approx(713.956, abs=1e-3))
    assert_allclose(other.bse_fe, plain.bse_fe, rtol=1e-4)
    assert_allclose(other.pvalues["ar1"], plain.pvalues["ar1"], rtol=1e-2)
    assert_allclose(other.marginal_cov(0), plain.marginal_cov(0), rtol=1e-4)


@pytest.mark.parametrize(("rho", "expected"), [(0, [0.186, 0.977, 871.747]), (0.5, [0.649, 0.998, 854.271])])
def test_one_short_gap_among_long_ones_is_fitted_as_by_nlme(rho, expected):
    result = ar1(retest(rho), "day", formula="y ~ x + (1|g)")
    assert_allclose([result.residual_params["ar1"], result.scale, result.objective], expected, atol=1e-3)


def test_a_fine_clock_names_its_unit_and_is_simulated_with_its_correlation():
    data = series()
    fine = ar1(data.assign(when=CLOCKS["half minutes"](data["t"])), "when")
    text = " ".join(str(fine.summary()).split())
    assert "across one day" in text and "ar1 at a gap of 30 seconds 0.607" in text
    drawn, plain = (simulation.from_fit(each).draw(seed=1).data for each in (fine, ar1(data, "t")))
    assert_allclose(drawn["y"], plain["y"], atol=1e-4)


@pytest.mark.parametrize("estimator", ["reml", "composite-tau", "adaptive"])
def test_the_origin_of_a_scale_formula_does_not_matter(estimator):
    data = series(phi=0)
    data["y"] *= np.exp(0.2 * data["t"])
    plain = fit("y ~ t + (1|g)", data, estimator, scale_formula="~t")
    for year in (2015 + data["t"], 2022 - data["t"]):
        other = fit("y ~ t + (1|g)", data.assign(year=year), estimator, scale_formula="~year")
        assert other.converged
        assert_allclose(other.marginal_cov(0), plain.marginal_cov(0), rtol=1e-3, atol=1e-5)


def test_unstructured_with_a_variance_by_arm_converges():
    data = series(seed=7, length=4)
    data = data[np.random.default_rng(7).random(len(data)) > 0.15]
    assert fit("y ~ arm*C(t)", data, groups="g", time="t", correlation="unstructured", scale_formula="~arm").converged


def test_the_advice_on_text_times_can_be_followed():
    data = series().assign(v=lambda frame: "V" + (2 * frame["t"] + 2).astype(str))
    advice = fit("y ~ arm + v + (1|g)", data, time="v").check().table.loc["serial", "advice"]
    arguments = eval(f"dict({advice.partition('Add ')[2].rstrip('.')})", {"pd": pd, "data": data})
    assert fit("y ~ arm + v + (1|g)", data, **arguments).residual_params["ar1"] > 0.5


def test_messages_name_the_cause():
    data = series().assign(t=np.random.default_rng(0).random(240))
    with pytest.raises(RobustLMMError, match="time has 240 distinct values"):
        ctau.mixedlm("y ~ arm", data, groups="g", time="t", correlation="unstructured")
    with pytest.raises(FormulaError, match="'dof'. Its arguments are x, df, knots"):
        ctau.mixedlm("y ~ ns(t, dof=3) + (1|g)", data)


@pytest.mark.parametrize("term", ["ns(date, df=2)", "poly(date, 2)", "date.astype('int64')"])
def test_new_dates_in_another_unit_or_type_mean_the_same(term):
    data = datasets.load("sleepstudy")
    data["date"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(data["Days"], "D")).astype("datetime64[ns]")
    result = fit(f"Reaction ~ {term} + (1|Subject)", data)
    new = data.iloc[[3]]
    for other in (new.astype({"date": "datetime64[s]"}), new.assign(date=new["date"].dt.date)):
        assert_allclose(result.predict(other), result.predict(new))
    for other in (new.assign(date=3), new.assign(date=new["date"].dt.tz_localize("UTC"))):
        with pytest.raises(DataError, match="in the fit"):
            result.predict(other)


def test_new_rows_keep_the_fitted_categories():
    data = trial().astype({"arm": "category"})
    result = fit("y ~ arm.cat.codes + (1|g)", data)
    some = data[data["arm"] == "C"]
    assert_allclose(result.predict(some), result.predict()[some.index])


@pytest.mark.parametrize("spelling", [str, lambda value: f"{value:03.0f}"])
def test_a_level_in_another_type_is_not_taken_for_a_new_one(spelling):
    data = trial().assign(k=lambda frame: frame["t"] // 3 * 1.0)
    result = fit("y ~ x + (1|g/k)", data)
    for name in ("k", "g"):
        with pytest.raises(DataError, match="another type"):
            result.predict(data.head(2).assign(**{name: data[name].head(2).map(spelling)}), conditional=True)
