"""Every public call on every row of the table, against brute force and under changes that must not matter."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import TABLE, data_of, draws_from, fit_of, model_of, plain_estimator
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation
from robustlmm_py.exceptions import NotAvailableError, OptionError
from robustlmm_py.observation import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
every = pytest.mark.parametrize("name", TABLE)


def new_rows(data):
    """Some of fitted levels, and some of a level without rows."""
    return data.iloc[5:25:3].assign(g=[1, 2, 2, 3, 30, 30, 30], x=lambda rows: rows["x"] / 2).reset_index(drop=True)


def many(name, data):
    arguments = dict(TABLE[name].arguments)
    right = arguments.pop("formula").partition("~")[2]
    return ctau.fit_many("~" + right, data, ["y"], estimator=plain_estimator(name), n_jobs=1, **arguments)


# Each gives numbers that must all be finite. Those whose key is in a row's `refuses` must be refused.
CALLS = {
    "params": lambda fit, data: [
        fit.params,
        fit.bse_fe,
        fit.df_fe,
        fit.pvalues[: fit.k_fe],
        fit.to_frame()["estimate"],
    ],
    "fitted": lambda fit, data: [
        fit.fittedvalues,
        fit.resid,
        fit.weights,
        *fit.ranef.values(),
        *fit.random_effects.values(),
    ],
    "tests": lambda fit, data: [
        fit.anova(),
        fit.anova(2),
        fit.wald_test_terms().table,
        fit.t_test("f[T.b] = 0").pvalue,
    ],
    "means": lambda fit, data: [
        fit.marginal_means("f", scale=scale).pairwise() for scale in ("link", "response", "mean")
    ],
    "trend": lambda fit, data: [fit.marginal_means("f", trend="x").table],
    "effects": lambda fit, data: [fit.marginal_effects(variable).table for variable in ("x", "f")],
    "population mean": lambda fit, data: [fit.get_prediction(new_rows(data), scale="mean").summary_frame()],
    "conditional": lambda fit, data: [
        fit.predict(new_rows(data), True),
        fit.get_prediction(new_rows(data), True).summary_frame(),
        fit.get_prediction(conditional=True, scale="mean").se_mean,
    ],
    "history": lambda fit, data: [fit.predict(new_rows(data).assign(t=7), True, history=new_rows(data).iloc[4:])],
    "outliers": lambda fit, data: [
        len(fit.outliers().set_aside),
        len(str(fit.outliers())),
        fit.outliers(new_rows(data)).all_cells,
    ],
    "zero": lambda fit, data: [
        fit.get_prediction(new_rows(data), True, part="zero").summary_frame(),
        fit.zero_params,
        fit.anova(part="zero"),
        fit.marginal_means(None, part="zero").table,
        fit.marginal_effects("x", part="conditional").table,
    ],
    "levels": lambda fit, data: [fit.effects(next(iter(fit.ranef), None)).table],
    "effect_covariances": lambda fit, data: list(fit.random_effects_cov.values()),
    "icc": lambda fit, data: [fit.icc()["icc"]],
    "r2": lambda fit, data: [fit.r2()],
    "check": lambda fit, data: [fit.check().table["pvalue"]],
    "meta": lambda fit, data: [fit.heterogeneity(), len(fit.plot_forest().axes), len(fit.plot_funnel().axes)],
    "population": lambda fit, data: [
        simulation.from_fit(fit).draw().data.select_dtypes("number").filter(regex="^(y|response)$")
    ],
    "impute": lambda fit, data: [
        type(fit.model)
        .from_formula(data=data.assign(y=data["y"].mask(data.index % 9 == 4)), **fit.arguments)
        .fit(fit.estimator)
        .impute(n=2, n_jobs=1)
        .frames[0]["y"]
    ],
    "bootstrap": lambda fit, data: [fit.bootstrap(3, "parametric").params],
    "compare": lambda fit, data: [len(str(ctau.compare({"one": fit, "other": fit}, show="interval")))],
    "curve": lambda fit, data: [len(fit.plot_effect("x", by="f").axes)],
}


def test_the_table_holds_every_family():
    assert {entry.arguments.get("family") for entry in TABLE.values()} >= set(FAMILIES)


@every
def test_every_call_gives_finite_numbers_or_its_reason(name):
    fit = fit_of(name)
    fit.arguments = TABLE[name].arguments
    assert fit.converged
    refused = []
    for key, call in CALLS.items():
        try:
            parts = call(fit, data_of(name))
        except (NotAvailableError, OptionError) as error:
            assert str(error).endswith("."), key
            refused.append(key)
            continue
        for part in parts:
            assert np.isfinite(np.asarray(part, dtype=float)).all(), key
    plt.close("all")
    assert set(refused) == set(TABLE[name].refuses.split())


@every
def test_the_report_and_the_plain_fit(name):
    """The report runs the summary, the sensitivity, the checks and the plots."""
    fit = fit_of(name)
    assert "nan" not in str(fit.summary()).lower().replace("covariance", "")
    assert "We fitted" in str(fit.report().html)
    plain = fit_of(name, plain_estimator(name))
    assert np.isfinite([plain.llf, plain.aic]).all()
    assert (np.abs(plain.fe_params - fit.fe_params) < 1.2 * plain.bse_fe).all()
    if TABLE[name].arguments["formula"].startswith("y"):
        assert_allclose(many(name, data_of(name)).table["estimate"], plain.fe_params, atol=0.01 * plain.bse_fe.min())


@every
def test_means_effects_and_limits_are_those_of_brute_force(name):
    fit = fit_of(name, plain_estimator(name))
    data = data_of(name)
    rng = np.random.default_rng(1)

    def drawn(rows, count):
        return draws_from(name, fit, rows, count, rng)

    def assert_is_mean(values, draws):
        assert (np.abs(values - draws.mean(axis=0)) < 4.5 * draws.std(axis=0) / len(draws) ** 0.5 + 1e-9).all()

    rows = data.iloc[:18:4]
    draws = drawn(rows, 40_000)
    prediction = fit.get_prediction(rows, scale="mean")
    assert_is_mean(prediction.predicted_mean, draws)
    # The limits also allow for the estimates' errors, so they hold a little more than they must.
    lower, upper = prediction.conf_int(obs=True, alpha=0.2).T
    for outside, up_to in ((draws < lower, draws <= lower), (draws > upper, draws >= upper)):
        assert outside.mean(axis=0).max() < 0.106 and up_to.mean(axis=0).min() > 0.055
    by_level = [drawn(data.assign(f=level), 1500).mean(axis=1) for level in "abc"]
    assert_is_mean(fit.marginal_effects("f").table["estimate"], np.column_stack(by_level[1:]) - by_level[0][:, None])
    means = fit.marginal_means(
        "f", at={"x": 0.5} | ({"hours": 2} if "exposure" in TABLE[name].arguments else {}), scale="mean"
    )
    at = data.assign(x=0.5, hours=2)
    assert_is_mean(
        means.table["estimate"], np.column_stack([drawn(at.assign(f=level), 300).mean(axis=1) for level in "abc"])
    )
    if "population" not in TABLE[name].refuses and TABLE[name].arguments["formula"][0] == "y" and name != "power":
        population = simulation.from_fit(fit)
        totals = np.array([population.draw(seed=seed).data["y"] for seed in range(150)]).astype(float)
        totals /= data["n"].to_numpy() if "weights" in TABLE[name].arguments else 1
        assert_is_mean(drawn(data, 3000).mean(), totals.mean(axis=1))


@every
def test_units_types_and_order_change_nothing(name):
    data = data_of(name)
    exact = data.assign(x=data["x"].astype("float32").astype(float))
    changed = data.assign(
        x=(exact["x"] * 1024 + 2**14),
        hours=data["hours"] * 1000,
        t=data["t"].astype("float32"),
        f=pd.Categorical(data["f"], ["a", "unused", "b", "c"]),
    ).sample(frac=1, random_state=0)
    one, other = (model_of(name, frame).fit(plain_estimator(name)) for frame in (exact, changed))
    assert_allclose(other.fittedvalues.loc[data.index], one.fittedvalues, rtol=2e-3, atol=1e-3)
    ours, theirs = (fit.marginal_effects("f").table[["estimate", "std_err"]] for fit in (one, other))
    assert_allclose(theirs, ours, rtol=5e-3, atol=1e-4)
    assert_allclose(other.anova()["F"], one.anova()["F"], rtol=0.01, atol=1e-3)


@every
def test_a_saved_fit_says_the_same(name):
    fit = fit_of(name)
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == str(fit.summary())
    rows = new_rows(data_of(name))
    pd.testing.assert_frame_equal(
        *(one.get_prediction(rows, True, scale="mean").summary_frame() for one in (loaded, fit))
    )
