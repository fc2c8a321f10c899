"""Seeded random data sets and models, from ordinary to hopeless."""

import numpy as np
import pandas as pd

from robustlmm_py.estimators import ESTIMATORS


def random_case(seed):
    """A frame, the arguments of mixedlm, and an estimator."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    n_groups, largest = pick(3, 8, 20, 20, 60, 60), pick(2, 4, 6, 6, 12, 45)
    sizes = pick(np.full(n_groups, largest), rng.integers(1, largest + 1, n_groups))
    g = np.repeat(np.arange(n_groups), sizes)
    visit, n = np.concatenate([np.arange(size) for size in sizes]), len(g)
    t = visit + pick(0, 0, 1) * rng.uniform(-0.4, 0.4, n)
    x = pick(rng.normal(size=n), rng.lognormal(size=n), rng.integers(0, 3, n).astype(float))
    levels = pick(2, 3, 6)
    f = pick(rng.integers(levels, size=n), rng.integers(levels, size=n_groups)[g])
    effects = rng.normal(size=(n_groups, 2)) * [pick(0, 1, 1, 30), pick(0, 0.5)]
    y = 1 + x + t + f + effects[g, 0] + effects[g, 1] * t + rng.normal(size=n)
    y += pick(0, 10, 1e9) * (rng.random(n) < pick(0.02, 0.1))
    y = pick(y, y, y, np.round(y), np.maximum(y, np.quantile(y, 0.3))) * pick(1, 1e-6, 1e6)
    data = pd.DataFrame({"y": y, "x": x * pick(1, 1e5), "t": t + pick(0, 2000), "visit": visit, "k": visit // 2})
    data["f"] = pd.Series(np.array(list("abcdef"))[f]).astype(pick(object, "category", "string"))
    data["g"] = pick(g, pd.Categorical(g), [f"id {code}" for code in g])
    for name in ("y", "x", "f"):
        data[name] = data[name].mask(rng.random(n) < pick(0, 0, 0.1))
    data = data.astype({"y": pick(float, "Float64", object), "x": pick(float, "Float64", "float32")})
    random = pick(
        {},
        {"time": "visit"},
        {"re_formula": "~t"},
        {"re_formula": "~t"},
        {"re_formula": "~t + x"},
        {"re_formula": "1", "vc_formula": {"k": "0 + C(k)"}},
    )
    model = {"formula": pick("y ~ 1", "y ~ x + t", "y ~ x + t + f", "y ~ t * f"), "groups": "g", **random}
    return data.sample(frac=1, random_state=seed), model, pick(*ESTIMATORS, *["composite-tau"] * 4, "reweighted")
