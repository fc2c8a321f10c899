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


def textbook_data(name):
    own = TEXTBOOK[name]["data"]
    return datasets.load(own) if own in datasets.names() else pd.read_csv(DATA / "textbook" / f"{own}.csv")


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
