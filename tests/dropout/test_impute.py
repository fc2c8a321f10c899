"""Imputations against a literal dense version and against published estimates; pooling against its formulas."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import DataError, NotAvailableError, OptionError

TRIAL = datasets.load("antidepressant")
MEAN = "change ~ C(visit)*(baseline + therapy)"
MMRM = {"groups": "patient", "time": "visit", "correlation": "unstructured"}
LAST = ("change ~ baseline + therapy", "visit == 7")
TERM = "therapy[T.placebo]"
PLACEBO = {"therapy": "placebo"}
STRATEGIES = ["at-random", "jump-to-reference", "copy-reference", "copy-increments"]
FIT = ctau.mixedlm(MEAN, TRIAL, **MMRM).fit("reml")
# Few patients, among them the one with a gap, so that a jackknife is quick.
SMALL = TRIAL[TRIAL["patient"].between(3410, 3760)]


def means(fit, strategy="at-random", **arguments):
    return fit.impute(strategy, reference=PLACEBO, method="conditional-mean", n_jobs=1, **arguments)


@pytest.mark.parametrize(
    ("strategy", "estimate", "error"),
    list(zip(STRATEGIES, [2.802, 2.126, 2.371, 2.449], [1.107, 0.858, 0.981, 1.001], strict=True)),
)
def test_the_antidepressant_trial(strategy, estimate, error):
    row = means(FIT, strategy).analyse(*LAST).table.loc[TERM]
    assert_allclose(row[["estimate", "std_err"]], [estimate, error], atol=6e-4)


def literal_law(fit, rows, strategy):
    """Of one patient's missing values: gaps at random, and the rest given all before under the reference's law."""

    def covariance(arm):
        complete = SMALL[SMALL["therapy"] == arm].groupby("patient").filter(lambda seen: len(seen) == 4)
        return fit.marginal_cov(complete["patient"].iloc[0]).to_numpy()

    own, reference = (fit.predict(frame).to_numpy() for frame in (rows, rows.assign(therapy="placebo")))
    y = rows["change"].to_numpy()
    seen = ~np.isnan(y)
    sigma = covariance(rows["therapy"].iloc[0])
    gain = sigma[:, seen] @ np.linalg.inv(sigma[np.ix_(seen, seen)])
    mean = own + gain @ (y - own)[seen]
    spread = sigma - gain @ sigma[seen]
    if strategy == "at-random":
        return mean, spread
    last = np.flatnonzero(seen)[-1]
    before = np.arange(4) <= last
    centre = {
        "jump-to-reference": np.where(before, own, reference),
        "copy-reference": reference,
        "copy-increments": np.where(before, own, reference + own[last] - reference[last]),
    }[strategy]
    sigma = covariance("placebo")
    gain = sigma[:, before] @ np.linalg.inv(sigma[np.ix_(before, before)])
    spread = sigma - gain @ sigma[before] + gain @ spread[np.ix_(before, before)] @ gain.T
    return centre + gain @ (mean - centre)[before], spread


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "model",
    [
        {"formula": MEAN + " + (visit | patient)", "time": "visit"},
        {"formula": MEAN, **MMRM, "correlation": "ar1", "correlation_by": "therapy"},
    ],
    ids=["slope", "ar1 by arm"],
)
def test_means_and_draws_follow_the_literal_law(model, strategy):
    data = SMALL.drop(SMALL.query("visit == 7 and patient == 3618").index)
    fit = ctau.mixedlm(data=data, **model).fit("reml")
    imputations = means(fit, strategy)
    frame = imputations.frames[0]
    blank = frame.assign(change=frame["change"].mask(imputations.imputed))
    right = pd.DataFrame(np.nan, frame.index, ["mean", "variance"])
    for _, rows in blank.sort_values("visit").groupby("patient"):
        mean, spread = literal_law(fit, rows, strategy)
        right.loc[rows.index] = np.column_stack([mean, np.diag(spread)])
    assert imputations.imputed.sum() > 10
    assert_allclose(frame["change"], right["mean"], atol=1e-7)

    from robustlmm_py.dropout.imputer import Imputer

    imputer = Imputer.of(fit._fit, imputations._visits, strategy, PLACEBO)
    params = np.concatenate([fit._fit.record.beta, fit._fit.record.gamma, [fit.scale]])
    rng = np.random.default_rng(0)
    draws = np.array([imputer.imputed(params, rng) for _ in range(300)])
    right = right[imputations.imputed]
    scores = (draws - right["mean"].to_numpy()) / np.sqrt(right["variance"].to_numpy())
    assert np.abs(scores.mean(axis=0)).max() < 0.25 and scores.var() == pytest.approx(1, abs=0.08)


def test_draws_carry_the_parameters_uncertainty_and_agree_with_the_model():
    pooled = FIT.impute(n=150, n_jobs=1).analyse(*LAST)
    direct = FIT.marginal_means("therapy", at={"visit": 7}).pairwise().iloc[0]
    assert pooled.table.loc[TERM, "estimate"] == pytest.approx(-direct["estimate"], abs=0.1)
    assert pooled.table.loc[TERM, "std_err"] == pytest.approx(direct["std_err"], rel=0.025)
    difference = pooled.marginal_means("therapy").pairwise().iloc[0]
    assert_allclose(difference[["std_err", "df", "pvalue"]], pooled.table.loc[TERM, ["std_err", "df", "pvalue"]])


def test_the_same_seed_gives_the_same_draws_on_any_number_of_jobs_and_after_saving():
    data = TRIAL.assign(change=TRIAL["change"].mask(TRIAL.index == 2), note="a")
    before = data.copy()
    fit = ctau.mixedlm(MEAN, data, **MMRM).fit("reml")
    frames = fit.impute(n=12, n_jobs=1).frames
    assert_frame_equal(data, before)
    assert_frame_equal(frames[0].loc[data.index].drop(2), data.drop(2))
    assert len(frames[0]) == 688 and frames[0].notna().all().all()
    data["baseline"] = 0
    assert_frame_equal(fit.impute(n=12, n_jobs=2).frames[11], frames[11])
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).impute(n=2).frames[1], frames[1].drop(columns="note"))
    assert not fit.impute(n=2, seed=1).frames[1].equals(frames[1])


def test_a_strategy_for_each_patient_and_shifts():
    data = SMALL.assign(plan=np.array(STRATEGIES)[SMALL["patient"] % 4])
    fit = ctau.mixedlm(MEAN + " + (1 | patient)", data, time="visit").fit("reml")
    mixed = means(fit, "plan")
    frame = mixed.frames[0]
    for strategy in STRATEGIES:
        rows = frame["plan"] == strategy
        assert_allclose(frame["change"][rows], means(fit, strategy).frames[0]["change"][rows])
    shifted = means(fit, "plan", delta={"therapy": {"drug": 2}})
    assert_allclose(shifted.frames[0]["change"] - frame["change"], 2 * (mixed.imputed & (frame["therapy"] == "drug")))
    grid = mixed.tipping_point(LAST[0], "therapy", {"therapy": {"drug": [0, 2], "placebo": [0, 1]}}, LAST[1])
    assert_allclose(grid.table.loc[(2, 0)], shifted.analyse(*LAST).table.loc[TERM])
    assert grid.plot().axes
    plt.close("all")


def test_the_tipping_point_is_where_the_test_turns():
    imputations = FIT.impute(n=10)
    found = imputations.tipping_point(LAST[0], TERM, {"therapy": {"drug": range(8)}}, LAST[1])
    (shift,) = found.shifts
    there = FIT.impute(n=10, delta={"therapy": {"drug": shift}}).analyse(*LAST)
    assert there.table.loc[TERM, "pvalue"] == pytest.approx(0.05, abs=5e-4) and found.plot().axes
    staying = FIT.plot_missing().axes[0].lines[0].get_ydata()
    assert staying[-1] == pytest.approx(64 / 84)
    plt.close("all")


def test_a_mistyped_last_value_is_not_carried_into_an_adaptive_fits_imputations():
    last = TRIAL.groupby("patient").tail(1).query("visit < 7").index[::8]
    spoilt = TRIAL.assign(change=TRIAL["change"] + 100 * TRIAL.index.isin(last))
    moved = {}
    for estimator in ("adaptive", "reml"):
        fits = [ctau.mixedlm(MEAN, data, **MMRM).fit(estimator) for data in (TRIAL.drop(last), spoilt)]
        found = [fit.impute(n=8).frames for fit in fits]
        averages = [pd.concat(frames).groupby(["patient", "visit"])["change"].mean() for frames in found]
        theirs = averages[1].index.get_level_values(0).isin(TRIAL.loc[last, "patient"])
        moved[estimator] = (averages[1][theirs].xs(7, level=1) - averages[0].xs(7, level=1)).mean()
        assert_allclose(found[1][0].loc[last, "change"], spoilt.loc[last, "change"])
    assert abs(moved["adaptive"]) < 3 and moved["reml"] > 20


@pytest.mark.parametrize("left", [{"formula": "np.log(score) ~ "}, {"formula": "score ~ ", "boxcox": 0}])
def test_a_transformed_response_is_imputed_as_it_was_measured(left):
    data = SMALL.assign(score=np.exp(SMALL["change"] / 10)).eval("logs = change / 10")
    right = "therapy*visit + (1 | patient)"
    fit = ctau.mixedlm(data=data, time="visit", **left | {"formula": left["formula"] + right}).fit("reml")
    plain = ctau.mixedlm("logs ~ " + right, data, time="visit").fit("reml")
    imputations = means(fit)
    logs = means(plain).frames[0]
    seen = logs.assign(seen=~imputations.imputed).groupby("patient")["seen"].transform("sum")
    variance = plain.scale + 1 / (1 / plain.cov_re.iloc[0, 0] + seen / plain.scale)
    expected = np.exp(logs["logs"] + ("boxcox" in left) * imputations.imputed * variance / 2)
    assert_allclose(imputations.frames[0]["score"], expected, rtol=1e-4)
    assert (fit.impute(n=3).frames[2]["score"] > 0).all()
    linear, other = ("score", "np.log(score)")[:: 1 if "boxcox" in left else -1]
    assert imputations.analyse(f"{linear} ~ therapy").table["std_err"].notna().all()
    with pytest.raises(OptionError, match="linear"):
        imputations.analyse(f"{other} ~ therapy")


def test_a_patient_with_no_value_is_imputed_from_the_covariates():
    unseen = pd.DataFrame({"patient": [1], "visit": 4, "therapy": "drug", "baseline": 20, "change": np.nan})
    fit = ctau.mixedlm(MEAN + " + (1 | patient)", pd.concat([SMALL, unseen]), time="visit").fit("reml")
    for strategy, arm in zip(STRATEGIES, ["drug"] + 3 * ["placebo"], strict=True):
        imputations = means(fit, strategy)
        rows = imputations.frames[0].query("patient == 1")
        assert_allclose(rows["change"], fit.predict(rows.assign(therapy=arm)))
    assert len(rows) == 4 and imputations.analyse(*LAST).nobs == SMALL["patient"].nunique() + 1


def test_patients_within_centres_and_a_model_without_time():
    data = SMALL.assign(centre=SMALL["patient"] // 40)
    nested = ctau.mixedlm(MEAN + " + (1 | centre/patient)", data, time="visit").fit("reml")
    imputations = means(nested)
    frame = imputations.frames[0]
    assert_allclose(frame["change"][imputations.imputed], nested.predict(frame[imputations.imputed], True), atol=1e-7)
    blank = frame.assign(change=frame["change"].mask(imputations.imputed))
    crossed = ctau.mixedlm("change ~ therapy + (1 | patient) + (1 | visit)", blank).fit("reml")
    assert crossed.impute(n=2).imputed.equals(imputations.imputed)


def test_rubins_rules_for_any_fits():
    frames = FIT.impute(n=6).frames
    others = [smf.ols(LAST[0], frame.query(LAST[1])).fit() for frame in frames]
    estimates = np.array([fit.params[TERM] for fit in others])
    between = (1 + 1 / 6) * estimates.var(ddof=1)
    total = np.mean([fit.bse[TERM] ** 2 for fit in others]) + between
    share = between / total
    df = 1 / (share**2 / 5 + 1 / (170 / 172 * 169 * (1 - share)))
    rise = between / (total - between)
    reach = stats.t.ppf(0.975, df) * total**0.5
    pvalue = 2 * stats.t.sf(estimates.mean() / total**0.5, df)
    right = [estimates.mean(), total**0.5, df, pvalue, estimates.mean() - reach, estimates.mean() + reach]
    right.append((rise + 2 / (df + 3)) / (rise + 1))
    assert_allclose(ctau.pool(others).table.loc[TERM], right)
    assert_allclose(FIT.impute(n=6).analyse(*LAST).table.loc[TERM], right, rtol=1e-6)
    formula = "change ~ therapy + visit"
    ours = ctau.pool([ctau.mixedlm(formula + " + (1 | patient)", frame).fit("reml") for frame in frames])
    theirs = ctau.pool([smf.mixedlm(formula, frame, groups="patient").fit() for frame in frames])
    assert_allclose(ours.table.iloc[:, :2], theirs.table.iloc[:, :2], rtol=1e-3)
    assert_allclose(FIT.impute(n=6).analyse(formula + " + (1 | patient)").table, ours.table, rtol=1e-6)
    assert ctau.compare({"a": ours, "b": FIT}).to_frame().loc[TERM, ("a", "estimate")] == ours.table.loc[TERM].iloc[0]
    for fits in ([FIT], [FIT, others[0]], [others[0], smf.ols("change ~ baseline", TRIAL).fit()], "ab", 3):
        with pytest.raises(OptionError):
            ctau.pool(fits)


def refit(formula=MEAN, data=SMALL, estimator="reml", **arguments):
    return ctau.mixedlm(formula + " + (1 | patient)", data, **{"time": "visit"} | arguments).fit(estimator)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: refit(MEAN + " + dose", SMALL.assign(dose=np.cos(SMALL.index))).impute(), DataError, "'dose'"),
        (lambda: FIT.impute("copy-reference", reference={"therapy": "control"}), OptionError, "'control'"),
        (lambda: FIT.impute("copy-reference", reference={"arm": "placebo"}), OptionError, "'arm'"),
        (lambda: FIT.impute("copy-reference"), OptionError, "reference="),
        (lambda: FIT.impute("jump"), OptionError, "jump-to-reference"),
        (lambda: FIT.impute("therapy", reference=PLACEBO), OptionError, "'drug'"),
        (lambda: FIT.impute(delta={"therapy": 2}), OptionError, "by column and level"),
        (lambda: FIT.impute(delta={"therapy": {"drug": np.nan}}), OptionError, "finite"),
        (lambda: FIT.impute(n=1), OptionError, "at least 2"),
        (lambda: FIT.impute(n=2).analyse(LAST[0], "change > 0"), OptionError, "subset"),
        (lambda: FIT.impute(n=2).analyse("baseline ~ therapy"), OptionError, "does not use"),
        (lambda: FIT.impute(n=2).analyse(*LAST, family="poisson"), OptionError, "least squares"),
        (lambda: refit("change ~ visit").impute("copy-reference", reference=PLACEBO), OptionError, "fixed part"),
        (lambda: refit(time=None).impute(), DataError, "time="),
        (lambda: refit(data=SMALL.astype({"visit": str})).plot_missing(), NotAvailableError, "order"),
        (lambda: refit(estimator="composite-tau").impute(), NotAvailableError, "'adaptive'"),
        (lambda: refit(estimator="ml", limits=(-15, None)).impute(), NotAvailableError, "Gaussian"),
        (lambda: refit("change - baseline ~ visit").impute(), NotAvailableError, "column"),
    ],
)
def test_what_cannot_be_imputed_is_refused_with_the_reason(call, error, text):
    with pytest.raises(error, match=text):
        call()
