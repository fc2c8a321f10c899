"""ANOVA tables and marginal means against lmerTest and emmeans."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, TEXTBOOK, frame, model_of, model_of_kind, reference_cases, textbook_model
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py.estimators import ESTIMATORS
from robustlmm_py.exceptions import OptionError

FROM_R = reference_cases("from_r.json")
CASES = [name for name, case in TEXTBOOK.items() if "anova" in case["reml"]]
# On the others lmerTest's df are not Kenward and Roger's.
BALANCED = set(CASES) - {"ratpups"}


@pytest.mark.parametrize("name", CASES)
def test_anova_means_and_tukey_are_those_of_r(name):
    fit, expected = textbook_model(name).fit("reml"), TEXTBOOK[name]["reml"]
    anova, means, tukey = (pd.DataFrame(expected[key]) for key in ("anova", "means", "tukey"))
    table, ours = fit.anova().loc[anova["term"]], fit.marginal_means(expected["means_of"])
    pairs = ours.pairwise()
    assert list(pairs.index) == list(tukey["contrast"]) and list(ours.table.index) == list(means["level"])
    assert_allclose(table[["F", "df_num"]], anova[["F", "df_num"]], rtol=1e-3)
    assert_allclose(ours.table[["estimate", "std_err"]], means[["estimate", "se"]], rtol=1e-3)
    assert_allclose(pairs[["estimate", "std_err"]], tukey[["estimate", "se"]], rtol=1e-3)
    if name in BALANCED:
        assert_allclose(table["df_denom"], anova["df_denom"], rtol=1e-3)
        assert_allclose(ours.table["df"], means["df"], rtol=1e-3)
        # R's ptukey is off by up to 1e-10 in the far tail, so there SciPy's law judges R's own t.
        far, t = tukey["pvalue"].to_numpy() < 1e-7, np.abs(tukey["estimate"] / tukey["se"])
        exact = stats.studentized_range.sf(t * 2**0.5, len(means), pairs["df"]) if far.any() else np.nan
        assert_allclose(pairs["pvalue"], tukey["pvalue"], rtol=1e-3, atol=1e-10)
        assert_allclose(pairs["pvalue"], np.where(far, exact, tukey["pvalue"]), rtol=1e-3, atol=1e-13)


def test_the_split_plot_anova_of_oats_is_exact():
    fit = textbook_model("oats").fit("reml", tol=1e-10)
    data = fit.model.data.frame

    def squares(*by):
        return ((data.groupby(list(by))["Y"].transform("mean") - data["Y"].mean()) ** 2).sum()

    whole_plots = (squares("B", "V") - squares("B") - squares("V")) / 10
    interaction = squares("N", "V") - squares("N") - squares("V")
    within = (squares("B", "V", "N") - squares("B", "V") - squares("N") - interaction) / 45
    expected = [
        [squares("N") / 3 / within, 3, 45],
        [squares("V") / 2 / whole_plots, 2, 10],
        [interaction / 6 / within, 6, 45],
    ]
    assert_allclose(fit.anova()[["F", "df_num", "df_denom"]], expected, rtol=1e-6)


def test_type_2_on_unbalanced_data_is_lmertests():
    table = textbook_model("ratpups").fit("reml").anova(2)
    assert_allclose(table["F"], pd.Series(FROM_R["ratpups_type_2"])[table.index], rtol=1e-3)


@pytest.mark.parametrize("estimator", ["reml", "reweighted"])
@pytest.mark.parametrize("kind", [2, 3])
def test_anova_does_not_depend_on_the_coding(kind, estimator):
    tables = [
        textbook_model("ratpups", formula=f"weight ~ {a}*{b} + Lsize + (1 | Litter)")
        .fit(estimator, tol=1e-9)
        .anova(kind)
        for a, b in (("Treatment", "sex"), ("C(Treatment, Helmert)", "C(sex, Sum)"))
    ]
    assert_allclose(*tables, rtol=1e-5)


def test_a_note_says_where_covariates_are_held():
    fit = textbook_model("bodyweight").fit("reml")
    assert "'Time' is tested where that is 0" in fit.anova().notes[0]
    assert "At Time = 33.5" in repr(fit.marginal_means("Diet"))


def test_means_by_a_factor_slopes_splines_and_dunnett_are_emmeans():
    oats = textbook_model("oats").fit("reml")
    by = oats.marginal_means("N", by="V").table
    assert_allclose(by[["estimate", "std_err", "df"]], pd.DataFrame(FROM_R["oats_by"]), rtol=1e-4)
    assert_allclose(oats.marginal_means("V").versus("Golden.rain")["pvalue"], FROM_R["oats_dunnett"], atol=1e-3)
    slopes = textbook_model("bodyweight").fit("reml").marginal_means("Diet", trend="Time").table
    assert_allclose(slopes[["estimate", "std_err", "df"]], pd.DataFrame(FROM_R["bodyweight_trend"]), rtol=5e-3)
    spline = textbook_model("bodyweight", formula="weight ~ ns(Time, df=3)*Diet + (1 | Rat)").fit("reml")
    means = spline.marginal_means("Diet", by="Time", at={"Time": [10, 50]}).table
    assert_allclose(means[["estimate", "std_err"]], pd.DataFrame(FROM_R["bodyweight_spline"]), rtol=1e-4)


def test_a_slope_goes_through_a_transform():
    fit = model_of(frame(), formula="y ~ np.log(t + 1) + I(t**2) + x").fit("reml")
    slope = fit.marginal_means(None, at={"t": 3}, trend="t").table["estimate"].iloc[0]
    assert slope == pytest.approx(fit.params["np.log(t + 1)"] / 4 + 6 * fit.params["I(t ** 2)"], rel=1e-7)


def test_adjustments_are_ordered():
    means = textbook_model("gun").fit("reweighted").marginal_means("Physique")
    none, tukey, holm, bonferroni = (
        means.pairwise(adjust)["pvalue"] for adjust in ("none", "tukey", "holm", "bonferroni")
    )
    assert (none < tukey).all() and (tukey <= bonferroni).all() and (none <= holm).all() and (holm <= bonferroni).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_reports_the_same_after_loading(estimator):
    fit = model_of(frame(), formula="y ~ x + t*f").fit(estimator)
    again = pickle.loads(pickle.dumps(fit))
    assert fit.anova().notna().all(axis=None) and fit.anova().equals(again.anova())
    assert fit.marginal_means("f").pairwise().equals(again.marginal_means("f").pairwise())
    assert_allclose(fit.check().table["pvalue"], again.check().table["pvalue"], rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_term_of_one_column_has_its_t_test_in_every_design(kind):
    fit = model_of_kind(kind).fit("reweighted")
    assert_allclose(fit.anova()["pvalue"], fit.pvalues[["x", "t", "arm"]], rtol=1e-5)
    assert fit.marginal_means("arm", at={"arm": [0, 1]}).versus(0)["pvalue"].iloc[0] == pytest.approx(
        fit.pvalues["arm"]
    )


def test_what_cannot_be_estimated_is_marked():
    data = frame(60)
    data.loc[lost := data["g"] == 59, "f"] = "d"
    data.loc[lost, "y"] = [1e3, -1e4, 1e5, -1e6, 1e7]
    table = model_of(data).fit("reweighted").marginal_means("f").table
    assert list(table["estimate"].isna()) == [False, False, False, True]
    assert any("cannot be estimated" in note for note in table.notes)


def test_the_plot_draws_the_table():
    means = textbook_model("oats").fit("reweighted").marginal_means("N", by="V")
    (ax,) = (figure := means.plot()).axes
    assert_allclose(
        np.concatenate([bars.lines[0].get_ydata() for bars in ax.containers]).astype(float), means.table["estimate"]
    )
    assert [text.get_text() for text in ax.get_legend().texts] == ["Golden.rain", "Marvellous", "Victory"]
    plt.close(figure)


def test_wrong_names_are_refused_with_the_right_ones():
    fit = textbook_model("oats").fit("reml")
    for call, message in (
        (lambda: fit.marginal_means("B"), "'N', 'V'"),
        (lambda: fit.marginal_means("V", at={"N": "0.8cwt"}), "0.6cwt"),
        (lambda: fit.marginal_means("V").versus("Oats"), "Victory"),
        (lambda: fit.marginal_means("V", trend="N"), "numeric"),
        (lambda: fit.anova(1), "2 or 3"),
    ):
        with pytest.raises(OptionError, match=message):
            call()
