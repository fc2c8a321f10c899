"""A value is set aside only if no honest model explains it, and the errors do not trust the family."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught
from numpy.testing import assert_allclose
from responses import responses
from scipy.special import expit, zeta

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import ApproximationWarning
from robustlmm_py.observation.gamma_functions import _power_sums

pytestmark = pytest.mark.filterwarnings("ignore")
OWLS = {"family": "negative-binomial", "exposure": "BroodSize"}


def gap(one, other):
    return ((one.fe_params - other.fe_params).abs() / other.bse_fe).max()


def layout(seed=0, n_groups=40, n_rows=8):
    rng = np.random.default_rng(seed)
    g, item = np.divmod(np.arange(n_groups * n_rows), n_rows)
    data = pd.DataFrame({"g": g, "item": item, "arm": g % 2, "x": rng.normal(size=len(g))})
    return rng, data, (0.5 * data["arm"] + 0.5 * data["x"] + 0.5 * rng.normal(size=n_groups)[g]).to_numpy()


@pytest.mark.parametrize("terms", ["FoodTreatment", "FoodTreatment + SexParent"])
def test_the_owls_keep_their_zeros_whatever_the_predictors(terms):
    model = ctau.mixedlm(f"SiblingNegotiation ~ {terms} + (1 | Nest)", datasets.load("owls"), **OWLS)
    fit = model.fit()
    assert fit.outliers().set_aside.empty and gap(fit, model.fit("ml")) < 0.2
    assert fit.sensitivity().cause == "zeros" and "zero_inflation='~ FoodTreatment'" in " ".join(
        fit.summary().extra_txt
    )


def test_the_models_own_judge_takes_those_zeros_for_strays_and_says_so():
    formula = "SiblingNegotiation ~ FoodTreatment + SexParent + (1 | Nest)"
    fit = ctau.mixedlm(formula, datasets.load("owls"), **OWLS).fit(judge="model")
    assert len(fit.outliers().set_aside) > 150 and fit.sensitivity().cause == "zeros"
    assert fit.summary().extra_txt[-1].endswith("report fit(judge='wide').")


def honest_responses(rng, data, linear):
    count = len(data)
    chance = expit(linear - 0.5)
    sizes = np.where(data["arm"], 0.7, 5)
    return {
        "overdispersed": (rng.poisson(np.exp(1.5 + linear) * rng.gamma(2, 0.5, count)), {"family": "poisson"}),
        "theta by arm": (rng.poisson(np.exp(2 + linear) * rng.gamma(sizes) / sizes), {"family": "negative-binomial"}),
        "zeros": (rng.poisson(np.exp(2 + linear)) * (rng.random(count) > 0.25), {"family": "poisson"}),
        "shares": (rng.binomial(20, rng.beta(6 * chance, 6 * (1 - chance))), {"family": "binomial", "trials": 20}),
        "skewed": (np.exp(0.6 * linear + 0.6 * rng.normal(size=count)), {"limits": (0.8, None)}),
    }


@pytest.mark.parametrize("name", ["overdispersed", "theta by arm", "zeros", "shares", "skewed"])
def test_honest_values_stay_and_codes_among_them_go(name):
    rng, data, linear = layout()
    y, arguments = honest_responses(rng, data, linear)[name]
    model = ctau.mixedlm("y ~ arm + x + (1 | g)", data.assign(y=y), **arguments)
    plain = model.fit("ml", cov_type="adjusted")
    fit = model.fit()
    assert len(fit.outliers().set_aside) <= 1 and gap(fit, plain) < 0.5
    if name != "shares":
        coded = rng.random(len(y)) < 0.05
        spoilt = ctau.mixedlm("y ~ arm + x + (1 | g)", data.assign(y=np.where(coded, 9999, y)), **arguments).fit()
        aside = spoilt.outliers().set_aside.index
        assert set(np.flatnonzero(coded)) <= set(aside) and len(aside) <= coded.sum() + 1 and gap(spoilt, plain) < 1


def test_a_long_tail_that_shades_into_the_rest_is_kept():
    rng, data, linear = layout(1, 40, 40)
    y = rng.poisson(np.exp(2 + linear + 0.3 * rng.exponential(size=len(data))))
    model = ctau.mixedlm("y ~ arm + x + (1 | g)", data.assign(y=y), family="poisson")
    assert len(model.fit().outliers().set_aside) < 0.01 * len(y) < len(model.fit(judge="model").outliers().set_aside)


def test_a_minority_is_kept_and_the_answer_without_it_is_given():
    rng, data, linear = layout()
    helped = ((data["arm"] == 1) & (data["g"] < 12)).to_numpy()
    data["y"] = rng.poisson(np.exp(2.5 + linear - 2.5 * helped))
    fit = ctau.mixedlm("y ~ arm + x + (1 | g)", data, family="poisson").fit()
    without = ctau.mixedlm("y ~ arm + x + (1 | g)", data[~helped], family="poisson").fit("ml")
    assert fit.outliers().set_aside.empty and fit.sensitivity().cause == "minority"
    assert "6 groups where arm is 1" in fit.summary().extra_txt[-1]
    assert f"{without.fe_params['arm']:.2f} for arm" in fit.summary().extra_txt[-1]


def test_rowwise_errors_are_those_of_a_sandwich_over_rows_where_the_groups_do_not_differ():
    import statsmodels.formula.api as smf
    from statsmodels.genmod.families import Poisson

    rng = np.random.default_rng(0)
    one = pd.DataFrame({"x": rng.normal(size=60)})
    one["y"] = rng.poisson(np.exp(2 + 0.5 * one["x"]) * rng.gamma(2, 0.5, 60))
    data = pd.concat([one.assign(g=g) for g in range(5)], ignore_index=True)
    fit = ctau.mixedlm("y ~ x + (1 | g)", data, family="poisson").fit("ml", cov_type="rowwise")
    plain = smf.glm("y ~ x", data, family=Poisson()).fit()
    x = plain.model.exog
    left = 1 - plain.get_influence().hat_matrix_diag
    sandwich = plain.cov_params().to_numpy() @ (x.T * (plain.resid_response**2 / left).to_numpy()) @ x
    assert_allclose(fit.bse_fe, np.sqrt(np.diag(sandwich @ plain.cov_params().to_numpy())), rtol=2e-3)


def test_an_omitted_slope_of_a_crossed_factor_widens_the_errors_to_those_of_the_model_with_it():
    rng, data, linear = layout(0, 24, 24)
    data["y"] = rng.poisson(np.exp(2 + linear + 0.25 * rng.normal(size=24)[data["item"]] * data["x"]))
    fit = ctau.mixedlm("y ~ arm + x + (1 | g) + (1 | item)", data, family="poisson").fit()
    right = ctau.mixedlm("y ~ arm + x + (1 | g) + (x | item)", data, family="poisson").fit("ml")
    assert fit.cov_type == "multiway" and fit.bse["x"] == pytest.approx(right.bse["x"], rel=0.35)
    assert fit.model.fit("ml").bse["x"] < 0.3 * right.bse["x"]


def test_multiway_errors_are_the_two_way_sandwich_but_never_less_than_the_rowwise_ones():
    """Levels differ only in their slopes, so the fit is a plain Poisson regression."""
    rng, data, _ = layout(0, 12, 6)
    x = (-1.0) ** (data["g"] + data["item"]).to_numpy()
    slopes = np.repeat(rng.integers(30, size=6), 2)[data["g"]] + np.repeat([-20, 0, 30], 2)[data["item"]]
    model = ctau.mixedlm("y ~ x + (1 | g) + (1 | item)", data.assign(x=x, y=200 + (slopes - 18) * x), family="poisson")
    fit = model.fit("ml", cov_type="multiway")
    exog = np.column_stack([np.ones(72), x])
    means = np.exp(exog @ fit.fe_params.to_numpy())
    terms = (200 + (slopes - 18) * x - means) * (exog @ np.linalg.inv((exog.T * means) @ exog)[:, 1])
    by_g = (np.bincount(data["g"], terms) ** 2).sum() * 12 / 11
    by_item = (np.bincount(data["item"], terms) ** 2).sum() * 6 / 5
    assert fit.bse["x"] ** 2 == pytest.approx(by_g + by_item - terms @ terms, rel=0.01)
    assert fit.df_fe["x"] == 5
    assert fit.bse["Intercept"] == pytest.approx(model.fit("ml", cov_type="rowwise").bse["Intercept"], rel=0.02)


def test_laplaces_approximation_warns_where_it_is_poor_and_only_there():
    rng, data, _ = layout(0, 400, 2)
    data["y"] = rng.binomial(1, expit(data["x"] + 2.5 * rng.normal(size=400)[data["g"]]))
    data["block"] = rng.integers(8, size=len(data))
    with pytest.warns(ApproximationWarning, match="'g Var' is too small"):
        ctau.mixedlm("y ~ x + (1 | g) + (1 | block)", data, family="binomial").fit("ml")
    with caught() as warned:
        ctau.mixedlm("count ~ x + (1 | g) + (1 | item)", responses(), family="poisson").fit("ml")
    assert ApproximationWarning not in [warning.category for warning in warned]


def test_the_sums_of_powers_are_hurwitzs_zeta():
    x = np.geomspace(1e-6, 1e9, 50)
    assert_allclose(_power_sums(x), [zeta(2, x), zeta(3, x)], rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_patients_who_always_or_never_say_yes_are_no_minority(seed):
    rng = np.random.default_rng(seed)
    patient = np.repeat(np.arange(120), 4)
    linear = 3 * (patient % 2) + 3 * rng.normal(size=120)[patient]
    data = pd.DataFrame({"g": patient, "arm": patient % 2, "y": 1 * (linear > rng.logistic(size=480))})
    assert ctau.mixedlm("y ~ arm + (1 | g)", data, family="binomial").fit().sensitivity().cause is None


def test_rowwise_errors_of_a_level_with_four_rows_have_about_four_degrees_of_freedom(tmp_path):
    """Equal terms give Satterthwaite's df as their number."""
    data = pd.DataFrame({"g": np.arange(200) % 4, "f": ["rare"] * 4 + ["usual"] * 196})
    data["y"] = np.repeat(np.random.default_rng(0).poisson(9, 50), 4)
    fit = ctau.mixedlm("y ~ 0 + f + (1 | g)", data, family="poisson").fit("ml", cov_type="rowwise")
    assert fit.df_fe["f[rare]"] == pytest.approx(4, rel=1e-3)
    fit.save(tmp_path / "fit")
    assert_allclose(ctau.load(tmp_path / "fit").df_fe, fit.df_fe)


@pytest.mark.parametrize("seed", range(3))
def test_large_counts_in_six_groups_have_the_variance_of_reml_and_its_error(seed):
    """Their logarithms are as good as Gaussian. With three df, the variance v has the error v sqrt(2 / 3)."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(48) // 8, "t": np.arange(48) % 8, "f": np.repeat(list("abc"), 16)})
    data["y"] = rng.poisson(np.exp(8 + 0.4 * rng.normal(size=6)[data["g"]]))
    fit = ctau.mixedlm("y ~ f + C(t) + (1 | g)", data, family="poisson").fit(cov_type="model")
    found = fit.to_frame().loc["g Var"]
    variance = np.log(data.groupby(["f", "g"])["y"].mean()).groupby("f").var().mean()
    assert_allclose(found[["estimate", "std_err"]].astype(float), [variance, variance * (2 / 3) ** 0.5], rtol=0.03)


def test_limits_that_no_value_reaches_leave_ml_as_it_is_and_the_adaptive_fit_says_what_they_change():
    rng, data, linear = layout()
    data = data.assign(y=linear + rng.normal(size=len(data)))
    free, idle, reached = (ctau.mixedlm("y ~ x + (1 | g)", data, limits=at) for at in (None, (-99, None), (0, None)))
    assert gap(idle.fit("ml"), free.fit("ml")) < 0.01
    assert "No value reaches a limit" in " ".join(idle.fit().summary().extra_txt)
    assert "No value reaches a limit" not in " ".join(reached.fit().summary().extra_txt)
