"""Maximum likelihood against R, scipy's densities, numerical derivatives and literal integrals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA, frame, numerical_derivative, reference_cases
from numpy.testing import assert_allclose
from responses import MODELS, family_model, responses
from scipy import special, stats

from robustlmm_py import ctau, datasets
from robustlmm_py.estimators import estimate
from robustlmm_py.estimators.integration.laplace import Laplace
from robustlmm_py.estimators.options import check_options
from robustlmm_py.observation import Censored, Ratings, ZeroInflated
from robustlmm_py.observation.counts import NegativeBinomial, Poisson
from robustlmm_py.observation.proportions import BetaBinomial, Binomial

CASES = {case["name"]: case for case in reference_cases("families.json")}
Y = np.array([0.0, 1, 2, 3, 0, 2])
LINEAR = np.array([-1.5, 0.2, 1.1, -0.3, 1.9, 0.6])
MEAN = np.exp(LINEAR)
CDFS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}
EDGES = np.array([-np.inf, -1, 0, 2, np.inf])
SIDES = np.array([-1, 0, 1, 0, -1, 1])
LAWS = {
    "poisson": (Poisson(), stats.poisson.pmf(Y, MEAN)),
    "negative binomial": (NegativeBinomial(shape=np.log([3.0])), stats.nbinom.pmf(Y, 3, 3 / (3 + MEAN))),
    "nearly poisson": (NegativeBinomial(shape=np.log([400.0])), stats.nbinom.pmf(Y, 400, 400 / (400 + MEAN))),
    "zeros": (
        ZeroInflated(shape=np.log([3, 0.25]), counts=NegativeBinomial()),
        0.2 * (Y == 0) + 0.8 * stats.nbinom.pmf(Y, 3, 3 / (3 + MEAN)),
    ),
    "censored": (
        Censored(shape=np.log([4.0]), sides=SIDES),
        np.choose(SIDES + 1, [law(Y, LINEAR, 2) for law in (stats.norm.cdf, stats.norm.pdf, stats.norm.sf)]),
    ),
}
for link, cdf in CDFS.items():
    trials = np.full(6, 4.0)
    LAWS[f"binomial {link}"] = (Binomial(link=link, trials=trials), stats.binom.pmf(Y, 4, cdf(LINEAR)))
    LAWS[f"beta-binomial {link}"] = (
        BetaBinomial(link=link, trials=trials, shape=np.log([6.0])),
        stats.betabinom.pmf(Y, 4, 6 * cdf(LINEAR), 6 - 6 * cdf(LINEAR)),
    )
    LAWS[f"ratings {link}"] = (
        Ratings(link=link, labels=(1, 2, 3, 4)).with_parameters(EDGES[1:-1]),
        cdf(EDGES[Y.astype(int) + 1] - LINEAR) - cdf(EDGES[Y.astype(int)] - LINEAR),
    )


@pytest.mark.parametrize("name", LAWS)
def test_a_family_has_its_density_its_derivatives_and_its_tails(name):
    family, density = LAWS[name]
    assert_allclose(np.exp(family.log_density(Y, LINEAR)), density, rtol=1e-8)
    terms = np.array(family.derivatives(Y, LINEAR))
    slopes = numerical_derivative(lambda shift: np.array(family.derivatives(Y, LINEAR + shift)), np.zeros(1))
    assert_allclose(terms[1:], slopes[:-1, :, 0], rtol=1e-5, atol=1e-6)
    own = 1 - np.sum(family.tails(Y, LINEAR), axis=0)
    assert_allclose(own, density * ((SIDES != 0) if name == "censored" else 1), atol=1e-10)
    draws = family.draw(np.tile(LINEAR, (4000, 1)), np.random.default_rng(0))
    assert_allclose((draws <= Y).mean(axis=0), family.cdf(Y, LINEAR), atol=0.03)


def test_the_strays_law_of_counts_sums_to_one():
    for spread in (0.3, 1.0):
        counts = np.arange(200_000.0)
        assert np.exp(Poisson().log_stray_density(counts, 0 * counts + 2, spread)).sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in CASES for kind in ("laplace", "exact") if kind in CASES[name]]
)
def test_ml_matches_the_references(name, kind):
    case = CASES[name]
    stored = case["data"]
    data = datasets.load(stored) if stored in datasets.names() else pd.read_csv(DATA / "families" / f"{stored}.csv")
    fit = ctau.mixedlm(data=data, **case["model"]).fit("ml", points=1 if kind == "laplace" else None)
    wanted = case[kind]
    assert fit.converged and np.abs((fit.fe_params - wanted["beta"]) / wanted["se"]).max() < 0.005
    assert_allclose(fit.bse_fe, wanted["se"], rtol=0.003)
    assert fit.llf == pytest.approx(wanted["llf"], abs=0.005)
    found = {"variance": lambda: fit.cov_re.iloc[0, 0], "zeros": lambda: fit.zero_share}
    found |= {"dispersion": lambda: fit.dispersion, "thresholds": lambda: fit.thresholds}
    for what in set(found) & set(wanted):
        assert_allclose(found[what](), wanted[what], rtol=0.01, err_msg=what)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_laplaces_gradient_is_that_of_its_value(name, estimator):
    found = estimate(family_model(name)._problem.design, check_options(estimator, points=1))
    point = found.solution.evidence.point
    count = len(point.beta)
    theta = point.theta + 0.05 * np.append(np.cos(np.arange(count)), point.likelihood.design.structure.is_variance)

    def at(values):
        return Laplace(point.likelihood, values[:count], values[count:])

    numerical = numerical_derivative(lambda values: at(values).value * point.likelihood.size, theta, 1e-4)
    assert_allclose(at(theta).gradient, numerical, rtol=1e-3, atol=5e-3)


def test_quadrature_over_two_effects_is_the_literal_integral():
    data = responses(30, 8)
    fit = ctau.mixedlm("events ~ x + (x | g)", data, family="binomial", trials="n").fit("ml")
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2)).reshape(2, -1)
    weights = stats.norm.pdf(grid).prod(axis=0) * 0.2**2
    columns = np.column_stack([np.ones(len(data)), data["x"]])

    def log_likelihood(values):
        effects = np.array([[values[2], 0], values[3:]]) @ grid
        linear = columns @ (values[:2, None] + effects)
        by_row = stats.binom.logpmf(data[["events"]].to_numpy(), data[["n"]].to_numpy(), special.expit(linear))
        return np.log(np.exp(by_row.reshape(30, 8, -1).sum(axis=1)) @ weights).sum()

    values = np.append(fit.fe_params, np.linalg.cholesky(fit.cov_re + 1e-12 * np.eye(2))[np.tril_indices(2)])
    assert fit.llf == pytest.approx(log_likelihood(values), abs=0.01)
    assert np.abs(numerical_derivative(log_likelihood, values)).max() < 0.1


@pytest.mark.parametrize("random", ["(t | g)", "(1 | g) + (1 | visit)"])
def test_with_nothing_censored_it_is_the_gaussian_ml(random):
    data = frame().assign(w=lambda d: 1 + d["k"], y=lambda d: d["y"] + np.sin(3 * d["visit"]))
    arguments = {"formula": f"y ~ x + t + offset(k) + {random}", "data": data, "scale_formula": "~t", "weights": "w"}
    plain = ctau.mixedlm(**arguments).fit("ml")
    censored = ctau.mixedlm(**arguments, limits=(-1e3, 1e3)).fit("ml")
    assert censored.llf == pytest.approx(plain.llf, abs=1e-4) and censored.aic == pytest.approx(plain.aic, abs=1e-3)
    assert_allclose(censored.to_frame()["estimate"], plain.to_frame()["estimate"], rtol=2e-3, atol=1e-3)
    assert_allclose(censored.to_frame()["std_err"], plain.to_frame()["std_err"], rtol=0.06)
    ours, theirs = (fit.get_prediction(data.head(), True).summary_frame() for fit in (censored, plain))
    assert_allclose(ours, theirs, rtol=0.03, atol=0.03)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_the_order_of_rows_and_the_origin_of_a_predictor_change_nothing(name, estimator):
    data = responses()
    one = family_model(name, data).fit(estimator)
    other = family_model(name, data.sample(frac=1, random_state=0).assign(x=lambda d: 2000 + 10 * d["x"])).fit(
        estimator
    )
    assert one.converged and other.converged
    assert 10 * other.fe_params["x"] == pytest.approx(one.fe_params["x"], abs=0.02 * one.bse["x"])
    assert 10 * other.bse["x"] == pytest.approx(one.bse["x"], rel=0.02)
    assert_allclose(other.fittedvalues.sort_index(), one.fittedvalues, rtol=0.01, atol=0.003)
    moved, plain = (fit.marginal_effects("f").table for fit in (other, one))
    assert_allclose(moved[["estimate", "std_err"]], plain[["estimate", "std_err"]], rtol=0.02, atol=0.003)


def test_two_ratings_are_yes_or_no_and_a_mirrored_limit_is_the_same():
    data = responses().assign(good=lambda d: (d["answer"] == "yes") * 1)
    binary = ctau.mixedlm("good ~ x + (1 | g)", data, family=sm.families.Binomial()).fit("ml")
    rated = ctau.mixedlm("good ~ x + (1 | g)", data, family="ordinal").fit("ml")
    assert_allclose([-rated.thresholds.iloc[0], rated.fe_params["x"]], binary.fe_params, atol=1e-3)
    assert rated.to_frame().loc["0|1", "std_err"] == pytest.approx(binary.bse["Intercept"], rel=1e-3)
    assert rated.aic == pytest.approx(binary.aic, abs=1e-4)
    floor = ctau.mixedlm("size ~ x + (1 | g)", data, limits=(0.8, None)).fit("ml")
    flipped = data.assign(size=-data["size"].clip(0.8), side=(data["size"] <= 0.8) * 1)
    ceiling = ctau.mixedlm("size ~ x + (1 | g)", flipped, censored="side").fit("ml")
    assert_allclose(ceiling.fe_params, -floor.fe_params, atol=1e-3)


def test_ratings_with_no_predictor_have_only_thresholds():
    fit = ctau.mixedlm("rating ~ 1 + (1 | g)", responses(), family="ordinal").fit("ml")
    assert fit.fe_params.empty and len(fit.thresholds) == 3 and "poor|fair" in str(fit.summary())
    assert ctau.lr_test(fit, family_model("ratings").fit("ml")).df == 4
    assert_allclose(fit.predict({"g": [0]}).sum(axis=1), 1)


def test_batches_and_threads_change_nothing(monkeypatch):
    from robustlmm_py.gaussian import layout

    whole = family_model("negative binomial").fit()
    monkeypatch.setattr(layout, "_BATCH_ENTRIES", 50)
    in_batches = family_model("negative binomial").fit(n_jobs=2)
    assert_allclose(in_batches.to_frame().iloc[:, :2], whole.to_frame().iloc[:, :2], rtol=1e-4)


@pytest.mark.parametrize("log_size", [-3.0, 1.0, 3.9, 4.0, 12.0])
def test_the_negative_binomials_slopes_in_its_dispersion_are_those_of_differences(log_size):
    family = NegativeBinomial(link="log", shape=np.array([log_size]))
    by_differences = Poisson.by_shape(family, 7 * Y, LINEAR, 0)
    assert_allclose(family.by_shape(7 * Y, LINEAR, 0), by_differences, rtol=1e-5, atol=1e-9)
