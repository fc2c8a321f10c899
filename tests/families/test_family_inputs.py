"""Bad responses get an error that names the rows, and doubtful ones a warning that names the remedy."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import caught
from numpy.testing import assert_allclose
from responses import family_model, responses

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, OptionError, RobustLMMError, SeparationWarning

DATA = responses().set_axis(range(100, 244))


def spoilt(column, value):
    values = DATA[column].astype(object if isinstance(value, str) else float)
    return DATA.assign(**{column: values.mask(DATA.index == 105, value)})


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [
        ("poisson", "count", -1),
        ("poisson", "count", 2.5),
        ("poisson", "hours", 0),
        ("beta-binomial", "events", 99),
        ("beta-binomial", "n", 7.5),
        ("trials", "events", 99),
        ("yes or no", "answer", "maybe"),
    ],
)
def test_an_impossible_value_is_named_by_its_row(name, column, value):
    with pytest.raises(DataError, match="row labelled 105"):
        family_model(name, spoilt(column, value))


@pytest.mark.parametrize(
    ("name", "changes", "error", "words"),
    [
        ("poisson", {"family": "poison"}, OptionError, "Did you mean 'poisson'"),
        ("poisson", {"link": "logit"}, OptionError, "'log'"),
        ("poisson", {"trials": "n"}, OptionError, "does not apply"),
        ("poisson", {"boxcox": "auto"}, OptionError, "does not apply"),
        ("poisson", {"weights": "n"}, OptionError, "exposure="),
        ("poisson", {"correlation": "ar1", "time": "t"}, OptionError, "do not apply"),
        ("yes or no", {"formula": "events ~ x + (1 | g)"}, DataError, "trials="),
        ("yes or no", {"family": "beta-binomial"}, OptionError, "several trials"),
        ("ratings", {"formula": "f ~ x + (1 | item)"}, DataError, "ordered=True"),
        ("ratings", {"formula": "size ~ x + (1 | g)"}, DataError, "whole number"),
        ("censored", {"limits": (3, 1)}, DataError, r"\(low, high\)"),
        ("censored", {"limits": 3}, OptionError, "pair"),
        ("censored", {"formula": "I(size - x) ~ x + (1 | g)"}, OptionError, "Make that a column"),
        ("censored", {"limits": None, "censored": "t"}, DataError, "-1, 0 or 1"),
    ],
)
def test_arguments_that_do_not_go_together(name, changes, error, words):
    with pytest.raises(error, match=words):
        family_model(name, DATA, **changes)


def test_the_advice_on_bounds_as_text_can_be_followed():
    data = DATA.assign(size=np.where(DATA["size"] <= 0.8, "<0.8", DATA["size"].astype(str)))
    with pytest.raises(DataError, match="censored='side'") as error:
        ctau.mixedlm("np.log(size) ~ x + (1 | g)", data)
    for statement in re.search("apart: (.*), then (.*), and fit", str(error.value)).groups():
        exec(statement, {"data": data, "pd": pd})
    fit = ctau.mixedlm("np.log(size) ~ x + (1 | g)", data, censored="side").fit("ml")
    assert fit.llf == pytest.approx(ctau.mixedlm("np.log(size) ~ x + (1 | g)", DATA, limits=(0.8, None)).fit("ml").llf)


def test_limits_are_in_the_columns_units_may_differ_by_row_and_cover_a_zero():
    data = DATA.assign(limit=np.where(DATA["k"], 0.9, np.nan))
    data["size"] = data["size"].mask(data["size"] < data["limit"], 0)
    before = data.copy()
    logged = ctau.mixedlm("np.log(size) ~ x + (1 | g)", data, limits=("limit", None)).fit("ml")
    by_hand = data.assign(y=np.log(data["size"].replace(0, 0.9)), side=-1 * (data["size"] == 0))
    assert logged.llf == pytest.approx(ctau.mixedlm("y ~ x + (1 | g)", by_hand, censored="side").fit("ml").llf)
    assert logged.nobs == len(data) and data.equals(before)
    assert_allclose(logged.predict(data.head()), np.exp(logged.predict(data.head(), scale="link")))
    assert "true values" in " ".join(logged.get_prediction(data.head()).notes)
    power = ctau.mixedlm("size ~ x + (1 | g)", data, limits=("limit", None), boxcox="auto").fit("ml")
    at_zero = ctau.mixedlm("size ~ x + (1 | g)", data, limits=("limit", None), boxcox=0).fit("ml")
    assert at_zero.llf == pytest.approx(logged.llf - np.log(data["size"][data["size"] > 0]).sum(), abs=1e-3)
    assert power.boxcox["lower"] < 0 < power.boxcox["upper"] and power.llf > at_zero.llf


def test_an_arm_that_is_wholly_censored_is_refused():
    with pytest.raises(DataError, match="where f is 'c'"):
        family_model("censored", DATA.assign(size=DATA["size"].mask(DATA["f"] == "c", 0.1)))


@pytest.mark.parametrize("estimator", ["ml", "adaptive"])
@pytest.mark.parametrize(
    ("name", "changes", "term"),
    [
        ("poisson", {"count": DATA["count"] * (DATA["f"] != "c")}, "f"),
        ("negative binomial", {"wide": DATA["wide"] * (DATA["f"] != "a")}, "f"),
        ("yes or no", {"answer": DATA["answer"].mask(DATA["f"] == "b", "yes")}, "f"),
        ("yes or no", {"answer": DATA["x"] > 0}, "x"),
        ("ratings", {"rating": DATA["rating"].mask(DATA["f"] == "c", "best")}, "f"),
    ],
)
def test_separation_names_the_term_and_gives_no_wald_test(name, changes, term, estimator):
    with pytest.warns(SeparationWarning, match=f"term .*'{term}'"):
        fit = family_model(name, DATA.assign(**changes)).fit(estimator)
    assert fit.pvalues.filter(regex=f"^{term}").isna().any() and np.isnan(fit.anova().loc[term, "pvalue"])
    if term == "f":
        assert fit.bse["x"] < 2 * family_model(name, DATA).fit(estimator).bse["x"]


def test_an_unused_category_is_dropped_with_a_note():
    fit = family_model("ratings", DATA.assign(rating=DATA["rating"].mask(DATA["rating"] == "fair", "poor"))).fit("ml")
    assert len(fit.thresholds) == 2 and "No row has the category 'fair'" in str(fit.summary())


@pytest.mark.parametrize("estimator", ["reml", "adaptive", "composite-tau"])
@pytest.mark.parametrize(
    ("y", "words"),
    [
        ((DATA["answer"] == "yes") * 1, "family='binomial'"),
        (DATA["count"] // 5, "family='negative-binomial'"),
        (DATA["rating"].cat.codes + 1, "family='ordinal'"),
        (DATA["size"].clip(0.9), r"limits=\(0.9, None\)"),
        (DATA["size"].clip(upper=3.5), r"limits=\(None, 3.5\)"),
    ],
)
def test_a_gaussian_fit_names_the_model_to_use(y, words, estimator):
    with caught() as warned:
        try:
            ctau.mixedlm("y ~ x + (1 | g)", DATA.assign(y=y)).fit(estimator)
            said = " ".join(str(each.message) for each in warned)
        except RobustLMMError as error:
            said = str(error)
    assert re.search(words, said)
