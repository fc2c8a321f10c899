"""Formulas mean what they mean in R, or are refused with what to write."""

import numpy as np
import patsy
import pytest
from helpers import assert_same_fit, caught, frame, reference_cases
from numpy.testing import assert_allclose

from robustlmm_py import ctau, transforms
from robustlmm_py.exceptions import ExactFitError, FormulaError, SingularInformationWarning

D = frame().assign(base=lambda d: np.cos(d.index), w=lambda d: np.sin(d.index) * 3)
FROM_R = reference_cases("from_r.json")


def fit(formula, data=D, estimator="reml", **options):
    return ctau.mixedlm(formula, data, **({} if "|" in formula else {"groups": "g"}) | options).fit(estimator)


@pytest.mark.parametrize("left", ["y - base", "y + base", "y**2", "y * base", "y / (base + 2)", "-y", "(y - base)"])
def test_the_left_side_is_arithmetic(left):
    assert_same_fit(fit(f"{left} ~ x"), fit("z ~ x", D.assign(z=D.eval(left))))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ t + t**2", r"I\(t\*\*2\)"),
        ("y ~ t + t^2", r"I\(t\*\*2\)"),
        ("y ~ t + (t + t**2 | g)", r"I\(t\*\*2\)"),
        ("y ~ np.log(t + 1)**2", r"I\(np.log\(t \+ 1\)\*\*2\)"),
        ("y ~ (x + t)^2", r"\(a \+ b\)\*\*2"),
        ("y ~ as.factor(k)", r"C\(name\)"),
        ("y ~ x:offset(w)", "offset has no coefficient"),
    ],
)
def test_a_habit_from_r_gets_the_way_to_write_it(formula, advice):
    with pytest.raises(FormulaError, match=advice):
        fit(formula)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("t + -1", ["t"]),
        ("-1 + t", ["t"]),
        ("t + 0", ["t"]),
        ("t - 1 + (1 | g)", ["t"]),
        ("t + (1 | g) - 1", ["t"]),
        ("(x + t)**2", ["Intercept", "x", "t", "x:t"]),
        ("x*t + -x:t", ["Intercept", "x", "t"]),
    ],
)
def test_terms_are_added_and_removed_as_in_r(right, names):
    assert list(fit(f"y ~ {right}").fe_params.index) == names


def test_a_basis_in_a_random_term_is_a_full_block():
    block = fit("y ~ t + (1 | g) + (0 + bs(t, df=3) | g)", frame(60, 8, irregular=True))
    assert len(block.params) == 2 + 1 + 6 and block.varcorr["g"].shape == (4, 4)


@pytest.mark.parametrize("term", ["0 + C(k) || g", "C(k) || g"])
def test_two_bars_give_a_factors_columns_no_covariance(term):
    result = fit(f"y ~ t + ({term})")
    assert len(result.params) == 4 and result.varcorr["g"].iloc[0, 1] == 0


@pytest.mark.parametrize("estimator", ["reml", "composite-tau"])
def test_an_offset_is_taken_from_the_response_and_added_to_predictions(estimator):
    plain, new = fit("y - w ~ x", estimator=estimator), D.iloc[:7].assign(w=100.0)
    for with_offset in (fit("y ~ x + offset(w)", D, estimator), fit("y ~ x", D, estimator, offset="w")):
        assert_same_fit(with_offset, plain)
        assert_allclose(with_offset.fittedvalues, plain.fittedvalues + D["w"])
        assert_allclose(with_offset.predict(new, conditional=True), plain.predict(new, conditional=True) + 100)
    arrays = ctau.MixedLM(D["y"], plain.model.exog, D["g"], offset=D["w"].to_numpy()).fit(estimator)
    assert_allclose(arrays.predict(plain.model.exog[:7], offset=100), plain.predict(new) + 100, rtol=1e-6)


@pytest.mark.parametrize("term", FROM_R["bases"])
def test_poly_and_ns_are_rs_on_fitted_and_new_rows(term):
    environment = patsy.EvalEnvironment([vars(transforms)])
    fitted = patsy.dmatrix(f"0 + {term}", {"x": np.array(FROM_R["x"])}, eval_env=environment)
    (new,) = patsy.build_design_matrices([fitted.design_info], {"x": np.array(FROM_R["new"])})
    assert_allclose(fitted, FROM_R["bases"][term]["fitted"], atol=1e-9)
    assert_allclose(new, FROM_R["bases"][term]["new"], atol=1e-8)


def test_names_that_need_quoting_and_other_ways_of_calling():
    name, data = "my x", D.rename(columns={"x": "my x", "k": "class"})
    expected = fit("y ~ x + (1 | g/k)")
    assert_same_fit(ctau.mixedlm('y ~ Q(name) + (1 | g/Q("class"))', data).fit("reml"), expected)
    captured = ctau.mixedlm("y ~ Q(name) + (1 | g/`class`)", data, eval_env=patsy.EvalEnvironment.capture())
    assert_same_fit(captured.fit("reml"), expected)
    assert name in captured.data.frame


def test_495_terms_can_be_added():
    rng = np.random.default_rng(0)
    data = {f"x{j}": rng.normal(size=700) for j in range(496)} | {"g": np.arange(700) // 7}
    assert ctau.mixedlm("x0 ~ " + " + ".join(list(data)[1:-1]), data, groups="g").k_fe == 496


def test_reml_does_not_advise_reml():
    with pytest.raises(ExactFitError, match="constant within groups") as error:
        fit("z ~ x", D.assign(z=np.sin(D["g"])))
    assert "reml" not in str(error.value)


def test_a_level_found_only_in_single_rows_gets_a_sane_estimate_and_the_cause():
    data = D[(D["g"] >= 4) | (D["visit"] == 0)]
    data = data.assign(f=data["f"].mask(data["g"] < 4, "z"))
    with caught() as found:
        estimate = fit("y ~ x + t + f", data, "composite-tau").params["f[T.z]"]
    messages = [str(warning.message) for warning in found if warning.category is SingularInformationWarning]
    assert abs(estimate) < 10 and "only in single-row groups" in messages[0]


def test_the_summary_shows_slips_in_the_random_part():
    crossed = fit("y ~ x + (1 | g) + (1 | k)").summary()
    assert "Levels of k: 2" in " ".join(str(crossed).split()) and "(1 | a/b)" in " ".join(crossed.extra_txt)
    assert "no random intercept" in " ".join(fit("y ~ x", vc_formula={"k": "0 + C(k)"}).summary().extra_txt)
