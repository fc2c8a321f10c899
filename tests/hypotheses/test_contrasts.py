"""Weights, the response scale and contrasts against emmeans, and the adjustments against simulation."""

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import fit, series, trial
from helpers import TRIALS, trial_cases, trial_model
from numpy.testing import assert_allclose

from robustlmm_py.exceptions import OptionError
from robustlmm_py.hypotheses.families import polynomials
from robustlmm_py.inference.multiplicity import multivariate_t_law, tukey_law


def assert_as_in_r(table, rows):
    expected = pd.DataFrame(rows).reindex(columns=["estimate", "se_kr", "df_kr", "lower", "upper"]).astype(float)
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-4, atol=1e-5)
    assert_allclose(table["std_err"], expected["se_kr"], rtol=0.005)
    assert_allclose(table["df"], expected["df_kr"], rtol=0.02)
    assert_allclose(table[["lower", "upper"]], expected[["lower", "upper"]], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", trial_cases("means"))
def test_means_and_contrasts_are_those_of_emmeans(name):
    case = TRIALS[name]
    ask = case["ask"]
    result = trial_model(name).fit("reml", cov_type="kenward-roger")
    found = result.marginal_means(ask["of"], weights=ask["weights"], scale=ask.get("type", "link"))
    labels = [":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in found.table.index]
    assert_as_in_r(found.table.set_axis(labels).loc[[row["level"] for row in case["means"]]], case["means"])
    which = ask.get("contrast")
    if "interaction" in ask:
        table = found.interaction()
    elif which is not None:
        table = (
            found.pairwise()
            if which == "pairwise"
            else found.contrast(which if isinstance(which, str) else {"custom": which})
        )
    else:
        return
    assert_as_in_r(table, case["contrasts"])
    assert_allclose(table["pvalue"], [row["pvalue"] for row in case["contrasts"]], rtol=0.01, atol=1e-6)


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("np.log(y)", np.exp),
        ("np.log10(y + 2)", lambda value: 10**value - 2),
        ("I(np.log1p(y))", np.expm1),
        ("np.sqrt(y)", np.square),
        ("y", lambda value: value),
    ],
)
def test_the_response_scale_undoes_the_left_side(left, undo):
    result = fit(f"{left} ~ arm + t + (1|g)", trial(), "adaptive")
    link, response = (result.marginal_means("arm", scale=scale) for scale in ("link", "response"))
    limits = ["estimate", "lower", "upper"]
    assert_allclose(response.table[limits], undo(link.table[limits]))
    assert_allclose(response.pairwise()["pvalue"], link.pairwise()["pvalue"])
    assert response.pairwise().index[0] == ("A / B" if "log" in left else "A - B")


def test_a_left_side_that_cannot_be_undone_is_refused():
    def log(values):
        return np.log2(values)

    for left in ("I(y**2)", "log(y)", "np.log(y) - np.log(base)"):
        with pytest.raises(OptionError, match="undoes a logarithm"):
            fit(f"{left} ~ arm + (1|g)", trial()).marginal_means("arm", scale="response")


def test_the_users_contrasts_by_position_or_by_level():
    found = fit("y ~ arm*f + (1|g)", trial()).marginal_means("arm", by="f")
    given = found.contrast({"list": [1, 0, -1], "dict": {"C": -1, "A": 1}, "series": pd.Series({"C": -1, "A": 1})})
    assert_allclose(given.to_numpy(), np.repeat(found.pairwise("none").loc["A - C"].to_numpy(), 3, axis=0))
    for wrong in ({"short": [1, -1]}, {"unknown": {"Z": 1}}, {"zero": [0, 0, 0]}, "cubic", [1, 0, -1]):
        with pytest.raises(OptionError, match="contrast"):
            found.contrast(wrong)
    with pytest.raises(OptionError, match="two factors"):
        found.interaction()


def test_polynomials_are_those_of_the_tables():
    assert polynomials(np.arange(5)).coefficients.tolist() == [
        [-2, -1, 0, 1, 2],
        [2, -1, -2, -1, 2],
        [-1, 2, 0, -2, 1],
        [1, -4, 6, -4, 1],
    ]


def test_dunnett_over_serial_visits_is_the_multivariate_t():
    visits = series(seed=3, n_groups=40, length=9, phi=0.9)
    result = fit("y ~ C(t)", visits.assign(y=visits["y"] - 0.1 * visits["t"]), groups="g", time="t", correlation="ar1")
    assert_allclose(result.marginal_means("t").versus(4)["pvalue"].iloc[:3], [0.033, 0.035, 0.347], atol=0.002)


def test_the_multivariate_t_of_all_pairs_is_tukeys_law_far_into_the_tail():
    pairs = (np.eye(5)[:, None] - np.eye(5))[np.triu_indices(5, 1)]
    simulated = multivariate_t_law(pairs @ pairs.T / 2)
    t = np.array([1, 2, 3, 5, 9.0])
    df = np.array([5, 12, 30, 100, 1000.0])
    assert_allclose(simulated.tail(t, df), tukey_law(5).tail(t, df), rtol=0.01)
    assert_allclose(tukey_law(5).tail(tukey_law(5).quantile(0.05, df), df), 0.05, rtol=1e-7)
