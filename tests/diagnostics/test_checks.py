"""check() finds the faults of real models, and its advice, followed to the letter, clears them."""

import re

import pytest
from helpers import KINDS, TEXTBOOK, frame, model_of, model_of_kind, textbook_data, textbook_model

from robustlmm_py import ctau, datasets

AUTISM = {"formula": "vsae ~ age*sicdegp", "groups": "childid", "re_formula": "~age"}


def finding(name, data, model):
    return ctau.mixedlm(data=data, **model).fit().check().table.loc[name]


def arguments_in(advice):
    return dict(re.findall(r"(\w+)='([^']*)'", advice))


@pytest.mark.parametrize("name", ["fatalities", "bilirubin"])
def test_fits_that_disagree_are_flagged_and_noted_in_the_summary(name):
    fit = textbook_model(name).fit()
    assert fit.check().table.loc["agreement", "flagged"] and "REML gives" in " ".join(fit.summary().extra_txt)


def test_wheat_disagrees_at_the_local_minimum_that_flips_a_sign():
    model = textbook_model("wheat")
    best = model.fit()
    local = model.fit(start_params=best.params * 0 + [1.3, 1.8, 0.07, -0.02, 2])
    assert (
        local.objective > best.objective
        and local.params["fertilizer:Moisture"] < 0 < best.params["fertilizer:Moisture"]
    )
    assert local.check().table.loc["agreement", "flagged"]
    assert list(best.check().table.query("flagged").index) == ["slopes"]


@pytest.mark.parametrize(
    ("name", "data", "model"),
    [
        ("spread", datasets.load("autism"), AUTISM),
        ("serial", textbook_data("ovary"), {"formula": TEXTBOOK["ovary"]["model"]["formula"]}),
        ("serial", textbook_data("ovary"), {"formula": "follicles ~ Time", "groups": "Mare", "time": "step"}),
        ("slopes", frame(), {"formula": "y ~ x + t + f", "groups": "g"}),
    ],
)
def test_following_the_advice_clears_the_finding(name, data, model):
    before = finding(name, data, model)
    after = ctau.mixedlm(data=data, **model | arguments_in(before["advice"])).fit().check().table
    assert before["flagged"] and not after["flagged"].get(name, False)


def test_adding_the_group_means_clears_between():
    data = textbook_data("fatalities")
    before = finding("between", data, TEXTBOOK["fatalities"]["model"])
    data["usual"] = eval(re.search(r"data\.groupby.*'mean'\)", before["advice"])[0])
    after = ctau.mixedlm("rate ~ beertax + usual + (1 | state)", data).fit().check().table
    assert before["flagged"] and not after["flagged"].get("between", False)


def test_outliers_set_off_no_check_but_very_many_get_a_note():
    data = frame(80)
    data.loc[::19, "y"] += 30
    fit = model_of(data, vc_formula={"k": "0 + C(k)"}).fit()
    assert not fit.check().table["flagged"].any() and "Nothing found" in repr(fit.check())
    assert "flagged as outliers" not in str(fit.summary().extra_txt)
    data.loc[::9, "y"] -= 60
    assert "flagged as outliers" in str(model_of(data).fit().summary().extra_txt)


@pytest.mark.parametrize("kind", KINDS)
def test_every_design_gets_the_checks_that_apply(kind):
    table = model_of_kind(kind).fit("reweighted").check().table
    assert {"agreement", "spread"} <= set(table.index) and table["pvalue"].between(0, 1).all()
    assert ("serial" in table.index) == (kind in ("two blocks", "unequal"))
    assert (table["flagged"] == (table["advice"] != "")).all()
