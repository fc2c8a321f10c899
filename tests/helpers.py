"""Data and checks that several test files share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets

DATA = Path(__file__).parent / "data"
PAPER_MODEL = {
    "formula": "vsae ~ (age_2 + I(age_2**2))*sicdegp",
    "groups": "childid",
    "re_formula": "~age_2 + I(age_2**2)",
}
MODEL = {"formula": "y ~ x + t + f", "groups": "g", "re_formula": "~t"}


def reference_cases(name):
    return json.loads((DATA / name).read_text())


def reference_model(case):
    data = pd.read_csv(DATA / "two_way.csv") if case["data"] == "two_way" else datasets.load(case["data"])
    return ctau.mixedlm(data=data, **case["model"])


TEXTBOOK = reference_cases("textbook.json")


TRIALS = {case["name"]: case for case in reference_cases("trials.json")}


def stored_data(name):
    return datasets.load(name) if name in datasets.names() else pd.read_csv(DATA / "textbook" / f"{name}.csv")


STRUCTURES = {case["name"]: case for case in reference_cases("structures.json")}


def structure_data(name):
    name = {"newts": "salamanders", "reactions": "sleepstudy"}.get(name, name)
    folder = "families" if name == "contraception" else "structures"
    return datasets.load(name) if name in datasets.names() else pd.read_csv(DATA / folder / f"{name}.csv")


def structure_model(name):
    case = STRUCTURES[name]
    sources = {
        "offspring.nwk": DATA / "structures" / "offspring.nwk",
        "tits_pedigree.csv": datasets.load("tits_pedigree"),
    }
    related = {column: sources[source] for column, source in case["model"].get("related", {}).items()}
    return ctau.mixedlm(data=structure_data(case["data"]), **case["model"] | {"related": related})


def structure_cases(package):
    return [name for name, case in STRUCTURES.items() if case["by"] == package]


def two_arms(sizes, treated, rng):
    g = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"g": g, "arm": np.isin(g, treated).astype(int), "x": rng.standard_normal(len(g))})


def textbook_data(name):
    return stored_data(TEXTBOOK[name]["data"])


def trial_cases(kind):
    return [name for name, case in TRIALS.items() if case["kind"] == kind]


def trial_model(name, **changes):
    return ctau.mixedlm(data=stored_data(TRIALS[name]["data"]), **TRIALS[name]["model"] | changes)


def textbook_model(name, **changes):
    return ctau.mixedlm(data=textbook_data(name), **TEXTBOOK[name]["model"] | changes)


def frame(n_groups=40, size=5, seed=0, missing=0.0, irregular=False):
    """Clean data with a random intercept and slope, a factor f, and a factor k nested in the groups g."""
    rng = np.random.default_rng(seed)
    g, visit = np.divmod(np.arange(n_groups * size), size)
    t, x = visit + irregular * rng.uniform(-0.4, 0.4, len(g)), rng.normal(size=len(g))
    effects, inner = rng.normal(size=(n_groups, 2)) * [1.5, 0.7], rng.normal(size=(n_groups, size))
    y = 1 + x + t + g % 3 + effects[g, 0] + effects[g, 1] * t + 0.7 * inner[g, visit % 2] + rng.normal(size=len(g))
    f = np.array(["a", "b", "c"], dtype=object)[g % 3]
    data = pd.DataFrame({"y": y, "x": x, "t": t.astype(float), "f": f, "g": g, "visit": visit, "k": visit % 2})
    return data[rng.random(len(g)) >= missing].reset_index(drop=True)


def model_of(data, **changes):
    return ctau.mixedlm(data=data, **MODEL | changes)


def assert_same_fit(one, other, rtol=1e-7):
    assert one.converged and other.converged
    assert_allclose(one.params.to_numpy(), other.params.to_numpy(), rtol=rtol, atol=rtol)
    assert_allclose(one.bse.to_numpy(), other.bse.to_numpy(), rtol=10 * rtol)
    assert_allclose(one.scale, other.scale, rtol=rtol)


def covariance_matrix(fit, group):
    """Sigma of one group, in data units, from the model's V_j."""
    matrices = np.array(list(fit.model.variance_components(group).values()))
    return fit.scale * (np.eye(matrices.shape[1]) + np.tensordot(fit.params.to_numpy()[fit.k_fe :], matrices, 1))


@contextmanager
def caught():
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        yield found


def numerical_derivative(function, at, step=1e-5):
    """Central differences; the last axis runs over the arguments."""
    return np.stack(
        [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))], axis=-1
    )


def layered(seed=0, n_groups=24, missing=0.1):
    """Pupils k in groups g, at uneven times t, who answer items i that all groups share. w is a known precision."""
    rng = np.random.default_rng(seed)
    pupil, visit = np.divmod(np.arange(n_groups * 12), 4)
    g, item, count = pupil // 3, rng.integers(20, size=len(pupil)), len(pupil)
    t, x = np.array([0, 1, 3, 4.0])[visit], rng.normal(size=count)
    y = 1 + x + t + g % 2 + rng.normal(size=count) * (1 + t / 8 + g % 2 / 2)
    for codes, slope in ((g, t / 3), (pupil, t / 3), (item, x / 2)):
        effects = rng.normal(size=(codes.max() + 1, 2))
        y += effects[codes, 0] + effects[codes, 1] * slope
    columns = {"y": y, "x": x, "t": t, "arm": g % 2, "g": g, "k": pupil % 3, "pupil": pupil, "i": item}
    data = pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, count)})
    return data[rng.random(count) >= missing].reset_index(drop=True)


# Models of `layered` data: one for each way in which the covariance is solved.
MEAN = "y ~ x + t + arm"
KINDS = {
    "two blocks": {"formula": MEAN + " + (t | g/k)"},
    "crossed": {"formula": MEAN + " + (t | g) + (x | i)"},
    "three factors": {"formula": MEAN + " + (1 | g/k) + (1 | i)"},
    "crossed, unequal": {"formula": MEAN + " + (1 | g) + (1 | i)", "weights": "w", "scale_formula": "~t"},
    "ar1": {"formula": MEAN, "groups": "pupil", "time": "t", "correlation": "ar1"},
    "ar1 and effects": {"formula": MEAN + " + (1 | g)", "groups": "pupil", "time": "t", "correlation": "ar1"},
    "ar1, crossed": {"formula": MEAN + " + (1 | g) + (1 | i)", "groups": "pupil", "time": "t", "correlation": "ar1"},
    "unstructured": {"formula": MEAN, "groups": "pupil", "time": "t", "correlation": "unstructured"},
    "unequal": {"formula": MEAN + " + (1 | pupil)", "scale_formula": "~t + arm", "weights": "w"},
}


def model_of_kind(kind, data=None, **changes):
    return ctau.mixedlm(data=layered() if data is None else data, **KINDS[kind] | changes)


def literal_covariance(kind, data, variances):
    """Sigma of all rows for one of KINDS, written out from `to_frame()`'s variances."""
    v, t, x, one = list(variances), data["t"].to_numpy(), data["x"].to_numpy(), np.ones(len(data))

    def same(name):
        return data[name].to_numpy() == data[name].to_numpy()[:, None]

    def block(name, slope, first):
        z = np.column_stack([one, slope])
        return same(name) * (z @ np.array([[v[first], v[first + 1]], [v[first + 1], v[first + 2]]]) @ z.T)

    if kind == "two blocks":
        return block("g", t, 0) + block("pupil", t, 3) + np.diag(v[-1] * one)
    if kind == "crossed":
        return block("g", t, 0) + block("i", x, 3) + np.diag(v[-1] * one)
    if kind == "three factors":
        by_name = dict(variances)
        return (
            by_name["g Var"] * same("g")
            + by_name["i Var"] * same("i")
            + by_name["g:k Var"] * same("pupil")
            + np.diag(v[-1] * one)
        )
    if kind == "crossed, unequal":
        return v[0] * same("g") + v[1] * same("i") + np.diag(v[-1] * np.exp(v[2] * t) / data["w"])
    if kind == "ar1, crossed":
        return v[0] * same("g") + v[1] * same("i") + v[-1] * same("pupil") * v[-2] ** np.abs(t - t[:, None])
    if kind.startswith("ar1"):
        return v[-1] * same("pupil") * v[-2] ** np.abs(t - t[:, None]) + (v[0] * same("g") if len(v) > 2 else 0)
    if kind == "unstructured":
        lower, visit = np.zeros((4, 4)), np.unique(t, return_inverse=True)[1]
        lower[np.tril_indices(4)] = [v[-1], *v[:-1]]
        return same("pupil") * (lower + np.tril(lower, -1).T)[visit, visit[:, None]]
    scale = dict(variances)
    return v[0] * same("pupil") + np.diag(
        v[-1] * np.exp(scale["scale: t"] * t + scale["scale: arm"] * data["arm"]) / data["w"]
    )


def variances_of(fit):
    return fit.to_frame()["estimate"].iloc[fit.k_fe :]
