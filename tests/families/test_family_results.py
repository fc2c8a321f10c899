"""All that a Gaussian fit offers, for every other kind of response."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from responses import MODELS, family_model, responses
from scipy import special, stats

from robustlmm_py import ctau, simulation
from robustlmm_py.exceptions import NotAvailableError, OptionError

DATA = responses().assign(x=lambda d: d["x"].mask(d.index == 7))
NEW = DATA.iloc[10:14].assign(g=[1, 2, 99, 99])


@pytest.mark.parametrize("name", MODELS)
def test_everything_runs_and_is_the_same_after_saving(name):
    fit = family_model(name, DATA).fit()
    again = pickle.loads(pickle.dumps(fit))
    calls = [
        lambda f: f.to_frame().iloc[:, :1],
        lambda f: f.bse_fe,
        lambda f: f.anova(),
        lambda f: f.r2(),
        lambda f: f.effects("g").table.iloc[:, :4],
        lambda f: f.outliers().all_cells[["fitted", "pvalue", "conditional_resid"]],
        lambda f: f.outliers(NEW).all_cells.iloc[:, :4],
        lambda f: f.predict(NEW, True, history=DATA.iloc[:5].assign(g=99)),
    ]
    for scale in ("link", "response", "mean"):
        calls.append(lambda f, s=scale: f.marginal_means("f", scale=s).pairwise())
        calls.append(lambda f, s=scale: f.marginal_effects("x", by="f", scale=s).table)
        calls.append(lambda f, s=scale: f.get_prediction(NEW, True, scale=s).summary_frame().iloc[:, :4])
    for call in calls:
        assert np.isfinite(call(fit).to_numpy(dtype=float)).all()
        assert_allclose(call(again), call(fit), rtol=1e-9)
    assert str(again.summary()) == str(fit.summary()) and fit.nobs == len(DATA) - 1
    assert fit.bootstrap(2, "parametric").params.notna().all(axis=None)


@pytest.mark.parametrize("name", ["negative binomial", "ratings", "censored"])
def test_the_report_and_the_plots(name):
    fit = family_model(name, responses(12)).fit()
    page = fit.report()
    assert "could not be made" not in page.html and "quadrature" in page.methods
    (ax,) = fit.plot_effect("x").axes
    assert len(ax.lines) == (4 if name == "ratings" else 1)
    marked = [
        points
        for points in (*ax.collections, *fit.plot_groups([0, 3, 6]).axes[0].collections)
        if points.get_label() == "censored"
    ]
    assert bool(marked) == (name == "censored")
    plt.close("all")


def test_means_of_counts_have_their_closed_form_and_ratios():
    fit = family_model("zeros", DATA, formula="zeros ~ x + f + (1 | g)").fit("ml")
    link = fit.predict(NEW, scale="link")
    assert_allclose(fit.predict(NEW), (1 - fit.zero_share) * np.exp(link))
    assert_allclose(fit.predict(NEW, scale="mean"), fit.predict(NEW) * np.exp(fit.cov_re.iloc[0, 0] / 2))
    ratios = fit.marginal_means("f", scale="response").versus("a", adjust="none")
    assert ratios.title.startswith("Rate ratios")
    assert_allclose(ratios[["lower", "upper"]], np.exp(fit.conf_int().loc[["f[T.b]", "f[T.c]"]]))
    assert_allclose(fit.summary(exponentiate=True).to_frame()["estimate"][:4], np.exp(fit.fe_params))
    slope = fit.marginal_effects("x").table["estimate"].iloc[0]
    assert slope == pytest.approx(fit.fe_params["x"] * fit.predict(scale="mean").mean(), rel=1e-3)


def test_the_mean_under_a_probit_and_its_error_have_a_closed_form():
    fit = family_model("yes or no", DATA).fit("ml")
    x = fit.model.design_matrix(NEW).to_numpy()
    stretch = np.sqrt(1 + fit.params.iloc[-1])
    z = x @ fit.fe_params.to_numpy() / stretch
    slopes = stats.norm.pdf(z)[:, None] * np.column_stack([x / stretch, -z / stretch**2 / 2])
    found = fit.get_prediction(NEW, scale="mean")
    assert_allclose(found.predicted_mean, special.ndtr(z), rtol=1e-6)
    assert_allclose(found.se_mean**2, np.diag(slopes @ fit.cov_params() @ slopes.T), rtol=1e-3)
    assert fit.icc()["icc"].iloc[0] == pytest.approx(1 - stretch**-2) and "event 'yes'" in str(fit.summary())


def test_ratings_give_probabilities_and_a_mean_score():
    fit = family_model("ratings", DATA).fit("ml")
    chances = fit.predict(NEW)
    below = special.expit(fit.thresholds.to_numpy() - fit.predict(NEW, scale="link").to_numpy()[:, None])
    assert list(chances) == ["poor", "fair", "good", "best"] and "Intercept" not in fit.params
    assert_allclose(chances.cumsum(axis=1).iloc[:, :-1], below)
    assert_allclose(fit.predict(NEW, True, scale="mean"), fit.predict(NEW, True) @ np.arange(1, 5))
    assert fit.anova().loc["x", "F"] == pytest.approx(fit.tvalues["x"] ** 2)
    assert_allclose(fit.marginal_means("f", scale="response").table["estimate"].groupby("f").sum(), 1)


@pytest.mark.parametrize("name", ["poisson", "beta-binomial"])
def test_intervals_for_new_responses_cover(name):
    data = responses(150)
    is_held = data["t"] == data["g"] % 6
    fit = family_model(name, data[~is_held]).fit()
    held = data[is_held]
    y = held["count"] if name == "poisson" else held["events"] / held["n"]
    for conditional in (False, True):
        lower, upper = fit.get_prediction(held, conditional).conf_int(obs=True, alpha=0.2).T
        assert 0.76 < np.mean((lower <= y) & (y <= upper)) < 0.97


def test_likelihood_ratios():
    narrow, wide = (
        family_model("negative binomial", DATA, family=name).fit("ml") for name in ("poisson", "negative-binomial")
    )
    test = ctau.lr_test(narrow, wide)
    assert test.boundary and test.df == 1 and test.statistic == pytest.approx(2 * (wide.llf - narrow.llf), abs=1e-3)
    glm = sm.GLM(narrow.model.endog, narrow.model.exog, sm.families.Poisson()).fit()
    assert ctau.lr_test(None, narrow).statistic == pytest.approx(2 * (narrow.llf - glm.llf), abs=1e-3)
    with pytest.raises(OptionError, match="not nested"):
        ctau.lr_test(ctau.mixedlm("wide ~ x + (1 | g)", DATA).fit("ml"), wide)


def test_one_step_influence_is_near_the_refits(monkeypatch):
    from robustlmm_py.diagnostics import influence

    fit = family_model("poisson", DATA).fit("ml", points=1)
    exact = fit.influence().dfbetas
    monkeypatch.setattr(influence, "MOST_REFITS", 5)
    assert_allclose(fit.influence().dfbetas, exact, atol=0.15)


@pytest.mark.parametrize("name", ["zeros", "trials", "ratings", "censored"])
def test_a_fit_of_its_own_draws_finds_its_parameters(name):
    fit = family_model(name, responses(200)).fit("ml", points=1)
    sample = simulation.from_fit(fit).draw(seed=1)
    table = sample.model.fit("ml", points=1).to_frame()
    assert (
        np.nanmax(np.abs(table["estimate"].to_numpy() - fit.to_frame()["estimate"].to_numpy()) / table["std_err"]) < 3.5
    )


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        (["count", "wide"], {"family": "negative-binomial", "exposure": "hours"}),
        (["events"], {"family": "ordinal"}),
        (["size"], {"boxcox": "auto", "limits": (0.5, None)}),
    ],
)
def test_many_responses_are_single_fits(columns, arguments):
    many = ctau.fit_many("~ x + f + (1 | g)", DATA, columns, n_jobs=1, **arguments)
    for name in columns:
        fit = ctau.mixedlm(f"{name} ~ x + f + (1 | g)", DATA, **arguments).fit()
        assert_allclose(many.table.loc[name][["estimate", "std_err"]], pd.concat([fit.fe_params, fit.bse_fe], axis=1))


def test_what_cannot_apply_is_refused():
    model = family_model("poisson", DATA)
    for arguments in ({"estimator": "reml"}, {"estimator": "composite-tau"}):
        with pytest.raises(OptionError, match="'adaptive' or 'ml'"):
            model.fit(**arguments)
    with pytest.raises(OptionError, match="one grouping factor"):
        family_model("crossed", DATA).fit("ml", points=5)
    fit = model.fit("ml")
    with pytest.raises(OptionError, match="wild"):
        fit.bootstrap(5, "wild")
    for call in (
        lambda: fit.outliers().couples,
        lambda: fit.dispersion,
        lambda: fit.marginal_cov(0),
        lambda: fit.boxcox,
    ):
        with pytest.raises(NotAvailableError):
            call()
