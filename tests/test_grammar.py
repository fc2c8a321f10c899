"""Properties that must hold over a grammar of formulas, column types and estimators.

Set ROBUSTLMM_SEEDS to try more seeds than a test run has time for.
"""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import caught
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.exceptions import CollinearityWarning, RobustLMMError, RobustLMMWarning
from robustlmm_py.inference import freedom

SEEDS = range(*map(int, os.environ.get("ROBUSTLMM_SEEDS", "12").split(",")))
ESTIMATORS = ["reml", "ml", "adaptive", "composite-tau", "reweighted"]
NUMBERS = ["np.log(x)", "I(x**2)", "center(x)", "standardize(x)", "I(x - x.mean())", "np.sqrt(age)", "I(x / age)"]
NUMBERS += ["np.maximum(age - 40, 0)", "x.rank()", "I(x - x.groupby(g).transform('mean'))", "day.dt.day"]
FACTORS = ["C(age > 45)", "I(x > 7)", "pd.cut(age, [0, 35, 50, 99])", "pd.qcut(x, 3)", "C(day.dt.day_of_week)"]
FACTORS += ["C(age // 25)", "np.where(x > 7, 'hi', 'lo')", "C(f == 'p')", "f.str.upper()", "C(x > age / 6, Sum)"]
SHAPES = ["arm + {}", "arm * {}", "0 + arm + {} + t", "arm + t * {}", "arm + arm:{}"]
RANDOM = [{"formula": "(1 | g)"}, {"formula": "(t | g)"}, {"formula": "(1 | g) + (1 | item)"}]
RANDOM += [{"formula": "(1 | g)", "correlation": "ar1", "time": "t"}, {"formula": "(1 | g)", "scale_formula": "~arm"}]
LABEL_TYPES = [object, "category", "string"]
NUMBER_TYPES = ["int64", "float64", "Int64", "uint8", "float32"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_data(rng):
    """With missing responses, an index that is not a range, and a few far values."""
    count = pick(rng, [14, 36])
    g, t = np.divmod(np.arange(5 * count), 5)
    data = pd.DataFrame({"g": g, "t": t, "arm": np.array(list("ABC"))[g % 3], "item": rng.integers(9, size=len(g))})
    data["age"] = rng.permutation(np.linspace(20, 69, count).astype(int))[g]
    data["x"] = np.exp(rng.normal(2, 0.5, len(g)))
    data["f"] = rng.choice(list("pqr"), len(g), p=[0.5, 0.3, 0.2])
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * t + rng.integers(3, size=len(g)), "D")
    effects = rng.normal(size=(count, 2))
    data["y"] = t + np.log(data["x"]) + effects[g, 0] + 0.4 * t * effects[g, 1] + rng.normal(size=len(g))
    data["y"] += 12 * (rng.random(len(g)) < 0.02)
    data = data.astype({"arm": pick(rng, LABEL_TYPES), "f": pick(rng, LABEL_TYPES), "t": pick(rng, NUMBER_TYPES)})
    data = data[rng.random(len(g)) > 0.1].sample(frac=1, random_state=0)
    return data.astype({"age": pick(rng, NUMBER_TYPES[:3])})


def fit(fixed, random, data, estimator):
    """A converged fit is finite but for the columns that it names as dropped, and every warning is one of ours."""
    with caught() as warned:
        model = ctau.mixedlm(data=data, **random | {"formula": f"y ~ {fixed} + {random['formula']}"})
        result = model.fit(estimator, progress=False, tol=1e-7 if estimator in ("reml", "ml") else 1e-6)
    categories = {warning.category for warning in warned}
    assert all(issubclass(category, RobustLMMWarning) for category in categories), categories
    assert result.converged and not np.isinf(result.to_frame()["estimate"]).any()
    assert result.to_frame()["estimate"].isna().any() == (CollinearityWarning in categories)
    return result


def computed(term, data):
    names = {
        "np": np,
        "pd": pd,
        "I": lambda values: values,
        "C": lambda values, *_: pd.Categorical(values),
        "Sum": None,
    }
    names |= {"center": lambda x: x - x.mean(), "standardize": lambda x: (x - x.mean()) / x.std(ddof=0)}
    return eval(term, names | dict(data.items()))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_term_in_the_formula_is_the_same_as_a_stored_column_or_is_refused(seed):
    rng = np.random.default_rng([1, seed])
    data = random_data(rng)
    term = pick(rng, FACTORS if seed % 2 else NUMBERS)
    shape, random, estimator = (pick(rng, choices) for choices in (SHAPES, RANDOM, ESTIMATORS))
    data["stored"] = computed(term, data)
    made, stored = (fit(shape.format(each), random, data, estimator) for each in (term, "stored"))
    close = {"rtol": 2e-3, "atol": 2e-4, "err_msg": f"{shape} {term} {random} {estimator}"}
    assert_allclose(made.fittedvalues, stored.fittedvalues, **close)
    assert_allclose(made.anova()[["F", "df_num"]], stored.anova()[["F", "df_num"]], **close)
    requests = [lambda result, name: result.get_prediction(data.iloc[:5].set_axis(range(900, 905))).summary_frame()]
    if seed % 2:
        requests.append(lambda result, name: result.marginal_means("arm").pairwise())
        requests.append(lambda result, name: result.marginal_means("arm", weights="proportional").table)
        requests.append(lambda result, name: result.marginal_means(name).table.sort_values("estimate"))
    else:
        requests.append(lambda result, name: result.marginal_means("arm", at={name: 1.5}).table)
        requests.append(lambda result, name: result.marginal_means("arm", trend=name).table)
    for request in requests:
        try:
            found = request(made, term)
        except RobustLMMError:
            assert any(word in term for word in ("rank", "groupby", "qcut")), term
        else:
            assert_allclose(found, request(stored, "stored"), **close)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_row_or_contrast_is_the_same_alone_and_in_any_batch(seed, monkeypatch):
    rng = np.random.default_rng([2, seed])
    data = random_data(rng)
    result = fit(pick(rng, ["arm * f + ns(x, df=2)", "arm * C(t) + f"]), pick(rng, RANDOM), data, pick(rng, ESTIMATORS))
    conditional = bool(seed % 2)
    many = pd.concat([data] * 3, ignore_index=True)
    alone = result.get_prediction(many.iloc[[7]], conditional).summary_frame()
    found = result.marginal_means(["arm", "f"])
    one = found.contrast({"first pair": np.eye(9)[0] - np.eye(9)[1]})
    for budget in (freedom._AT_ONCE, 3000):
        monkeypatch.setattr(freedom, "_AT_ONCE", budget)
        assert_allclose(result.get_prediction(many, conditional).summary_frame().iloc[[7]], alone, rtol=1e-7)
        assert_allclose(found.pairwise("none").iloc[[0]], one, rtol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_covariates_origin_and_unit_change_nothing_but_labels(seed):
    rng = np.random.default_rng([3, seed])
    data = random_data(rng).astype({"t": float})
    fixed = pick(rng, ["arm * t", "arm + poly(t, 2)", "arm * ns(t, df=2)", "arm + t + I(t**2)"])
    random = pick(rng, [*RANDOM, {"formula": "(1 | g)", "scale_formula": "~t"}])
    estimator = pick(rng, ESTIMATORS)
    origin, unit = pick(rng, [(2015, 1), (-40, 0.1), (0, 86400), (1000, 7)])
    plain, moved = (fit(fixed, random, each, estimator) for each in (data, data.assign(t=origin + unit * data["t"])))
    close = {"rtol": 2e-3, "atol": 2e-4, "err_msg": f"{fixed} {random} {estimator} {origin} {unit}"}
    assert_allclose(moved.fittedvalues, plain.fittedvalues, **close)
    assert_allclose(moved.marginal_means("arm").table, plain.marginal_means("arm").table, **close)
    slopes = [each.marginal_means("arm", trend="t").table[["estimate", "std_err"]] for each in (moved, plain)]
    assert_allclose(slopes[0] * unit, slopes[1], **close)


INTERCEPT = {"formula": "y ~ arm + x + (1 | g)"}
SERIES = {"formula": "y ~ arm + x", "groups": "g", "time": "t"}
CHAINS = [
    [INTERCEPT, {"formula": "y ~ arm + x + (t || g)"}, {"formula": "y ~ arm + x + (t | g)"}],
    [INTERCEPT, INTERCEPT | {"correlation": "ar1", "time": "day"}],
    [INTERCEPT, {"formula": "y ~ arm + x + (1 | g) + (1 | item)"}, {"formula": "y ~ arm + x + (x | g) + (1 | item)"}],
    [SERIES | {"correlation": name} for name in ("ar1", "toeplitz", "unstructured")],
    [SERIES | {"correlation": "exchangeable"}, SERIES | {"correlation": "toeplitz"}],
    [SERIES | {"correlation": "ar1"}, SERIES | {"correlation": "antedependence", "scale_formula": "~C(t)"}],
    [SERIES | {"correlation": "ar1"}, SERIES | {"correlation": "ar1", "correlation_by": "arm"}],
    [SERIES | {"correlation": "exponential", "coordinates": ["x"], "nugget": nugget} for nugget in (False, True)],
]


# With 47 no range beats independence, and with 135 a nugget has a second, lower maximum.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 47, 135}))
def test_a_model_never_has_a_lower_likelihood_than_one_nested_in_it(seed):
    rng = np.random.default_rng([4, seed])
    data = random_data(rng)
    estimator = pick(rng, ["ml", "reml"])
    chain = CHAINS[seed % len(CHAINS)]
    fits = [ctau.mixedlm(data=data, **model).fit(estimator) for model in chain]
    assert fits[0].converged and (np.diff([each.llf for each in fits if each.converged]) > -1e-4).all(), chain


def test_many_contrasts_each_keep_their_own_degrees_of_freedom():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(350), 4)
    y = rng.normal(size=360)[g] + rng.normal(size=1400) + 2 * (g // 12 == 1)
    result = ctau.mixedlm("y ~ C(site) + (1|g)", {"g": g, "site": g // 12, "y": y}).fit()
    assert result.marginal_means("site").pairwise()["df"].iloc[0] == pytest.approx(14.9, abs=0.05)
