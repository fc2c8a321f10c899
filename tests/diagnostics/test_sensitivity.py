"""Why a robust fit differs from REML: the list of culprits is short, right, and confirmed by an independent refit."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import KINDS, frame, layered, model_of, model_of_kind, textbook_model
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets
from robustlmm_py.estimators import ESTIMATORS

SLEEP = "Reaction ~ Days + (Days | Subject)"


def mistyped():
    data = datasets.load("sleepstudy")
    data.loc[[8, 9], "Reaction"] *= 10
    return data.set_axis([f"r{number}" for number in data.index])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_names_the_mistyped_rows(estimator):
    data = mistyped()
    found = ctau.mixedlm(SLEEP, data).fit(estimator).sensitivity()
    assert found.explained and set(found.culprits["label"]) == {"r8", "r9"} and set(found.culprits["kind"]) == {"cell"}
    without = ctau.mixedlm(SLEEP, data.drop(["r8", "r9"])).fit("ml" if estimator == "ml" else "reml")
    assert f"(Subject 308), {'ML' if estimator == 'ml' else 'REML'} gives {without.params['Days']:.1f}" in found.text


def test_the_table_and_the_gaps_are_those_of_separate_fits():
    data = mistyped()
    robust, reml = (ctau.mixedlm(SLEEP, data).fit(estimator) for estimator in ("adaptive", "reml"))
    found = robust.sensitivity()
    gap = (reml.fe_params - robust.fe_params) / robust.bse_fe
    expected = [robust.fe_params, reml.fe_params, gap, robust.pvalues[:2], reml.pvalues[:2]]
    assert_allclose(found.table, np.column_stack(expected))
    assert_allclose(reml.sensitivity().table, found.table)
    for count in (1, 2):
        without = ctau.mixedlm(SLEEP, data.drop(found.culprits["label"][:count])).fit("reml")
        left = ((without.fe_params - robust.fe_params) / robust.bse_fe).abs().max()
        assert found.culprits["gap"].iloc[count - 1] == pytest.approx(left, abs=0.01)
    assert "Days is significant in this fit (p < 0.001) but not under REML" in found.text
    plt.close(found.plot())


@pytest.mark.parametrize("kind", KINDS)
def test_a_far_cell_is_named_in_every_design(kind):
    data = layered()
    data.loc[7, "y"] += 300
    found = model_of_kind(kind, data).fit("adaptive").sensitivity()
    # With a variance for each visit, REML gives the spoilt visit no weight, and only its errors suffer.
    assert found.explained and found.culprits["label"].tolist() == ([] if kind == "unstructured" else [7])


@pytest.mark.parametrize(("kind", "factor"), [("two blocks", "g"), ("crossed", "i"), ("ar1", "pupil")])
def test_a_shifted_level_is_named_as_one(kind, factor):
    data = layered()
    data.loc[data[factor] == 3, "y"] += 60
    found = model_of_kind(kind, data).fit("adaptive").sensitivity()
    assert found.explained and found.culprits.iloc[:, :3].to_numpy().tolist() == [["level", factor, 3]]


def test_fits_that_agree_have_no_culprits():
    found = model_of(frame()).fit("adaptive").sensitivity()
    assert found.explained and found.culprits.empty and "agree" in found.text
    assert list(found.culprits) == ["kind", "factor", "label", "gap"]


def test_errors_that_cancel_in_the_estimates_are_named_for_the_precision_they_cost():
    data = frame()
    data.loc[[2, 17], "y"] += [60, -60]
    data.loc[17, ["x", "f"]] = data.loc[2, ["x", "f"]]
    found = model_of(data, formula="y ~ t + f").fit("adaptive").sensitivity()
    assert found.culprits.empty and "without row 2 (g 0) and row 17 (g 3)" in found.text


def test_a_skewed_tail_is_not_blamed_on_a_few_rows():
    data = frame(300)
    data["y"] += np.exp(2 * np.random.default_rng(0).normal(size=len(data))).clip(0, 25)
    found = model_of(data).fit("adaptive").sensitivity()
    assert not found.explained and found.culprits.empty and "skewed tail" in found.text


def test_noisy_groups_and_a_wrong_model_are_named_as_causes():
    assert "noise that differs by townid" in textbook_model("hedonic").fit("adaptive").sensitivity().text
    assert "between and within groups" in textbook_model("fatalities").fit().sensitivity().text


def test_dropped_columns_missing_rows_and_arrays():
    data = frame().assign(z=lambda data: 2 * data["x"])
    data.loc[3, "x"] = np.nan
    data.loc[9, "y"] = 500
    assert model_of(data, formula="y ~ center(x) + z + t").fit().sensitivity().culprits["label"].tolist() == [9]
    arrays = ctau.MixedLM(data["y"], data[["t"]].assign(one=1.0), data["g"]).fit("adaptive")
    assert arrays.sensitivity().culprits["label"].tolist() == [9]


def test_a_comparison_shows_what_each_fit_set_aside():
    model = ctau.mixedlm(SLEEP, mistyped())
    fits = {name: model.fit(name) for name in ("adaptive", "reml")}
    count = (fits["adaptive"].weights < 0.5).sum()
    assert ctau.compare(fits).tables[2].loc["Rows set aside"].tolist() == [f"{count} ({count / 180:.1%})", "0 (0.0%)"]
