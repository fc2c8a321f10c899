"""How these files were made, with the package at commit 58f8e50. They stand for users' files: never make them again.

`reported` is also what the tests call on each file today.
"""

import datetime as dt
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from robustlmm_py import ctau, simulation

STUDY = (["composite-tau", "reweighted", "ml"], [None, simulation.Contamination("cellwise", 0.1, 8)], 2)


def sample(n_groups=16, size=6):
    rng = np.random.default_rng(7)
    g, visit = np.divmod(np.arange(n_groups * size), size)
    t, x, k = visit * 5 / (size - 1), rng.normal(size=len(g)), visit // 2
    effects, inner = rng.normal(size=(n_groups, 2)) * [1.5, 0.7], rng.normal(size=(n_groups, size))
    y = 1 + x + t + g % 3 + effects[g, 0] + effects[g, 1] * t + inner[g, k] + rng.normal(size=len(g))
    y[::23] += 12
    data = pd.DataFrame({"y": y, "x": x, "t": t, "f": np.array(list("abc"))[g % 3], "g": g, "visit": visit, "k": k})
    return data.drop([3, 4, 40])


def reported(fit, new):
    outliers = fit.outliers(0.99)
    found = {
        "table": fit.to_frame()[["estimate", "std_err", "t", "pvalue", "lower", "upper"]],
        "params": np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int()]),
        "facts": [fit.objective, fit.scale, fit.df_resid, fit.nobs, fit.n_groups, fit.k_re, fit.k_vc],
        "cov_re": fit.cov_re,
        "vcomp": fit.vcomp,
        "joint": [fit.f_test(np.eye(fit.k_fe)[-2:]).pvalue],
        "rows": np.column_stack([fit.fittedvalues, fit.weights, outliers.all_cells["conditional_resid"]])[:30],
        "effects": next(iter(fit.random_effects.values())).iloc[:8],
        "effects_cov": next(iter(fit.random_effects_cov.values())).iloc[:4, :4],
        "outliers": outliers.summary(),
        "groups": outliers.all_rows["distance"],
        "population": fit.get_prediction(new).summary_frame().iloc[:5],
        "conditional": fit.get_prediction(new, conditional=True).summary_frame().iloc[:5],
    }
    numbers = {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in found.items()}
    names = [*fit.params.index, *next(iter(fit.random_effects.values())).index[:8], fit.estimator, fit.cov_type]
    return numbers | {"names": names}


def new_rows(name):
    if name.startswith(("arrays", "zone")):
        return None
    return sample(*((5, 80) if name == "sampled" else ())).iloc[2:9].assign(x=0.5)


def fits():
    from dateutil import tz
    from statsmodels.regression.mixed_linear_model import VCSpec

    data, t = sample(), np.arange(6.0)

    def model(formula="y ~ x + t + f", data=data, **arguments):
        return ctau.mixedlm(formula, data, **({} if "|" in formula else {"groups": "g"}) | arguments)

    both = model(re_formula="~t", vc_formula={"k": "0 + C(k)"}, time="visit")
    for name in ("composite-tau", "composite-s", "composite-mm", "tau", "s", "mm", "reweighted", "smdm", "ml", "reml"):
        yield name, both.fit(name)
    yield "intercept", model().fit(rho="bisquare", cov_type="steady")
    yield "components", model(vc_formula={"k": "0 + C(k)", "both": "t", "slope": "0 + x"}).fit("reml")
    yield "varcov", model(time="visit", varcov={"all": np.ones((6, 6)), "t": np.outer(t, t)}).fit()
    yield "bounded", model(re_formula="~t").fit(min_ratio=0.01, cov_type="unitwise")
    yield "bars", model("y ~ center(x) + bs(t, df=3) + (t || g) + (1 | g:k)").fit("smdm", tuning="DASvar")
    yield "misread", model("y - x ~ x + t + t**2 + -1 + (1 | g) + (0 + bs(t, df=3) | g)").fit("ml")
    yield "sampled", model("y ~ x + t + (t | g) + (1 | g:k)", sample(5, 80)).fit()
    exog = np.column_stack([np.ones(len(data)), data["x"], data["t"]])
    yield "arrays", ctau.MixedLM(data["y"], exog, data["g"], exog[:, [0, 2]]).fit("reweighted")
    spec = VCSpec(["k"], [[["0", "1", "2"]] * 16], [[np.eye(3)[part["k"]] for _, part in data.groupby("g")]])
    yield "arrays with components", ctau.MixedLM(data["y"], exog, data["g"], exog[:, :1], spec).fit("reml")
    zones = {"rome": "dateutil/Europe/Rome", "utc": tz.tzutc(), "pst": dt.timezone(dt.timedelta(hours=-8), "PST")}
    for name, zone in zones.items():
        index = pd.date_range("2020-03-01", periods=len(data), tz="UTC").tz_convert(zone)
        yield f"zone {name}", model(data=data.set_axis(index)).fit("reml")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, expected = Path(sys.argv[1]), {}
    for name, fit in fits():
        fit.save(folder / f"{name.replace(' ', '_')}.rlmm")
        (folder / f"{name.replace(' ', '_')}.pickle").write_bytes(pickle.dumps(fit))
        expected[name] = reported(fit, new_rows(name))
    lines = (f"{json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, population in (("growth", simulation.growth(12, 4)), ("two_way", simulation.two_way(15))):
        simulation.run_study(population, *STUDY, path=folder / f"{name}.jsonl")
