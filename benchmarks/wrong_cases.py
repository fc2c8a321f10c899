"""Data that the fitted model does not describe. Each case gives honest responses, what was recorded, and the model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

POISSON = {"family": "poisson"}
NEGATIVE_BINOMIAL = {"family": "negative-binomial"}
BINOMIAL = {"family": "binomial", "trials": 20}
ORDINAL = {"family": "ordinal"}
CROSSED = {"formula": "y ~ arm + t + x + (1|g) + (1|item)"}
CUTS = np.array([-2, -0.5, 1, 2.5])


class Draw(NamedTuple):
    data: pd.DataFrame
    honest: np.ndarray
    model: dict
    recorded: np.ndarray | None = None


def layout(rng, n_groups=40, n_rows=8):
    """An arm between groups, a time within them and a covariate; and a linear predictor with effects of 0.5."""
    group, visit = np.divmod(np.arange(n_groups * n_rows), n_rows)
    columns = {"g": group, "item": visit, "arm": group % 2, "t": visit / (n_rows - 1) - 0.5}
    data = pd.DataFrame(columns | {"x": rng.normal(size=len(group))})
    linear = 0.5 * data[["arm", "t", "x"]].sum(axis=1).to_numpy() + 0.5 * rng.normal(size=n_groups)[group]
    return data, linear


def counts(rng, linear, size=None):
    spread = 1 if size is None else rng.gamma(size, 1 / size, len(linear))
    return rng.poisson(np.exp(1.5 + linear) * spread)


def some(rng, linear, share=0.1):
    return rng.random(len(linear)) < share


def ratings(latent):
    return 1 + (latent[:, None] > CUTS).sum(axis=1)


def overdispersed(rng, *shape):
    data, linear = layout(rng, *shape)
    return Draw(data, counts(rng, linear, 2), POISSON)


def beta_binomial(rng):
    data, linear = layout(rng)
    chance = expit(linear - 0.5)
    return Draw(data, rng.binomial(20, rng.beta(6 * chance, 6 * (1 - chance))), BINOMIAL)


def zeros_by_arm(rng):
    data, linear = layout(rng)
    return Draw(
        data, counts(rng, linear, 5) * ~some(rng, linear, 0.05 + 0.25 * data["arm"].to_numpy()), NEGATIVE_BINOMIAL
    )


def zeros_and_large_effect(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear + data["arm"].to_numpy(), 5) * ~some(rng, linear, 0.2), NEGATIVE_BINOMIAL)


def latent_series(rng):
    data, linear = layout(rng, 16, 20)
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20))))
    return Draw(data, counts(rng, linear + 0.5 * (rng.normal(size=(16, 20)) @ root.T).ravel()), POISSON)


def spoilt(size, change):
    """The true family, with a tenth of the counts changed."""

    def case(rng):
        data, linear = layout(rng)
        y = counts(rng, linear, size)
        return Draw(data, y, NEGATIVE_BINOMIAL if size else POISSON, np.where(some(rng, y), change(y), y))

    return case


def coded(case):
    def with_codes(rng):
        draw = case(rng)
        return draw._replace(recorded=np.where(some(rng, draw.honest, 0.05), 9999, draw.honest))

    return with_codes


def dispersion_by_arm(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear, np.where(data["arm"], 0.7, 5)), NEGATIVE_BINOMIAL)


def minority(rng):
    """Six of the 20 treated groups have a tenth of the counts."""
    data, linear = layout(rng)
    helped = ((data["arm"] == 1) & (data["g"] < 12)).to_numpy()
    return Draw(data, counts(rng, linear + 1 - 0.5 * data["arm"].to_numpy() - 2.3 * helped), POISSON)


def lost_counts(rng):
    data, linear = layout(rng)
    y = counts(rng, linear + 0.5, 5)
    return Draw(data, y, NEGATIVE_BINOMIAL, y * ~some(rng, y, 0.2 * data["arm"].to_numpy()))


def omitted_slope(rng, *shape):
    data, linear = layout(rng, *shape)
    return Draw(data, counts(rng, linear + 0.3 * rng.normal(size=len(data))[data["g"]] * data["x"].to_numpy()), POISSON)


def omitted_curve(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear - 0.25 * data["x"].to_numpy() ** 2), POISSON)


def wrong_link(rng):
    data, linear = layout(rng)
    return Draw(data, rng.binomial(20, -np.expm1(-np.exp(1.5 * linear - 1))), BINOMIAL)


def log_normal_counts(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear + rng.normal(size=len(data))), NEGATIVE_BINOMIAL)


def sparse_counts(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear - 2.5, 0.5), POISSON)


def skewed_groups(rng):
    data, linear = layout(rng)
    return Draw(data, counts(rng, linear + 0.6 * rng.exponential(size=40)[data["g"]]), POISSON)


def censored_log_normal(rng):
    data, linear = layout(rng)
    return Draw(data, np.exp(0.6 * linear + 0.6 * rng.normal(size=len(data))), {"limits": (0.8, None)})


def censored_spread(rng):
    data, linear = layout(rng)
    return Draw(
        data, linear + (1 + data["arm"].to_numpy()) * 0.7 * rng.normal(size=len(data)), {"limits": (-0.3, None)}
    )


def raters_scales(rng):
    """Each rater stretches the scale, and moves its inner cuts."""
    data, linear = layout(rng, 40, 15)
    cuts = np.sort(CUTS * np.exp(0.6 * rng.normal(size=(40, 1))) + 0.5 * rng.normal(size=(40, 4)), axis=1)
    latent = 2 * linear + rng.logistic(size=len(data))
    return Draw(data, 1 + (latent[:, None] > cuts[data["g"]]).sum(axis=1), ORDINAL)


def raters_slopes(rng):
    data, linear = layout(rng, 40, 15)
    of_raters = 0.5 * rng.normal(size=40)[data["g"]] * data["x"].to_numpy()
    return Draw(data, ratings(2 * linear + of_raters + rng.logistic(size=len(data))), ORDINAL)


def unequal_odds(rng):
    data, linear = layout(rng, 40, 15)
    return Draw(data, ratings(2 * linear + (1 + data["arm"].to_numpy()) * rng.logistic(size=len(data))), ORDINAL)


def crossed(size, slope):
    def case(rng):
        data, linear = layout(rng, 24, 16)
        of_items = rng.normal(size=(16, 2))[data["item"]]
        linear = linear + 0.3 * of_items[:, 0] + slope * of_items[:, 1] * data["x"].to_numpy()
        return Draw(data, counts(rng, linear, size), POISSON | CROSSED)

    return case


def clean(model, response):
    def case(rng):
        data, linear = layout(rng)
        return Draw(data, response(rng, linear), model)

    return case


WRONG = {
    "negative binomial as Poisson": overdispersed,
    "beta-binomial as binomial": beta_binomial,
    "treatment adds zeros": zeros_by_arm,
    "extra zeros, large effect": zeros_and_large_effect,
    "latent AR(1), 16 x 20": latent_series,
    "Poisson, a tenth times ten": spoilt(None, lambda y: 10 * y),
    "overdispersed, some 9999": coded(overdispersed),
    "extra zeros, some 9999": coded(zeros_and_large_effect),
    "treatment lowers theta": dispersion_by_arm,
    "treatment helps a minority": minority,
    "counts lost as zeros": lost_counts,
    "negative binomial, a tenth times ten": spoilt(5, lambda y: 10 * y),
    "Poisson, a tenth 9999": spoilt(None, lambda y: 9999),
    "negative binomial, a tenth 9999": spoilt(5, lambda y: 9999),
    "omitted slope": omitted_slope,
    "omitted curve": omitted_curve,
    "wrong link": wrong_link,
    "log-normal counts": log_normal_counts,
    "sparse overdispersed counts": sparse_counts,
    "skewed groups": skewed_groups,
    "censored log-normal": censored_log_normal,
    "censored, treatment doubles spread": censored_spread,
    "raters use the scale differently": raters_scales,
    "raters differ in slope": raters_slopes,
    "odds not proportional": unequal_odds,
    "overdispersed, 6 x 40": lambda rng: overdispersed(rng, 6, 40),
    "omitted slope, 6 x 40": lambda rng: omitted_slope(rng, 6, 40),
    "crossed, overdispersed": crossed(2, 0),
    "crossed, omitted slope": crossed(None, 0.2),
}
RIGHT = {
    "Poisson": clean(POISSON, counts),
    "negative binomial": clean(NEGATIVE_BINOMIAL, lambda rng, linear: counts(rng, linear, 5)),
    "binomial": clean(BINOMIAL, lambda rng, linear: rng.binomial(20, expit(linear))),
    "yes or no": clean({"family": "binomial"}, lambda rng, linear: rng.binomial(1, expit(linear))),
    "ratings": clean(ORDINAL, lambda rng, linear: ratings(2 * linear + rng.logistic(size=len(linear)))),
    "censored": clean({"limits": (-0.3, None)}, lambda rng, linear: linear + 0.7 * rng.normal(size=len(linear))),
    "crossed": crossed(None, 0),
}
