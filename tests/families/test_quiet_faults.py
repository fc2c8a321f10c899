"""Inputs that once gave a wrong number without a word, or advice that misled. Each is held at its right value."""

import time
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import caught
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from robustlmm_py import ctau, exceptions, simulation
from robustlmm_py.exceptions import DataError, OptionError, ResponseWarning, SizeLimitError
from robustlmm_py.observation.proportions import BetaBinomial, Binomial

pytestmark = pytest.mark.filterwarnings("ignore")
WORDS = ["never", "seldom", "sometimes", "often", "always"]


def study(seed=1, n=40, k=6):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n * k), k)
    data = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=n * k), "arm": np.array(list("pqrs"))[g % 4]})
    data["linear"] = 0.5 * data["x"] + rng.normal(0, 0.5, n)[g]
    data["y"] = 2 + data["linear"] + rng.normal(0, 0.7, n * k)
    data["count"] = rng.poisson(np.exp(1 + data["linear"]))
    data["yes"] = rng.binomial(20, expit(data["linear"]))
    data["rating"] = np.digitize(data["y"], [1, 1.7, 2.4, 3.1]) + 1
    return data


def ml(formula, data, **arguments):
    return ctau.mixedlm(formula, data, **arguments).fit("ml")


def numbers(result):
    return result.table[["estimate", "std_err"]].to_numpy()


# Steps and tolerances.


@pytest.mark.parametrize("shift", [738_000, -2_000])
def test_errors_of_means_do_not_depend_on_the_origin_of_time(shift):
    data = study()
    data["y"] = np.exp(data["y"] + 0.15 * data["t"] * np.random.default_rng(0).normal(size=40)[data["g"]])
    near, far = (ml("np.log(y) ~ t + (t|g)", data.assign(t=data["t"] + by)) for by in (0, shift))
    assert_allclose(*(numbers(fit.marginal_means(None, scale="mean")) for fit in (far, near)), rtol=2e-3)
    assert_allclose(*(numbers(fit.marginal_effects("t")) for fit in (far, near)), rtol=2e-2)
    assert_allclose(*(fit.get_prediction(scale="mean").summary_frame() for fit in (far, near)), rtol=2e-3)


def test_the_slope_of_a_logarithm_that_spans_decades():
    data = study().assign(u=lambda rows: np.exp(4 * rows["x"]))
    fit = ctau.mixedlm("y ~ np.log(u) + (1|g)", data).fit("reml")
    right = np.array([fit.fe_params.iloc[1], fit.bse_fe.iloc[1]]) * (1 / data["u"]).mean()
    assert_allclose(numbers(fit.marginal_effects("u"))[0], right, rtol=1e-3)


def test_a_step_in_a_variable_is_no_slope():
    fit = ml("y ~ t + I(1.0 * (t > 2)) + (1|g)", study())
    assert fit.marginal_effects("t").table["estimate"].iloc[0] == pytest.approx(fit.fe_params["t"], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_an_effect_under_a_square_is_near_that_without(seed):
    data = study(seed).assign(y=lambda rows: np.abs(rows["y"]) + 0.05)
    errors = [numbers(ml("y ~ x + (1|g)", data, boxcox=power).marginal_effects("x"))[0, 1] for power in (2, 1)]
    assert errors[1] / 2 < errors[0] < 2 * errors[1]


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_huge_counts_give_the_fit_of_their_linear_predictors(family, estimator):
    data = study()
    effects = (data["linear"] - 0.5 * data["x"]).groupby(data["g"]).first()
    rng = np.random.default_rng(0)
    for size in (10**5, 10**7, 4 * 10**8):
        data["y"] = rng.poisson(size * np.exp(data["linear"]))
        arguments = {}
        if family == "binomial":
            data["y"] = rng.binomial(size, expit(data["linear"]))
            arguments["trials"] = size
        fit = ctau.mixedlm("y ~ x + (1|g)", data, family=family, **arguments).fit(estimator)
        assert fit.converged and fit.cov_re.iloc[0, 0] == pytest.approx(effects.var(), rel=0.04)
        assert fit.bse["Intercept"] == pytest.approx(effects.sem(), rel=0.04)


def test_counts_beyond_the_limit_are_refused():
    with pytest.raises(SizeLimitError, match="'count'"):
        ctau.mixedlm("count ~ x + (1|g)", study().eval("count = count * 1e13"), family="poisson")


@pytest.mark.parametrize("trials", [20, 900, 10**5, 10**9])
def test_the_distribution_functions_of_proportions(trials):
    y = np.round(trials * np.array([0, 0.1, 0.39, 0.4, 0.41, 0.7, 1]))
    linear = np.full(len(y), np.log(0.4 / 0.6))
    assert_allclose(Binomial(link="logit", trials=trials).cdf(y, linear), stats.binom.cdf(y, trials, 0.4), atol=1e-7)
    for size in (5, 1e5):
        found = BetaBinomial(link="logit", trials=trials, shape=np.log([size])).cdf(y, linear)
        right = stats.beta.cdf(y / trials, 0.4 * size, 0.6 * size)
        if trials <= 10**5:
            right = np.cumsum(stats.betabinom.pmf(np.arange(trials + 1), trials, 0.4 * size, 0.6 * size))[y.astype(int)]
        assert_allclose(found, right, atol=1e-7 if trials < 1000 else 2e-3)


def test_an_interval_far_in_the_tail_is_finite():
    fit = ml("y ~ x + (1|g)", study())
    reach = fit.conf_int(1e-16).loc["x", 1] - fit.params["x"]
    assert reach == pytest.approx(stats.t.isf(5e-17, fit.df_fe["x"]) * fit.bse["x"])


# Exact comparisons, and categories.


@pytest.mark.parametrize(("values", "limit"), [("float32", "float64"), ("float64", "float32")])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_is_reached_in_either_precision(values, limit, sign):
    data = study().assign(y=lambda rows: sign * np.maximum(rows["y"], 1.6), at=sign * 1.6)
    limits = ("at", None)[::sign]
    fit = ml("y ~ x + (1|g)", data.astype({"y": values, "at": limit}), limits=limits)
    assert_allclose(fit.fe_params, ml("y ~ x + (1|g)", data, limits=limits).fe_params, rtol=1e-5)


@pytest.mark.parametrize("code", [99, 9, -9])
def test_a_code_among_ratings_is_named(code):
    data = study().assign(rating=lambda rows: rows["rating"].mask(rows.index % 30 == 0, code))
    with pytest.warns(ResponseWarning, match=f"The rating {code} lies far"):
        ml("rating ~ x + (1|g)", data, family="ordinal")
    with caught() as warned:
        ml("rating ~ x + (1|g)", data.assign(rating=25 * data["rating"].replace(code, np.nan)), family="ordinal")
    assert not warned


def test_every_coding_of_ratings_gives_one_mean_and_one_slope():
    data = study().assign(rating=lambda rows: np.maximum(rows["rating"], 2))
    words = pd.Categorical.from_codes(data["rating"] - 1, WORDS, ordered=True)
    codings = (data["rating"], words, pd.Categorical(data["rating"], categories=[4, 2, 5, 3]))
    fits = [ml("rating ~ x + (1|g)", data.assign(rating=coding), family="ordinal") for coding in codings]
    for fit in fits:
        assert_allclose(fit.predict(data, scale="mean"), fits[0].predict(data, scale="mean"))
        assert_allclose(fit.fe_params, fits[0].fe_params)
    assert "from 'seldom' as 2 to 'always' as 5" in " ".join(fits[1].marginal_means(None, scale="mean").table.notes)


def test_one_is_the_event_however_it_is_stored_and_a_label_is_named():
    data = study().assign(y=lambda rows: 1 * (rows["yes"] > 10))
    plain = ml("y ~ x + (1|g)", data, family="binomial")
    stored = ml("y ~ x + (1|g)", data.assign(y=pd.Categorical(data["y"], [1, 0])), family="binomial")
    assert_allclose(stored.fe_params, plain.fe_params)
    new = data.head(12).assign(y=lambda rows: pd.Categorical(rows["y"], [1, 0]))
    assert_allclose(*(fit.predict(new, True, history=rows) for fit, rows in ((stored, new), (plain, data.head(12)))))
    fit = ml("y ~ x + arm + (1|g)", data.assign(y=np.where(data["y"], "well", "ill")), family="binomial")
    for table in (fit.marginal_means("arm"), fit.marginal_effects("x"), ctau.compare([fit])):
        assert "The event is 'well'" in " ".join(str(table).split())


def test_equal_groups_are_tied():
    table = ml("y ~ 1 + (1|g)", study(n=12).assign(y=lambda rows: rows["t"] % 3), family="poisson").effects("g").table
    assert table[["rank", "rank_lower", "rank_upper"]].drop_duplicates().to_numpy().tolist() == [[1, 1, 12]]


@pytest.mark.parametrize("spread", [0, 0.6])
def test_draws_are_censored_as_often_as_the_data(spread):
    data = study(n=150)
    limit = 2.2 + spread * np.random.default_rng(0).normal(size=len(data))
    data = data.assign(side=-1 * (data["y"] <= limit), y=np.maximum(data["y"], limit))
    population = simulation.from_fit(ml("y ~ x + (1|g)", data, censored="side"))
    draws = [population.draw(seed=seed).data.eval("y <= `the low limit`").mean() for seed in range(20)]
    assert np.mean(draws) == pytest.approx(-data["side"].mean(), abs=0.03)


def test_non_detects_without_their_limit_are_not_dropped_quietly():
    data = study().assign(side=lambda rows: -1 * (rows["y"] < 1.6))
    with pytest.warns(ResponseWarning, match="Enter the limit"):
        ctau.mixedlm("y ~ x + (1|g)", data.assign(y=data["y"].mask(data["side"] < 0)), censored="side")
    with caught() as warned:
        ctau.mixedlm("y ~ x + (1|g)", data.assign(y=data["y"].clip(1.6)), censored="side")
    assert not warned


# Rules for Gaussian data, applied to a family.


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
@pytest.mark.parametrize("term", ["(1|t)", "(1|g)"])
@pytest.mark.parametrize(("seed", "empty"), [(0, "s"), (1, "p"), (4, "s"), (5, "p")])
def test_a_level_without_events_leaves_the_others_as_they_are(seed, empty, term, estimator):
    data = study(seed)
    data["count"] *= data["arm"] != empty
    whole, without = (
        ctau.mixedlm(f"count ~ arm + {term}", rows, family="poisson").fit(estimator)
        for rows in (data, data[data["arm"] != empty])
    )
    means = whole.marginal_means("arm")
    assert means.table.loc[empty].isna().all()
    assert_allclose(means.table.drop(empty).iloc[:, :2], numbers(without.marginal_means("arm")), rtol=0.03)
    ratios = [fit.marginal_means("arm", scale="response").pairwise().loc["q / r"] for fit in (whole, without)]
    assert_allclose(ratios[0][:2], ratios[1][:2], rtol=0.03)


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_one_row_for_each_level_is_overdispersion(estimator):
    data = study(n=300, k=1)
    fit = ctau.mixedlm("yes ~ x + (1|g)", data, family="binomial", trials=20).fit(estimator)
    assert fit.converged and fit.cov_re.iloc[0, 0] == pytest.approx(0.25, abs=0.08) and len(str(fit.check()))
    assert fit.fe_params["x"] == pytest.approx(np.polyfit(data["x"], data["linear"], 1)[0], abs=2 * fit.bse["x"])
    with pytest.raises(DataError, match="single row"):
        ctau.mixedlm("I(yes > 10) ~ x + (1|g)", data, family="binomial")


def test_limits_of_a_proportion_however_its_trials_were_given():
    data = study().assign(n=20, no=lambda rows: 20 - rows["yes"])
    named = ml("yes ~ x + (1|g)", data, family="binomial", trials="n").get_prediction(data.head(3)).summary_frame()
    for formula, trials in (("cbind(yes, no) ~ x + (1|g)", None), ("yes ~ x + (1|g)", 20)):
        fit = ml(formula, data, family="binomial", trials=trials)
        assert_allclose(fit.get_prediction(data.head(3)).summary_frame(), named, rtol=1e-6)
    unequal = ml("yes ~ x + (1|g)", data.assign(n=20 + data["t"]), family="binomial", trials="n")
    with pytest.warns(ResponseWarning, match="trials"):
        unequal.get_prediction({"x": [0]}).summary_frame()


def test_power_for_yes_or_no_rises_to_one():
    data = study(n=20).assign(yes=lambda rows: 1 * (rows["yes"] > 10), w=lambda rows: rows["t"] % 2)
    fit = ml("yes ~ w + (1|g)", data, family="binomial")
    assert simulation.power(fit, "w", effect=-6, n_draws=20, estimators=["ml"], n_jobs=1).table["power"].iloc[0] == 1


def test_fit_many_takes_labels_and_ordered_categories():
    data = study()
    data["word"] = pd.Categorical.from_codes(data["rating"] - 1, WORDS, ordered=True)
    data["answer"] = pd.Series(np.where(data["yes"] > 10, "yes", "no")).mask(data.index == 3)
    for name, family in (("word", "ordinal"), ("answer", "binomial")):
        many = ctau.fit_many("~ x + (1|g)", data, [name], family=family, estimator="ml")
        single = ml(f"{name} ~ x + (1|g)", data, family=family)
        assert many.to_frame()["estimate"].iloc[-1] == pytest.approx(single.fe_params["x"])
        assert_allclose(many.fit(name).to_frame(), single.to_frame())


def test_counts_that_vary_too_little_are_found():
    data = study().assign(count=lambda rows: np.round(np.exp(2 + rows["linear"])))
    assert "underdispersion" in str(ml("count ~ x + (1|g)", data, family="poisson").check())


# Starts.


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("term", ["(1|g)", "(x|g)"])
def test_extra_zeros_get_a_fit_and_a_check(seed, term):
    data = study(seed)
    data["count"] = np.random.default_rng(seed).poisson(np.exp(1 + seed / 2 + data["linear"]))
    data["count"] *= np.random.default_rng(0).random(len(data)) > 0.3
    fit = ctau.mixedlm(f"count ~ x + {term}", data, family="poisson", zero_inflation=True).fit()
    assert fit.converged and fit.zero_share == pytest.approx(0.3, abs=0.08) and len(fit.check().table)


@pytest.mark.parametrize("seed", range(6))
def test_two_groups_of_proportions(seed):
    model = ctau.mixedlm("yes ~ x + (1|g)", study(seed, 2, 30), family="binomial", trials=20)
    fit = model.fit()
    assert fit.converged and fit.fe_params["x"] == pytest.approx(model.fit("ml").fe_params["x"], abs=0.03)


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_thirty_categories(estimator):
    data = study().assign(rating=lambda rows: pd.qcut(rows["y"], 30, labels=False))
    fit = ctau.mixedlm("rating ~ x + (1|g)", data, family="ordinal").fit(estimator)
    assert fit.converged and fit.fe_params["x"] == pytest.approx(0.5 / 0.7 * 1.75, abs=0.25)


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_a_vast_overdispersion_is_estimated(estimator):
    data = study(n=100)
    rng = np.random.default_rng(0)
    data["count"] = rng.poisson(np.exp(6 + data["linear"]) * rng.gamma(0.02, 50, len(data)))
    fit = ctau.mixedlm("count ~ x + (1|g)", data, family="negative-binomial").fit(estimator)
    assert fit.dispersion == pytest.approx(0.02, rel=0.35) and "no need" not in str(fit.summary())


# Arguments and output.


def test_the_arguments_of_statsmodels_families_are_honoured_or_refused():
    data = study()
    data = pd.concat([data.head(60).assign(g=g) for g in range(4)], ignore_index=True)
    family = sm.families.NegativeBinomial(alpha=0.5)
    with pytest.warns(exceptions.StatsmodelsArgumentWarning, match="held at 2"):
        fit = ml("count ~ x + (1|g)", data, family=family)
    plain = sm.GLM.from_formula("count ~ x", data, family=family).fit()
    assert fit.dispersion == 2 and fit.llf == pytest.approx(plain.llf, abs=1e-4)
    link = sm.families.links.Probit(dbn=stats.cauchy)
    with pytest.raises(OptionError, match="distribution of its own"):
        ctau.mixedlm("yes ~ x + (1|g)", data, family=sm.families.Binomial(link), trials=20)


def test_absurd_arguments_are_refused_at_once():
    data = study()
    model = ctau.mixedlm("count ~ x + (1|g)", data, family="poisson")
    fit = model.fit("ml")
    calls = [
        lambda: ctau.mixedlm("y ~ x + (1|g)", data, limits=(np.inf, None)),
        lambda: model.fit(points=10_000),
        lambda: simulation.power(fit, "x", effect=1, n_groups=10**9),
        lambda: simulation.power(fit, "x", effect=1, n_draws=10**10),
        lambda: simulation.growth(10**9),
        lambda: fit.bootstrap(10**10),
    ]
    for call in calls:
        began = time.process_time()
        with pytest.raises((OptionError, SizeLimitError), match="limit"):
            call()
        assert time.process_time() - began < 1


def test_an_offset_given_as_values_is_named_under_the_means():
    data = study()
    fit = ml("count ~ arm + (1|g)", data, family="poisson", offset=np.linspace(-0.5, 1.5, len(data)))
    assert "At offset = 0.5." in fit.marginal_means("arm").table.notes


def test_office_files_are_whole_and_keep_text_as_text(tmp_path):
    labels = {"p": "=1+1", "q": "a\r=2+2", "r": "b\x00\x1bc", "s": "µ & <d>"}
    means = ml("y ~ arm + (1|g)", study().replace({"arm": labels})).marginal_means("arm")
    means.to_spreadsheet(tmp_path / "t.xlsx")
    sheet = ElementTree.fromstring(zipfile.ZipFile(tmp_path / "t.xlsx").read("xl/worksheets/sheet1.xml"))
    assert [cell.text for cell in sheet.findall(".//{*}t")][-4:] == ["=1+1", "a =2+2", "b  c", "µ & <d>"]
    assert_allclose([float(cell.text) for cell in sheet.findall(".//{*}v")], means.to_frame().to_numpy().ravel())
    assert not sheet.findall(".//{*}f")
    means.to_spreadsheet(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert pd.read_csv(tmp_path / "t.csv")["arm"].tolist() == ["'=1+1", "a =2+2", "b  c", "µ & <d>"]
    means.to_docx(tmp_path / "t.docx")
    document = ElementTree.fromstring(zipfile.ZipFile(tmp_path / "t.docx").read("word/document.xml"))
    assert document.find("{*}body/{*}sectPr/{*}pgSz") is not None
    for text in (means.as_text(), means.as_html(), means.as_latex(), means.as_markdown()):
        assert not set(text) & set("\r\x00\x1b")


def test_compare_shows_intervals_and_joins_rows_that_are_renamed_alike():
    data = study().assign(z=lambda rows: rows["x"] + rows["t"] / 10)
    fits = {name: ml(f"count ~ {name} + (1|g)", data, family="poisson") for name in "xz"}
    table = ctau.compare(fits, show="interval", rename={"x": "dose", "z": "dose"}, exponentiate=True)
    assert table.tables[0].index.tolist() == ["Intercept", "dose"]
    for name, fit in fits.items():
        lower, upper = np.exp(fit.conf_int().loc[name])
        assert table.tables[0].loc["dose", name].endswith(f"({lower:.3f}, {upper:.3f})")
        assert table.to_frame().loc["dose", (name, "upper")] == pytest.approx(upper)
    with pytest.raises(OptionError, match="two rows"):
        ctau.compare(fits, rename={"x": "Intercept"})


# Advice.


def test_a_likelihood_ratio_is_refused_for_the_real_reason():
    data = study().assign(y=lambda rows: np.exp(rows["y"]), count=lambda rows: rows["count"] * (rows["t"] > 0))
    pairs = {
        "different trials": [ml("yes ~ x + (1|g)", data, family="binomial", trials=trials) for trials in (20, 40)],
        "different responses": [ml(f"{left} ~ x + (1|g)", data) for left in ("y", "np.log(y)")],
        "neither is a special case": [
            ml("count ~ x + (1|g)", data, family="poisson", zero_inflation=True),
            ml("count ~ x + (1|g)", data, family="negative-binomial"),
        ],
    }
    for reason, pair in pairs.items():
        with pytest.raises(OptionError, match=reason):
            ctau.lr_test(*pair)


def test_a_yes_or_no_that_is_constant_within_groups_is_called_that():
    with pytest.raises(DataError, match="same in all rows of each level of 'g'"):
        ml("y ~ x + (1|g)", study().assign(y=lambda rows: rows["g"] % 3 == 0), family="binomial")


@pytest.mark.parametrize("longest", [10, 3000])
@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_an_offset_without_its_logarithm_is_pointed_at(longest, estimator):
    rng = np.random.default_rng(0)
    data = study().assign(days=rng.uniform(1, longest, 240))
    data["count"] = rng.poisson(data["days"] * np.exp(data["linear"]))
    with caught() as warned:
        try:
            ctau.mixedlm("count ~ x + (1|g)", data, family="poisson", offset="days").fit(estimator)
            texts = [str(warning.message) for warning in warned]
        except DataError as error:
            texts = [str(error)]
    assert any("exposure=" in text for text in texts)
    with caught() as warned:
        ctau.mixedlm("count ~ x + (1|g)", data, family="poisson", exposure="days").fit(estimator)
        ctau.mixedlm("count ~ x + (1|g)", data, family="poisson", offset=np.log(data["days"])).fit(estimator)
    assert not warned


def test_effects_after_any_left_side():
    data = study()
    fit = ml("np.arcsinh(y) ~ x + (1|g)", data)
    linear = fit.predict(data)
    slopes = fit.fe_params["x"] * np.cosh(linear) * np.exp((fit.scale + fit.cov_re.iloc[0, 0]) / 2)
    assert fit.marginal_effects("x").table["estimate"].iloc[0] == pytest.approx(slopes.mean(), rel=1e-5)
    other = ml("np.tanh(y) ~ x + (1|g)", data)
    assert other.marginal_effects("x").table["estimate"].iloc[0] == pytest.approx(other.fe_params["x"])


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
def test_a_plain_sandwich_does_not_shrink_the_error_of_a_level_that_one_group_fits_exactly(estimator):
    data = study().assign(site=lambda rows: np.where(rows["g"] == 0, "rare", "common"))
    model = ctau.mixedlm("count ~ x + site + (1 | g)", data, family="poisson")
    errors = [model.fit(estimator, cov_type=kind).bse["site[T.rare]"] for kind in ("sandwich", "model")]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
