"""Calls of the released interface return what they returned: the same types, labels and, by REML, numbers.

Run as a script, with the released package on the path, this writes the record.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustlmm_py
from robustlmm_py import ctau, datasets, simulation

RECORD = Path(__file__).parent / "data" / "released.json"
NEW = {"N": ["0.0cwt", "0.6cwt"], "V": ["Victory"] * 2, "B": ["I", "II"]}
CALLS = """
f.params; f.bse; f.tvalues; f.pvalues; f.fe_params; f.bse_fe; f.df_fe; f.cov_re; f.vcomp; f.varcorr; f.bse_re; f.scale
f.conf_int(0.1); f.cov_params(); f.to_frame(); f.marginal_cov("I"); f.residual_params; f.r2(); f.icc()[["icc"]]
f.fittedvalues[:5]; f.resid[:5]; f.weights[:5]; f.ranef; f.random_effects; f.random_effects_cov; f.converged; f.nobs
f.predict(NEW); f.predict(NEW, True); f.get_prediction(NEW).predicted_mean; f.get_prediction(NEW, True).se_obs
f.get_prediction(NEW).summary_frame(); f.get_prediction(NEW).conf_int(True); f.anova(); f.anova(2).to_latex()[:13]
m.table; m.pairwise(); m.pairwise("holm"); m.versus("0.0cwt"); m.contrast("poly"); m.contrast("consec", "mvt")
f.marginal_means("V", scale="response").table; f.marginal_means("N", "V", scale="response").pairwise()
f.marginal_means(["N", "V"]).interaction(); f.t_test("Intercept = 4").pvalue; f.wald_test_terms().table
f.f_test("Intercept = 4").fvalue; f.t_test_pairwise("V").result_frame; f.outliers(0.9).cells; f.outliers(level=0.9).rows
f.outliers().summary(); f.outliers().levels; f.outliers(0.9).couples; f.influence().cooks; f.influence("B").change
f.check().table.loc[["agreement", "spread"], ["flagged"]]; f.sensitivity().table.columns.tolist()
f.sensitivity().explained
f.summary().to_frame(); len(f.summary().tables); f.summary().to_latex("tab:fit")[:13]; f.summary().to_html()[:5]
f.bootstrap(3).summary().shape; ctau.compare([f, f]).to_frame()
ctau.compare({"a": f}, "pvalue").tables[-1].index.tolist()
f.model.design_matrix(NEW); f.model.exog_names; f.model.endog[:3]; f.model.data.frame.shape; repr(f)
simulation.from_fit(f).draw(seed=1).data["response"][:3]; simulation.growth(5).draw(seed=2).data["y"][:3]
ctau.fit_many("~ N + (1 | B)", data, ["Y"], estimator=f.estimator).table; f.model.fit().estimator
"""


def described(value, with_numbers):
    """Its type and labels, and its numbers where no release may change them."""
    kind = type(value).__name__
    if isinstance(value, dict):
        return [kind, {str(key): described(part, with_numbers) for key, part in list(value.items())[:2]}]
    if isinstance(value, pd.DataFrame):
        return [kind, {str(name): described(column, with_numbers) for name, column in value.items()}]
    if isinstance(value, pd.Series | np.ndarray):
        labels = list(map(str, getattr(value, "index", ()))) if with_numbers else []
        is_number = with_numbers and value.dtype.kind in "fib"
        return [kind, labels, np.nan_to_num(np.ravel(value).astype(float), nan=-99).tolist() if is_number else []]
    if isinstance(value, float):
        return ["float", [], [float(value)] * with_numbers]
    return [kind, str(value) if with_numbers else ""]


def returned(estimator):
    data = datasets.load("oats")
    fit = ctau.mixedlm("np.log(Y) ~ N + V + (1 | B/V)", data).fit(estimator)
    names = {"f": fit, "m": fit.marginal_means("N"), "NEW": NEW, "data": data, "ctau": ctau, "simulation": simulation}
    calls = CALLS.strip().replace("\n", "; ").split("; ")
    return {call: described(eval(call, names), estimator == "reml") for call in calls}


def signatures():
    """Of every public call: its positional arguments in order, and its keywords."""
    fit = ctau.mixedlm("Y ~ N + (1 | B)", datasets.load("oats")).fit("reml")
    found = {}
    for owner in (
        robustlmm_py,
        simulation,
        simulation.growth(5),
        fit.model,
        fit,
        fit.marginal_means("N"),
        fit.summary(),
    ):
        holder = owner if inspect.ismodule(owner) else type(owner)
        for name in getattr(holder, "__all__", dir(holder)):
            member = getattr(holder, name)
            if name[0] != "_" and callable(member) and member.__module__.startswith("robustlmm_py"):
                parameters = inspect.signature(member).parameters.values()
                by_kind = [[p.name for p in parameters if p.kind == kind] for kind in (1, 3)]
                found[f"{holder.__name__}.{name}"] = by_kind
    return found


def assert_same(now, then, call):
    if isinstance(then, dict):
        assert list(now)[: len(then)] == list(then), call
        for key in then:
            assert_same(now[key], then[key], call)
    elif isinstance(then, list) and then and isinstance(then[0], float):
        assert now == pytest.approx(then, rel=1e-4, abs=1e-7), call
    elif isinstance(then, list):
        assert len(now) == len(then), call
        for ours, theirs in zip(now, then, strict=True):
            assert_same(ours, theirs, call)
    else:
        assert now == then, call


@pytest.mark.parametrize("estimator", ["reml", "adaptive", "composite-tau"])
def test_calls_return_what_they_returned(estimator):
    now = returned(estimator)
    for call, then in json.loads(RECORD.read_text())[estimator].items():
        assert_same(now[call], then, call)


def test_calls_take_what_they_took():
    now = signatures()
    for name, (positional, keywords) in json.loads(RECORD.read_text())["signatures"].items():
        # outliers tells a level from new rows by its type.
        ours = [parameter for parameter in now[name][0] if parameter != "new_rows"]
        assert ours[: len(positional)] == positional and set(keywords) <= set(now[name][1]), name


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record = {estimator: returned(estimator) for estimator in ("reml", "adaptive", "composite-tau")}
    RECORD.write_text(json.dumps(record | {"signatures": signatures()}) + "\n")
