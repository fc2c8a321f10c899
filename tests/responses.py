"""One layout with a response of every kind, and a model for each."""

import numpy as np
import pandas as pd
from scipy.special import expit

from robustlmm_py import ctau

RIGHT = " ~ x + t + f + (1 | g)"
MODELS = {
    "poisson": {"formula": "count" + RIGHT, "family": "poisson", "exposure": "hours"},
    "negative binomial": {"formula": "wide" + RIGHT, "family": "negative-binomial"},
    "zeros": {"formula": "zeros ~ x + t + f + (t | g)", "family": "negative-binomial", "zero_inflation": True},
    "crossed": {"formula": "count" + RIGHT + " + (1 | item)", "family": "poisson", "exposure": "hours"},
    "yes or no": {"formula": "answer" + RIGHT, "family": "binomial", "link": "probit"},
    "trials": {"formula": "cbind(events, n - events)" + RIGHT, "family": "binomial", "link": "cloglog"},
    "beta-binomial": {"formula": "events" + RIGHT, "family": "beta-binomial", "trials": "n"},
    "ratings": {"formula": "rating" + RIGHT, "family": "ordinal"},
    "nested ratings": {"formula": "rating ~ x + f + (1 | g/k)", "family": "ordinal", "link": "cloglog"},
    "censored": {"formula": "np.log(size)" + RIGHT, "limits": (0.8, None), "scale_formula": "~t"},
}


def responses(n_groups=24, n_rows=6, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n_groups * n_rows), n_rows)
    count = len(g)
    data = pd.DataFrame({"g": g, "t": t, "k": t % 2, "item": (5 * g + 3 * t) % 8, "x": rng.normal(size=count)})
    data = data.assign(f=np.array(list("abc"))[g % 3], n=rng.integers(5, 15, count), hours=rng.uniform(1, 3, count))
    linear = (0.4 * data["x"] + 0.1 * t + 0.5 * (g % 3 == 1) + 0.7 * rng.normal(size=n_groups)[g]).to_numpy()
    wide = rng.poisson(np.exp(1.5 + linear) * rng.gamma(4, 1 / 4, count))
    codes = np.searchsorted([-1, 0.3, 1.5], linear + rng.logistic(size=count))
    return data.assign(
        count=rng.poisson(data["hours"] * np.exp(1 + linear)),
        wide=wide,
        zeros=wide * (rng.random(count) > 0.2),
        answer=np.where(linear + rng.normal(size=count) > 0.3, "yes", "no"),
        events=rng.binomial(data["n"], expit(linear + 0.7 * rng.normal(size=count))),
        rating=pd.Categorical.from_codes(codes, ["poor", "fair", "good", "best"], ordered=True),
        size=np.exp(linear + 0.5 * rng.normal(size=count)),
    )


def family_model(name, data=None, **changes):
    return ctau.mixedlm(data=responses() if data is None else data, **MODELS[name] | changes)
