"""Amounts, shares, formulas of the zeros and of the dispersion, nested quadrature and the prior."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from every_model import data_of, fit_of, layout, model_of, negative_binomial, ordered_beta, with_zeros
from helpers import STRUCTURES, structure_cases, structure_data, structure_model
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import DataError, FormulaError, OptionError, ResponseWarning, SeparationWarning
from robustlmm_py.observation import Hurdle
from robustlmm_py.observation.amounts import Gamma, Tweedie
from robustlmm_py.observation.counts import LinearNegativeBinomial, NegativeBinomial
from robustlmm_py.observation.proportions import Binomial
from robustlmm_py.observation.shares import Beta, OrderedBeta
from robustlmm_py.observation.zeros import ExtraZeros

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
LINEAR = np.array([-1.2, -0.7, -0.3, -0.9, -2.0])
MEAN = np.exp(LINEAR)
SHARES = np.array([0.1, 0.5, 0.3, 0.92, 0.04])
COUNTS = np.array([0.0, 1, 3, 0, 7])
ENDS = np.array([0, 0.5, 1, 0.92, 0.04])
OF_BETA = (9 * expit(LINEAR), 9 * expit(-LINEAR))
OF_NB = stats.nbinom(2, 2 / (2 + MEAN))


def compound_poisson(y, power, phi):
    counts = np.arange(1, 400)[:, None]
    rate = MEAN ** (2 - power) / (phi * (2 - power))
    amounts = stats.gamma.pdf(y, counts * (2 - power) / (power - 1), scale=phi * (power - 1) * MEAN ** (power - 1))
    return np.where(y > 0, (stats.poisson.pmf(counts, rate) * amounts).sum(axis=0), np.exp(-rate))


LAWS = {
    "gamma": (Gamma(shape=np.log([0.25])), SHARES, stats.gamma.pdf(SHARES, 4, scale=MEAN / 4)),
    "tweedie": (Tweedie(shape=np.log([0.7]), held=1.3), ENDS, compound_poisson(ENDS, 1.3, 0.7)),
    "narrow tweedie": (Tweedie(shape=np.log([0.03]), held=1.7), SHARES, compound_poisson(SHARES, 1.7, 0.03)),
    "beta": (Beta(link="logit", shape=np.log([9.0])), SHARES, stats.beta.pdf(SHARES, *OF_BETA)),
    "ordered beta": (
        OrderedBeta(link="logit", shape=np.array([np.log(9), -2, 1])),
        ENDS,
        np.select(
            [ENDS == 0, ENDS == 1],
            [expit(-2 - LINEAR), expit(LINEAR - 1)],
            (expit(1 - LINEAR) - expit(-2 - LINEAR)) * stats.beta.pdf(ENDS, *OF_BETA),
        ),
    ),
    "linear": (LinearNegativeBinomial(shape=np.log([1.5])), COUNTS, stats.nbinom.pmf(COUNTS, MEAN / 1.5, 0.4)),
    "log link": (Binomial(link="log", trials=np.full(5, 8.0)), COUNTS, stats.binom.pmf(COUNTS, 8, MEAN)),
    "hurdle": (
        Hurdle(counts=NegativeBinomial(), shape=np.log([2, 0.25])),
        COUNTS,
        np.where(COUNTS > 0, 0.8 * OF_NB.pmf(COUNTS) / OF_NB.sf(0), 0.2),
    ),
    "extra zeros": (
        ExtraZeros(link="logit", chances=SHARES),
        COUNTS.clip(0, 1),
        np.where(COUNTS > 0, expit(LINEAR) + expit(-LINEAR) * SHARES, expit(-LINEAR) * (1 - SHARES)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_densities_and_their_derivatives(name):
    family, y, density = LAWS[name]
    assert_allclose(np.exp(family.log_density(y, LINEAR)), density, rtol=1e-6)
    above, below = (np.array(family.derivatives(y, LINEAR + step)) for step in (1e-5, -1e-5))
    assert_allclose(np.array(family.derivatives(y, LINEAR))[1:], (above - below)[:-1] / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", structure_cases("glmmTMB"))
def test_glmmtmb(name):
    case = STRUCTURES[name]
    fit = structure_model(name).fit("ml", points=1)
    beta = pd.Series(case["beta"])
    assert (np.abs(fit.fe_params[beta.index] - beta) < 0.005 * np.array(case["se"])).all()
    assert_allclose(fit.bse[beta.index], case["se"], rtol=0.005)
    assert fit.llf == pytest.approx(case["llf"], abs=0.002)
    if "zeros" in case:
        assert fit.zero_params.to_dict() == pytest.approx(case["zeros"], abs=0.005)
    if "log_dispersion" in case:
        assert np.log(fit.dispersion) == pytest.approx(case["log_dispersion"]["Intercept"], abs=0.002)
    if "scale_formula" in case["model"]:
        assert fit.residual_params.to_dict() == pytest.approx(case["log_dispersion"], abs=0.002)
    if "power" in case:
        assert fit.to_frame().loc["Power", "estimate"] == pytest.approx(case["power"], abs=0.001)


def test_a_hurdle_is_two_models():
    data = data_of("hurdle of amounts")
    both = fit_of("hurdle of amounts", "ml")
    zeros = ctau.mixedlm("I(1 * (y == 0)) ~ x + (1 | g)", data, family="binomial").fit("ml")
    amounts = ctau.mixedlm("y ~ x + f + (1 | g)", data[data["y"] > 0], family="gamma").fit("ml")
    assert both.llf == pytest.approx(zeros.llf + amounts.llf, abs=0.005) and both.aic == pytest.approx(
        zeros.aic + amounts.aic, abs=0.01
    )
    assert_allclose(both.params[["zero: Intercept", "zero: x"]], zeros.fe_params, rtol=1e-4)
    assert_allclose(both.bse[["zero: Intercept", "zero: x"]], zeros.bse_fe, rtol=1e-3)
    assert_allclose(both.bse_fe, amounts.bse_fe, rtol=2e-3)
    for conditional in (False, True):
        parts = [both.predict(data, conditional, scale="mean", part=part) for part in ("all", "zero", "conditional")]
        assert_allclose(parts[0], (1 - parts[1]) * parts[2])
        assert_allclose(parts[1], zeros.predict(data, conditional, scale="mean"), rtol=1e-4)
    assert both.anova(part="zero").loc["x", "F"] == pytest.approx(zeros.anova().loc["x", "F"], rel=0.01)
    assert both.anova().loc["x", "df_num"] == 2
    assert both.t_test("zero: x = 0").tvalue == pytest.approx(both.tvalues["zero: x"])


def test_a_hurdle_under_a_logarithm_is_two_models():
    data = data_of("hurdle under a power")
    both = fit_of("hurdle under a power", "ml")
    zeros = sm.Logit.from_formula("I(1 * (y == 0)) ~ x", data).fit(disp=0)
    amounts = ctau.mixedlm("y ~ x + f + (1 | g)", data[data["y"] > 0], boxcox=0).fit("ml")
    assert both.llf == pytest.approx(zeros.llf + amounts.llf, abs=1e-4)
    assert_allclose(both.bse[-2:], zeros.bse, rtol=1e-3)
    assert_allclose([*both.fe_params, both.scale], [*amounts.fe_params, amounts.scale], rtol=1e-3)
    free = ctau.mixedlm("y ~ x + f + (1 | g)", data, boxcox="auto", hurdle=True).fit("ml")
    alone = ctau.mixedlm("y ~ x + f + (1 | g)", data[data["y"] > 0], boxcox="auto").fit("ml")
    assert_allclose(free.boxcox, alone.boxcox, atol=0.01)
    assert free.zero_share == pytest.approx((data["y"] == 0).mean(), abs=1e-4)


def test_the_ratio_of_mean_costs_takes_in_the_zeros():
    fit = fit_of("hurdle of amounts", "ml")
    ratio = fit.marginal_means("x", at={"x": [0, 1]}, scale="response").versus(0).iloc[0]

    def log_ratio(params):
        zero = params["zero: Intercept"]
        return params["x"] + np.log(expit(-zero - params["zero: x"]) / expit(-zero))

    slopes = optimize.approx_fprime(fit.params, lambda values: log_ratio(pd.Series(values, fit.params.index)))
    assert np.log(ratio["estimate"]) == pytest.approx(log_ratio(fit.params))
    assert ratio["std_err"] / ratio["estimate"] == pytest.approx(np.sqrt(slopes @ fit.cov_params() @ slopes), rel=1e-4)


@pytest.mark.parametrize("name", ["gamma", "tweedie", "hurdle of amounts", "hurdle under a power", "zeros by x"])
def test_values_a_hundred_times_too_large_are_set_aside(name):
    data = data_of(name)
    bad = data.index[(data["f"] == "b") & (data["y"] > data["y"].median())][:4]
    fit = model_of(name, data.assign(y=data["y"].mask(data.index.isin(bad), 100 * data["y"]))).fit()
    assert set(fit.outliers().set_aside.index) == set(bad)
    assert (np.abs(fit.fe_params - fit_of(name).fe_params) < 0.7 * fit.bse_fe).all()


def test_the_mothers_of_guatemala_are_integrated_exactly():
    model = ctau.mixedlm(
        "immun ~ kid2p + rural + pcInd81 + (1 | comm/mom)", structure_data("immunisation"), family="binomial"
    )
    fit = model.fit("ml")
    assert fit.params["kid2p[T.Y]"] == pytest.approx(1.678, abs=0.002)
    assert fit.params["mom Var"] == pytest.approx(5.17, abs=0.02) and fit.llf == pytest.approx(-1335.05, abs=0.02)
    assert model.fit().params["kid2p[T.Y]"] == pytest.approx(1.678, abs=0.05)


def test_three_nested_intercepts_have_the_literal_likelihood():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(np.indices((12, 2, 2, 3)).reshape(4, -1).T, columns=list("abcd")).assign(x=rng.normal(size=144))
    effects = [rng.normal(size=count).repeat(144 // count) for count in (12, 24, 48)]
    data["y"] = rng.poisson(np.exp(0.3 * data["x"] + 0.7 * sum(effects)))
    fit = ctau.mixedlm("y ~ x + (1 | a/b/c)", data, family="poisson").fit("ml", points=11)
    nodes, weights = hermegauss(40)

    def literal(params):
        shifts = sum(np.ix_(*(np.sqrt(variance) * nodes for variance in params[2:])))
        linear = params[0] + params[1] * data["x"].to_numpy() + shifts[..., None]
        total = (data["y"].to_numpy() * linear - np.exp(linear)).reshape(40, 40, 40, 12, 2, 2, 3).sum(axis=-1)
        for axis in (2, 1, 0):
            total = logsumexp(np.moveaxis(total, axis, -1) + np.log(weights / weights.sum()), axis=-1).sum(axis=-1)
        return total + stats.poisson.logpmf(data["y"], 1).sum() + len(data)

    params = fit.params.to_numpy()
    assert fit.llf == pytest.approx(literal(params), abs=0.02)
    for step in np.diag(fit.bse / 5):
        assert abs(literal(params + step) - literal(params - step)) < 0.01


def separated():
    data = layout(np.random.default_rng(0))
    return data.assign(
        y=(data["f"] != "c") * np.random.default_rng(1).binomial(1, expit(data["x"] + 2 * np.sin(data["g"])))
    )


def test_the_advised_prior_cures_separation():
    model = ctau.mixedlm("y ~ x + f + (1 | g)", separated(), family="binomial")
    with pytest.warns(SeparationWarning, match="prior=2.5"):
        model.fit()
    for estimator in ("ml", "adaptive"):
        fit = model.fit(estimator, prior=2.5)
        assert np.isfinite(fit.bse_fe).all() and fit.params["f[T.c]"] < -3 and "separation" not in str(fit.summary())


def test_the_prior_is_gaussian_on_standardised_predictors():
    data = separated().assign(x=lambda d: 100 * d["x"])
    fit = ctau.mixedlm("y ~ x + f + (1 | g)", data, family="binomial", prior=0.5).fit("ml")
    x = fit.model.exog
    nodes, weights = hermegauss(40)

    def log_posterior(params):
        linear = x @ params[:4] + np.sqrt(params[4]) * nodes[:, None]
        by_group = stats.bernoulli.logpmf(data["y"], expit(linear)).reshape(40, 24, 6).sum(axis=2)
        return logsumexp(by_group.T, b=weights, axis=1).sum() - np.sum((params[:4] * x.std(axis=0) / 0.5) ** 2) / 2

    for step in np.diag(fit.bse.fillna(0) / 100):
        assert abs(log_posterior(fit.params.to_numpy() + step) - log_posterior(fit.params.to_numpy() - step)) < 2e-4


def test_separation_among_the_zeros_is_named_and_cured():
    data = data_of("gamma").assign(y=lambda d: d["y"] * ((d["f"] == "c") | (d["t"] > 1)))
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="gamma", hurdle="~f")
    with pytest.warns(SeparationWarning, match=r"zero: f\[T.c\]"):
        fit = model.fit()
    assert np.isnan(fit.bse["zero: f[T.c]"]) and np.isfinite(fit.bse.drop("zero: f[T.c]")).all()
    assert np.isfinite(model.fit(prior=2.5).bse).all()


def test_proportions_are_their_counts():
    herds = datasets.load("herds").assign(share=lambda d: (d["incidence"] / d["size"]).round(2))
    counts = ctau.mixedlm("incidence ~ period + (1 | herd)", herds, family="binomial", trials="size").fit("ml")
    for argument in ("trials", "weights"):
        fit = ctau.mixedlm("share ~ period + (1 | herd)", herds, family="binomial", **{argument: "size"}).fit("ml")
        assert fit.llf == counts.llf and len(fit.outliers(herds[herds["share"] == 0]).all_cells)
        ends = herds.assign(share=1.0 * (herds["share"] > 0.1))
        fit = ctau.mixedlm("share ~ period + (1 | herd)", ends, family="binomial", **{argument: "size"}).fit("ml")
        assert {"trials": "as a number of events", "weights": "as a proportion"}[argument] in " ".join(
            fit.summary().extra_txt
        )
    with pytest.raises(DataError, match="whole number of its trials"):
        ctau.mixedlm("I(share / 2 + 0.01) ~ period + (1 | herd)", herds, family="binomial", trials="size")


def test_the_families_of_statsmodels():
    data = data_of("tweedie")
    held = ctau.mixedlm("y ~ x + (1 | g)", data, family=sm.families.Tweedie(var_power=1.5)).fit("ml")
    free = ctau.mixedlm("y ~ x + (1 | g)", data, family="tweedie").fit("ml")
    assert 0 < free.llf - held.llf < 5 and "Power" not in held.to_frame().index
    log = sm.families.Gamma(sm.families.links.Log())
    assert (
        ctau.mixedlm("y ~ x + f + (1 | g)", data_of("gamma"), family=log, exposure="hours").fit("ml").llf
        == fit_of("gamma", "ml").llf
    )


@pytest.mark.parametrize(
    ("name", "arguments", "error", "words"),
    [
        ("tweedie", {"family": "gamma"}, DataError, r"has \d+ values of exactly 0.*'tweedie', or add hurdle"),
        ("ordered beta", {"family": "beta"}, DataError, r"has \d+ values of exactly 0 or 1.*'ordered-beta'"),
        ("gamma", {"family": "beta"}, DataError, r"has \d+ values above 1.*'gamma'"),
        ("gaussian", {"family": "tweedie"}, DataError, r"has \d+ values below 0.*'gaussian'"),
        ("gamma", {"family": "poisson"}, DataError, r"the 144 rows.*'tweedie'"),
        ("gamma", {"family": "gamma", "hurdle": True}, DataError, "never zero"),
        ("tweedie", {"family": "gamma", "zero_inflation": True}, OptionError, "Use hurdle"),
        ("tweedie", {"hurdle": True}, OptionError, "needs boxcox"),
        ("tweedie", {"family": "gamma", "hurdle": "~ 0 + x"}, FormulaError, "needs its intercept"),
        ("tweedie", {"family": "gamma", "hurdle": "~ nothing"}, FormulaError, "no column 'nothing'"),
        ("poisson", {"family": "poisson", "hurdle": True, "zero_inflation": True}, OptionError, "not both"),
        ("poisson", {"family": "poisson", "scale_formula": "~x"}, OptionError, "negative-binomial"),
        ("poisson", {"family": "poisson", "prior": 0}, OptionError, "prior"),
        ("gamma", {"prior": 2}, OptionError, "Gaussian response cannot"),
    ],
)
def test_refusals(name, arguments, error, words):
    with pytest.raises(error, match=words):
        ctau.mixedlm("y ~ x + (1 | g)", data_of(name), **arguments)


def test_likelihood_ratios_of_the_other_formulas():
    data = datasets.load("salamanders")

    def fitted(**arguments):
        return ctau.mixedlm("count ~ mined + (1 | site)", data, family="negative-binomial", **arguments).fit("ml")

    one, by_mine, by_day = (fitted(hurdle=formula) for formula in (True, "~ mined", "~ DOY + spp"))
    test = ctau.lr_test(one, by_mine)
    assert test.statistic == pytest.approx(2 * (by_mine.llf - one.llf), abs=0.02) and not test.boundary
    assert ctau.lr_test(by_mine, fitted(hurdle="~ mined + (1 | site)")).boundary
    for smaller, larger in ((by_mine, by_day), (fitted(), by_mine)):
        with pytest.raises(OptionError, match="not nested"):
            ctau.lr_test(smaller, larger)


def counts_with(fault, rng):
    data = layout(rng, 100).assign(arm=lambda d: d["g"] % 2)
    size = np.where(data["arm"], 0.7, 8) if fault == "spread" else 8
    y = rng.poisson(rng.gamma(size, np.exp(2 + 0.3 * data["x"] + 0.4 * rng.normal(size=101)[data["g"]]) / size))
    return data.assign(y=y * (rng.random(len(y)) > np.where(data["arm"], 0.35, 0.05) * (fault == "zeros")))


@pytest.mark.parametrize(
    ("fault", "given", "advised"),
    [
        ("spread", {}, {"scale_formula": "~arm"}),
        ("zeros", {}, {"zero_inflation": "~ arm"}),
        ("zeros", {"hurdle": True}, {"hurdle": "~ arm"}),
    ],
)
def test_advice_is_followed_and_then_falls_silent(fault, given, advised):
    data = counts_with(fault, np.random.default_rng(0))
    fit = ctau.mixedlm("y ~ arm + x + (1 | g)", data, family="negative-binomial", **given).fit()
    ((argument, value),) = advised.items()
    assert f"{argument}={value!r}" in fit.check().table.loc[fault, "advice"] and len(fit.outliers().set_aside) < 4
    better = ctau.mixedlm("y ~ arm + x + (1 | g)", data, family="negative-binomial", **advised).fit()
    assert not better.check().table.loc[fault, "flagged"] and "wider model" not in " ".join(better.summary().extra_txt)


@pytest.mark.parametrize("seed", range(3))
def test_a_tweedie_fit_keeps_honest_costs_whose_zeros_go_their_own_way(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 6), "x": rng.normal(size=180)})
    mean = np.exp(0.4 * data["x"] + 0.5 * rng.normal(size=30)[data["g"]])
    data["y"] = rng.gamma(5, mean) * (rng.random(180) > 0.3)
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="tweedie")
    robust = model.fit()
    plain = model.fit("ml")
    assert robust.converged
    assert robust.outliers().set_aside.empty
    assert ((robust.fe_params - plain.fe_params).abs() < 0.2 * plain.bse_fe).all()


TIED = {
    "whole days": ("gamma", lambda rng, linear: np.ceil(rng.gamma(2, np.exp(linear) / 2))),
    "mostly one day": ("gamma", lambda rng, linear: np.ceil(rng.gamma(2, np.exp(linear) / 4))),
    "a least charge": ("gamma", lambda rng, linear: np.maximum(rng.gamma(2, np.exp(linear) / 2), 0.7)),
    "squeezed zeros": ("beta", lambda rng, linear: (0.3 + 0.2 * linear + rng.normal(0, 0.25, 180)).clip(0.003, 0.997)),
}


def tied(name, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 6), "x": rng.normal(size=180)})
    return data.assign(y=TIED[name][1](rng, 0.4 * data["x"] + 0.5 * rng.normal(size=30)[data["g"]]))


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.ResponseWarning")
@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("seed", range(3))
def test_tied_values_neither_narrow_the_judge_nor_are_set_aside(name, seed):
    model = ctau.mixedlm("y ~ x + (1 | g)", tied(name, seed), family=TIED[name][0])
    robust = model.fit()
    plain = model.fit("ml")
    assert robust.converged and plain.converged
    assert len(robust.outliers().set_aside) <= 3
    assert ((robust.fe_params - plain.fe_params).abs() < plain.bse_fe).all()


def test_a_code_among_whole_days_is_still_set_aside():
    data = tied("whole days")
    data.loc[::15, "y"] = 9999
    fit = ctau.mixedlm("y ~ x + (1 | g)", data, family="gamma").fit()
    assert list(fit.outliers().set_aside.index) == list(data.index[::15])


def test_the_advice_on_squeezed_zeros_can_be_followed():
    data = tied("squeezed zeros")
    with pytest.warns(ResponseWarning, match="are 0.003, at an end.*'ordered-beta'"):
        ctau.mixedlm("y ~ x + (1 | g)", data, family="beta").fit("ml")
    data["y"] = data["y"].replace({0.003: 0, 0.997: 1})
    assert "at an end" not in str(ctau.mixedlm("y ~ x + (1 | g)", data, family="ordered-beta").fit("ml").summary())


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("seed", range(3))
def test_random_extra_zeros_that_are_not_there(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 6), "x": rng.normal(size=180)})
    data["y"] = rng.poisson(np.exp(1 + 0.4 * data["x"] + 0.5 * rng.normal(size=30)[data["g"]]))
    plain = ctau.mixedlm("y ~ x + (1 | g)", data, family="poisson").fit("ml")
    fit = ctau.mixedlm("y ~ x + (1 | g)", data, family="poisson", zero_inflation="~ x + (1 | g)").fit()
    # At this seed x separates the extra zeros, whose variance then has no maximum.
    assert fit.converged or seed == 1
    assert ((fit.fe_params - plain.fe_params).abs() < 0.5 * plain.bse_fe).all() or not fit.converged


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_few_shares_between_many_zeros_and_ones_are_no_strays(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 6), "x": rng.normal(size=180)})
    data["y"] = (0.5 + 0.4 * data["x"] + 0.5 * rng.normal(size=30)[data["g"]] + 2 * rng.normal(size=180)).clip(0, 1)
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="ordered-beta")
    robust = model.fit()
    plain = model.fit("ml")
    assert len(robust.outliers().set_aside) <= 1
    assert ((robust.fe_params - plain.fe_params).abs() < plain.bse_fe).all()


def drawn_by(law, intercept, values, n_groups, spread, seed):
    rng = np.random.default_rng(seed)
    data = layout(rng, n_groups)
    linear = intercept + 0.35 * data["x"].to_numpy() + spread * rng.normal(size=n_groups + 1)[data["g"]]
    return data.assign(y=law(linear[None], values, data, rng)[0])


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("seed", [0, 8])
def test_cover_that_crowds_towards_zero_holds_no_strays(seed):
    data = drawn_by(ordered_beta, -1.5, {"Dispersion": 2, "0|": -2, "|1": 2}, 20, 0.3, seed)
    assert ctau.mixedlm("y ~ x + f + (1 | g)", data, family="ordered-beta").fit().outliers().set_aside.empty


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_small_truncated_counts_do_not_slide_to_the_logarithmic_series(seed):
    law = with_zeros(negative_binomial, is_hurdle=True)
    data = drawn_by(law, np.log(1.5), {"Dispersion": 0.8, "Zero share": 0.3}, 24, 0.4, seed)
    model = ctau.mixedlm("y ~ x + f + (1 | g)", data, family="negative-binomial", hurdle="~1")
    fit = model.fit()
    plain = model.fit("ml")
    assert fit.converged
    assert (np.abs(fit.fe_params - plain.fe_params) < plain.bse_fe).all()
