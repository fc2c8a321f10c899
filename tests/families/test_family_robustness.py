"""What the adaptive fit of a family resists, and what its checks find."""

import numpy as np
import pytest
from helpers import caught
from numpy.testing import assert_allclose
from responses import MODELS, family_model, responses

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import LeverageWarning, OverdispersionWarning

DATA = responses(40)
BAD = np.random.default_rng(1).random(len(DATA)) < 0.1


def gap(one, other):
    return ((one.fe_params - other.fe_params).abs() / other.bse_fe).max()


@pytest.mark.parametrize(
    ("name", "column", "wrong"),
    [
        ("poisson", "count", 9999),
        ("crossed", "count", 9999),
        ("negative binomial", "wide", 9999),
        ("zeros", "zeros", 1e6),
        ("censored", "size", 1e9),
    ],
)
def test_a_tenth_of_wrong_codes_is_as_good_as_missing(name, column, wrong):
    spoilt = family_model(name, DATA.assign(**{column: DATA[column].mask(BAD, wrong)}))
    fit = spoilt.fit()
    without = family_model(name, DATA[~BAD]).fit("ml")
    assert fit.estimator == "adaptive" and fit.converged and gap(fit, without) < 0.5
    assert fit.weights[BAD].max() < 0.01 and fit.weights[~BAD].mean() > 0.9
    assert set(np.flatnonzero(BAD)) <= set(fit.outliers().cells.index)
    assert gap(spoilt.fit("ml"), without) > 2 and "ML gives" in " ".join(fit.summary().extra_txt)


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "yes or no", "beta-binomial", "ratings", "censored"])
def test_on_clean_data_it_is_nearly_ml(name):
    models = [family_model(name, responses(40, seed=seed)) for seed in range(5)]
    fits = [model.fit() for model in models]
    assert np.median([gap(fit, fit.model.fit("ml")) for fit in fits]) < 0.25
    assert not any("ML gives" in str(fit.summary()) for fit in fits)


@pytest.mark.parametrize("name", ["yes or no", "poisson", "ratings"])
def test_a_code_in_a_predictor_is_kept_out(name):
    with pytest.warns(LeverageWarning):
        fit = family_model(name, DATA.assign(x=DATA["x"].mask(BAD, 99))).fit()
    assert gap(fit, family_model(name, DATA[~BAD]).fit("ml")) < 0.35


def test_a_stray_level_is_freed_and_shown_as_it_is():
    data = DATA.assign(count=DATA["count"] * np.where(DATA["g"] == 4, 300, 1))
    fit = family_model("poisson", data).fit()
    clean = family_model("poisson", DATA).fit()
    table = fit.effects().table
    assert table.index[table["stray"]].tolist() == [4] and 4 in fit.outliers().levels["level"].tolist()
    assert table.loc[4, "estimate"] == pytest.approx(clean.effects().table.loc[4, "estimate"] + np.log(300), abs=0.5)
    assert fit.cov_re.iloc[0, 0] == pytest.approx(clean.cov_re.iloc[0, 0], rel=0.2)


def test_noisy_levels_get_their_own_dispersion():
    data = responses(30, 20)
    rng = np.random.default_rng(0)
    size = np.where(data["g"] < 8, 1.0, 30.0)
    data["y"] = rng.poisson(30 * np.exp(0.3 * data["x"]) * rng.gamma(size) / size)
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="negative-binomial")
    for fit in (model.fit(), model.fit(judge="model")):
        assert fit.spreads["g"][:8].min() > 1.5 * fit.spreads["g"][8:].median()
    assert fit.bse["x"] < 0.75 * model.fit("ml").bse["x"]


def test_raters_who_reverse_the_scale_are_named():
    data = responses(30, 25)
    latent = 2 * data["x"] + np.random.default_rng(0).logistic(size=len(data))
    data["y"] = np.searchsorted([-2, -0.7, 0.7, 2], np.where(data["g"] < 3, -latent, latent))
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="ordinal")
    fit = model.fit()
    assert fit.outliers().levels["level"].tolist() == [0, 1, 2]
    honest = ctau.mixedlm("y ~ x + (1 | g)", data[data["g"] >= 3], family="ordinal").fit("ml")
    assert gap(fit, honest) < 1 and gap(model.fit("ml"), honest) > 3


def test_raters_who_guess_are_named_where_the_others_are_alike():
    data = responses(40, 40)
    rng = np.random.default_rng(0)
    honest = np.searchsorted([-2, -0.7, 0.7, 2], 1.5 * data["x"] + rng.logistic(size=len(data)))
    data["y"] = np.where(data["g"] < 3, rng.integers(0, 5, len(data)), honest)
    assert ctau.mixedlm("y ~ x + (1 | g)", data, family="ordinal").fit().outliers().levels["level"].tolist() == [
        0,
        1,
        2,
    ]


def test_a_value_below_the_limit_among_high_ones_is_a_stray():
    data = DATA.assign(size=DATA["size"] * np.exp(1.5 * DATA["x"]))
    row = data["size"].idxmax()
    data.loc[row, "size"] = 0.0
    assert family_model("censored", data).fit().weights[row] < 0.01


def test_the_errors_follow_the_fits_own_response_to_its_data():
    """The variance of an estimate is about the jackknife's, which lets the weights respond."""
    data = DATA.assign(wide=DATA["wide"] * np.where(BAD, 6, 1))
    fit = ctau.mixedlm("wide ~ x + t + (1 | g)", data, family="negative-binomial").fit(points=1)
    changes = fit.influence().change
    assert_allclose(fit.bse_fe, np.sqrt(((changes - changes.mean()) ** 2).sum()), rtol=0.25)


def flagged(fit):
    table = fit.check().table
    return dict(table.loc[table["flagged"], "advice"])


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_the_checks_find_each_fault_and_pass_the_right_model(estimator):
    with pytest.warns(OverdispersionWarning, match="negative-binomial"):
        narrow = family_model("negative binomial", DATA, family="poisson").fit(estimator)
    assert "negative-binomial" in flagged(narrow)["dispersion"]
    thinned = DATA.assign(count=DATA["count"] * (np.arange(len(DATA)) % 5 > 0))
    assert "zero_inflation" in flagged(family_model("poisson", thinned).fit(estimator))["zeros"]
    rng = np.random.default_rng(0)
    sloped = DATA.assign(count=rng.poisson(np.exp(2 + 0.25 * rng.normal(size=40)[DATA["g"]] * DATA["x"])))
    assert "(x | g)" in flagged(family_model("poisson", sloped, exposure=None).fit(estimator))["slopes"]
    long = responses(40, 15)
    widened = long.assign(
        rating=np.searchsorted([-1, 0, 1], rng.logistic(size=600) * np.where(long["f"] == "b", 3, 0.7))
    )
    assert "of f differs" in flagged(family_model("ratings", widened).fit(estimator))["proportional odds"]
    for name in ("poisson", "negative binomial", "ratings"):
        with caught() as warned:
            assert not flagged(family_model(name, DATA).fit(estimator))
        assert not warned


def test_the_seizure_trials_gap_is_explained():
    data = datasets.load("seizures")
    data.loc[0, "y"] = 999
    found = ctau.mixedlm("y ~ lbase + trt + (1 | subject)", data, family="negative-binomial").fit().sensitivity()
    assert 0 in found.culprits["label"].tolist() and "ML's estimate" in found.text


@pytest.mark.parametrize("name", ["yes or no", "negative binomial", "ratings", "censored"])
def test_groups_may_have_no_effects_of_their_own(name):
    formula = MODELS[name]["formula"].removesuffix(" + (1 | g)")
    model = family_model(name, DATA, formula=formula, groups="g", vc_formula={"k": "0 + C(k)"})
    fit = model.fit()
    assert fit.converged and gap(fit, model.fit("ml")) < 1


def test_overdispersed_proportions_do_not_lose_all_their_levels():
    data = responses(6, 60)
    rng = np.random.default_rng(2)
    data["events"] = rng.binomial(data["n"], 1 / (1 + np.exp(-0.4 * data["x"] - 1.2 * rng.normal(size=len(data)))))
    with pytest.warns(OverdispersionWarning, match="beta-binomial"):
        fit = ctau.mixedlm("events ~ x + (1 | g)", data, family="binomial", trials="n").fit()
    assert fit.converged and fit.weights.mean() > 0.5
