"""Inputs that must be refused, with the column, the cause and the remedy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import frame, model_of

from robustlmm_py import ctau, datasets, exceptions

CLEAN = frame(60, 6)
ONES = np.ones((6, 6))


def with_value(name, value, row=7):
    return CLEAN.assign(**{name: CLEAN[name].astype(object).mask(CLEAN.index == row, value)})


def with_varcov(matrix, **changes):
    return {"re_formula": None, "time": "visit", "varcov": {"v": matrix}} | changes


MODELS = {
    "infinite response": (with_value("y", np.inf), {}, "Data", "'y' is infinite in the row labelled 7.* NaN"),
    "infinite in a transform": (
        with_value("x", -np.inf),
        {"formula": "y ~ center(x)"},
        "Data",
        "'x' is infinite in the row labelled 7",
    ),
    "log of zero": (
        CLEAN,
        {"formula": "y ~ np.log(t)"},
        "Data",
        r"'np.log\(t\)' is infinite in the rows labelled 0, 6",
    ),
    "root of a negative": (CLEAN, {"formula": "y ~ np.sqrt(t - 1)"}, "Data", "not a number in the rows labelled 0, 6"),
    "decimal comma": (with_value("x", "3,5"), {}, "Data", "'x' is text .* '3,5'.* decimal=','"),
    "n/a": (with_value("t", "n/a"), {}, "Data", "'t' is text .* 'n/a'.* na_values"),
    "detection limit": (with_value("x", "<0.1"), {"formula": "y ~ np.exp(x)"}, "Data", "'x' is text .* '<0.1'"),
    "numbers as text": (CLEAN.astype({"x": str}), {}, "Data", r"'x' is text .*to_numeric.* C\(x\)"),
    "text response": (CLEAN.assign(y=CLEAN["f"]), {}, "Data", "response 'y' is text"),
    "boolean response": (CLEAN.assign(y=CLEAN["y"] > 3), {}, "Data", "response 'y' is boolean"),
    "no response": (CLEAN, {"formula": "~ x"}, "Formula", "needs one response"),
    "date predictor": (CLEAN.assign(t=pd.to_datetime(CLEAN["t"], unit="D")), {}, "Data", "'t' holds dates"),
    "one level": (CLEAN.query("f == 'a'"), {}, "Data", "'f' has the one level 'a'"),
    "misspelt": (CLEAN, {"formula": "y ~ vist"}, "Formula", "no column 'vist'.* Did you mean 'visit'"),
    "misspelt groups": (CLEAN, {"groups": "G"}, "Data", "no column 'G'.* 'g'"),
    "a builtin's name": (CLEAN, {"formula": "y ~ id"}, "Formula", "no column 'id'"),
    "R's log": (CLEAN, {"formula": "y ~ log(t)"}, "Formula", "np.log"),
    "R's power": (CLEAN, {"formula": "y ~ I(visit^2)"}, "Formula", r"write I\(visit\*\*2\)"),
    "space in a name": (CLEAN.assign(**{"x 1": 1}), {"formula": "y ~ x 1"}, "Formula", r'Q\("x 1"\)'),
    "dot in a name": (CLEAN.assign(**{"x.a": 1}), {"re_formula": "~x.a"}, "Formula", r'Q\("x.a"\)'),
    "dash in a name": (CLEAN.assign(**{"pre-test": 1}), {"formula": "y ~ pre-test"}, "Formula", r'Q\("pre-test"\)'),
    "column twice": (CLEAN[["y", "x", "x", "t", "f", "g"]], {}, "Data", "more than one column named 'x'"),
    "no groups": (CLEAN, {"groups": None}, "Option", "give groups="),
    "short groups": (CLEAN, {"groups": np.arange(5)}, "Data", "each of 360 rows"),
    "one group": (CLEAN.assign(g=1), {}, "Data", "'g' has only one group"),
    "single rows": (CLEAN.assign(g=CLEAN.index), {}, "Data", "'g' has a single row"),
    "no rows": (CLEAN.assign(x=np.nan), {}, "Data", "No rows .* 360 in 'x'"),
    "not a table": ([1, 2], {}, "Data", "data frame"),
    "two common visits": (
        CLEAN.query("visit < 2"),
        {},
        "Identifiability",
        "cannot separate 'Residual Var', 'g Var', 'g x t Cov', 't Var'",
    ),
    "component is the group": (
        CLEAN,
        {"vc_formula": {"f": "0 + C(f)"}},
        "Identifiability",
        "cannot separate 'g Var', 'f Var'",
    ),
    "component is the row": (
        CLEAN,
        {"vc_formula": {"v": "0 + C(visit)"}},
        "Identifiability",
        "cannot separate 'Residual Var', 'v Var'",
    ),
    "groups also fixed": (CLEAN, {"formula": "y ~ C(g)"}, "Identifiability", "variance of 'g' is not identified"),
    "many-level block": (
        CLEAN.assign(item=CLEAN.index % 50),
        {"re_formula": "~C(item)"},
        "SizeLimit",
        r"'C\(item\)' .* 50 levels.* vc_formula",
    ),
    "repeated occasion": (
        with_value("visit", 0),
        {"time": "visit"},
        "Data",
        r"occasion 0 of 'visit' is repeated within the group 1 \(row 7\)",
    ),
    "varcov shape": (CLEAN, with_varcov(ONES[:5, :5]), "Data", r"varcov\['v'\] has shape \(5, 5\).* 6 x 6"),
    "varcov asymmetric": (CLEAN, with_varcov(np.triu(ONES)), "Data", r"varcov\['v'\] is not symmetric"),
    "varcov without time": (CLEAN, with_varcov(ONES, time=None), "Option", "needs time="),
    "varcov is the identity": (CLEAN, with_varcov(np.eye(6)), "Identifiability", "'Residual Var', 'v Var'"),
    "unknown argument": (CLEAN, {"re_fromula": "~t"}, "UnknownArgument", "Did you mean 're_formula'"),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_that_are_refused(name):
    data, changes, category, words = MODELS[name]
    with pytest.raises(getattr(exceptions, f"{category}Error"), match=words):
        model_of(data, **changes)


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "composite-s", "reweighted", "tau"])
@pytest.mark.parametrize(
    "y",
    [
        CLEAN["y"] * 0 + 3,
        (1 + 2 * CLEAN["x"]).mask(CLEAN["g"] < 24, CLEAN["y"]),
        CLEAN.groupby("g")["y"].transform("first"),
    ],
    ids=["constant", "60% on a line", "constant within groups"],
)
def test_an_exact_fit(y, estimator):
    with pytest.raises(exceptions.ExactFitError, match="exact fit"):
        model_of(CLEAN.assign(y=y), re_formula="1").fit(estimator)


def test_a_variance_that_changes_no_shape_is_refused_by_the_estimators_that_see_only_shapes():
    data = CLEAN.assign(wide=(CLEAN["f"] == "a") * 1.0)
    model = model_of(data, re_formula=None, vc_formula={"wide": "0 + C(visit):wide"})
    with pytest.raises(exceptions.IdentifiabilityError, match="'wide Var' cannot be identified by this estimator"):
        model.fit()
    assert model.fit("reml").converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "composite_tau"}, "Did you mean 'composite-tau'"),
        ({"rho": "huber"}, "rho='huber'"),
        ({"rho": "rocke"}, "no second function"),
        ({"tuning": (2, 1)}, "c1 <= c2"),
        ({"tuning": "DASvar"}, "tuning must be"),
        ({"estimator": "ml", "rho": "optimal"}, "rho does not apply"),
        ({"estimator": "reml", "init": "2sgs"}, "init='2sgs' is not available"),
        ({"estimator": "smdm", "min_ratio": 0.01}, "min_ratio does not apply"),
        ({"estimator": "smdm", "cov_type": "sandwich"}, "Choose from 'model'"),
        ({"cov_type": "robust"}, "cov_type='robust' is not available"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"min_ratio": -1}, "min_ratio must be"),
        ({"max_partners": 1}, "max_partners must be"),
        ({"maxiter": 0}, "maxiter must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"start_params": [1, 2]}, "needs 8 finite numbers"),
        ({"max_iter": 5}, "Did you mean 'maxiter'"),
        ({"method": "smdm"}, "estimator='smdm'"),
        ({"free": None}, r"\(t \|\| g\)"),
    ],
    ids=str,
)
def test_options_that_are_refused(options, words):
    with pytest.raises(exceptions.OptionError, match=words):
        model_of(CLEAN).fit(**options)


def test_options_that_do_not_suit_the_design():
    with pytest.raises(exceptions.OptionError, match="varcov does not apply"):
        model_of(CLEAN, **with_varcov(ONES)).fit("smdm")
    with pytest.raises(exceptions.OptionError, match="common occasions"):
        model_of(frame(irregular=True)).fit(init="2sgs")
    with pytest.raises(exceptions.OptionError, match="more groups"):
        model_of(frame(8, 10)).fit("s")
    with pytest.raises(exceptions.OptionError, match="no data set"):
        datasets.load("iris")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"formula": "y ~ C(row)"}, "columns; the limit is 500"),
        ({"formula": "y ~ C(row // 100) * C(row % 100)"}, "columns; the limit is 500"),
        ({"re_formula": "~bs(x, df=12)"}, "13 correlated effects; the limit is 12"),
        ({"vc_formula": {f"v{j}": "0 + x" for j in range(101)}}, "101 variance parameters; the limit is 100"),
        (
            {"formula": "y ~ x + (1 | a) + (1 | b)", "groups": None, "re_formula": None},
            "random effects; the limit is 6,000",
        ),
    ],
    ids=["levels", "cells", "block", "components", "effects"],
)
def test_size_limits_are_enforced_before_the_memory_is_taken(changes, words):
    data = frame(4000).assign(row=lambda d: d.index, a=lambda d: d.index // 3, b=lambda d: d.index % 6500)
    tracemalloc.start()
    with pytest.raises(exceptions.SizeLimitError, match=words):
        model_of(data, **changes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_too_many_couples():
    with pytest.raises(exceptions.SizeLimitError, match="Lower max_partners"):
        model_of(frame(2, 11_000), formula="y ~ x", re_formula="1").fit(max_partners=None)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ((CLEAN["y"], np.ones((5, 2)), CLEAN["g"]), "each of 360 rows"),
        ((CLEAN[["y", "x"]], CLEAN["x"], CLEAN["g"]), "one column"),
        ((CLEAN["y"], CLEAN[["x", "f"]], CLEAN["g"]), "'f' is not numeric"),
        ((CLEAN["y"] > 0, CLEAN["x"], CLEAN["g"]), "boolean"),
        ((CLEAN["y"], with_value("x", np.inf)["x"], CLEAN["g"]), "'x' is infinite in the row labelled 7"),
    ],
)
def test_arrays_that_are_refused(arrays, words):
    with pytest.raises(exceptions.DataError, match=words):
        ctau.RobustMixedLM(*arrays)
