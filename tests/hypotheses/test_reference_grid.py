"""Means and slopes follow what each term is. What cannot be placed on a grid is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import fit, means, trial
from numpy.testing import assert_allclose

from robustlmm_py.exceptions import FormulaError, OptionError, SizeLimitError

d = trial()


@pytest.mark.parametrize(
    "term", ["d.x", "d['x']", "np.log(d.x)", "I(t * d.x)", "d.x.to_numpy()", "d.loc[t.index, 'x']"]
)
def test_a_term_that_reaches_past_the_data_has_no_value_on_other_rows(term):
    result = fit(f"y ~ arm + {term} + (1|g)", d)
    for call in (lambda: result.marginal_means("arm"), lambda: result.predict(d.head(3).assign(x=1.0))):
        with pytest.raises(FormulaError, match="outside the data"):
            call()
    assert_allclose(result.predict(d), result.predict())


def test_a_term_that_is_named_is_set_or_moved_itself():
    logs = fit("y ~ arm*np.log(x) + (1|g)", d)
    assert_allclose(means(logs, "arm", trend="np.log(x)"), [2.04, 1.78, 1.89], atol=0.005)
    assert_allclose(means(logs, "arm", at={"np.log( x )": 2}), means(logs, "arm", at={"x": np.exp(2)}))
    centred = fit("y ~ arm*center(age) + (1|g)", d)
    assert_allclose(means(centred, "arm", at={"center(age)": 0}), means(centred, "arm"))


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("x + np.log(x)", {"trend": "np.log(x)"}, "cannot move without 'x'"),
        ("x + I(x**2)", {"at": {"I(x**2)": 4}}, "cannot move without 'x'"),
        ("ns(x, df=3)", {"trend": "ns(x, df=3)"}, "3 columns"),
        ("np.log(x)", {"at": {"np.log(x)": 1, "x": 2}}, "Both"),
        ("C(age > 45)", {"trend": "age"}, "only through a factor"),
        ("x", {"at": {"x": "ten"}}, "finite numbers"),
    ],
)
def test_a_term_that_cannot_move_alone_is_refused(terms, options, words):
    with pytest.raises(OptionError, match=words):
        fit(f"y ~ arm + {terms} + (1|g)", d).marginal_means("arm", **options)


def test_a_factor_made_of_a_number_follows_it_only_when_asked():
    result = fit("y ~ arm*C(age > 45) + (1|g)", d)
    by_level = result.marginal_means("C(age > 45)").table["estimate"]
    assert list(by_level.index) == [False, True]
    assert_allclose(means(result, "age", at={"age": [30, 60]}), by_level)


@pytest.mark.parametrize(
    ("step", "at"),
    [("I(t > 2)", None), ("I(t >= 3)", {"t": 3}), ("I(t > 2)", {"t": 2}), ("I(1.0 * (t > 2))", {"t": 2})],
)
def test_a_slope_does_not_straddle_a_step(step, at):
    assert_allclose(
        means(fit(f"y ~ arm*t + {step} + (1|g)", d), "arm", trend="t", at=at), [0.253, 0.335, 0.272], atol=5e-4
    )


def test_slopes_at_corners_ends_and_small_values():
    bent = fit("y ~ t + np.maximum(t - 2, 0) + (1|g)", d)
    at_corner = bent.marginal_means(None, trend="t", at={"t": 2}).table
    assert (
        at_corner["estimate"].iloc[0] == pytest.approx(bent.fe_params.iloc[1:].sum())
        and "corner" in at_corner.notes[-1]
    )
    spline = fit("y ~ bs(t, df=3) + (1|g)", d)
    cubic = fit("y ~ t + I(t**2) + I(t**3) + (1|g)", d)
    assert_allclose(*(means(each, "t", trend="t", at={"t": [0, 4]}) for each in (spline, cubic)), rtol=1e-5)
    doses = d.assign(dose=np.random.default_rng(0).choice(10.0 ** np.arange(-3, 4), len(d)))
    dosed = fit("y ~ np.log(dose) + (1|g)", doses)
    assert_allclose(means(dosed, None, trend="dose", at={"dose": 1e-3}), dosed.fe_params.iloc[1] / 1e-3, rtol=1e-6)


def test_a_column_of_zeros_and_ones_is_a_factor_when_asked_for():
    result = fit("y ~ arm + sex + age + (1|g)", d)
    assert_allclose(means(result, "sex"), [17.3, 19.9], atol=0.05)
    assert "sex has two values, and is held at its mean" in " ".join(result.marginal_means("arm").table.notes)
    assert "age is a number" in " ".join(result.marginal_means("age").table.notes)


@pytest.mark.parametrize("terms", ["arm + base", "arm"])
def test_an_offset_moves_with_its_column(terms):
    result = fit(f"y ~ {terms} + (1|g)", d, offset="base")
    new = pd.DataFrame({"arm": list("ABC"), "base": 20})
    assert_allclose(means(result, "arm", at={"base": 20}), result.predict(new))
    assert_allclose(means(result, "arm", trend="base"), 1 + result.fe_params.get("base", 0))


def test_proportional_weights_are_the_mean_prediction_over_the_other_factors():
    result = fit("y ~ arm*f + f*C(sex) + arm*C(sex) + t + (1|g)", d)
    expected = [result.predict(d.assign(f=level, t=d["t"].mean())).mean() for level in "pq"]
    assert_allclose(means(result, "f", weights="proportional"), expected)
    some = d[d["arm"] != "C"]
    expected = [result.predict(some.assign(f=level, t=d["t"].mean())).mean() for level in "pq"]
    assert_allclose(means(result, "f", weights="proportional", at={"arm": ["B", "A"]}), expected)


def test_a_grid_that_is_too_large_is_refused_before_it_takes_memory():
    rng = np.random.default_rng(0)
    names = [f"f{number}" for number in range(12)]
    result = fit(
        f"y ~ {' + '.join(names)} + (1|g)", d.assign(**{name: rng.choice(list("abcde"), len(d)) for name in names})
    )
    tracemalloc.start()
    with pytest.raises(SizeLimitError, match="grid"):
        result.marginal_means(names)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7 and len(result.marginal_means("f0", weights="proportional").table) == 5
