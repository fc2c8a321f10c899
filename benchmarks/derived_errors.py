"""The delta method's errors of means and effects beside a parametric bootstrap, for each model of the tests' table."""

import os
import sys

import numpy as np
import pandas as pd
from common import HERE, fitted, in_draws, publish, run_parts

from robustlmm_py.exceptions import RobustLMMError
from robustlmm_py.inference.bootstrap import KINDS
from robustlmm_py.results.bootstrap import resampler_of

N_DRAWS = int(100 * float(os.environ.get("DRAWS", 1)))


def table_of_models():
    sys.path.insert(0, str(HERE.parent / "tests"))
    import every_model

    return every_model


def quantities(fit):
    """A mean, a difference of means and an average slope."""
    tables = [
        fit.marginal_means("f", scale="mean").table,
        fit.marginal_effects("f").table,
        fit.marginal_effects("x").table,
    ]
    return pd.DataFrame([table[["estimate", "std_err"]].iloc[0] for table in tables], ["mean", "difference", "slope"])


def redrawn(models, name, rng):
    """New responses on the same rows. The table's laws draw each row with effects of its own, which would not do."""
    fit = models.fit_of(name, models.plain_estimator(name))._fit
    design = KINDS["parametric"](resampler_of(fit), rng)
    y = design.observation.observed(design.y)
    y = fit.observation.observed(design.y) if design.observation.is_linear else y
    return models.data_of(name).assign(y=design.to_user_order(y))


def draw(rng, name):
    models = table_of_models()
    try:
        fit = fitted(models.model_of(name, redrawn(models, name, rng)), models.plain_estimator(name))
    except RobustLMMError:
        return []
    return [] if fit is None else [quantities(fit)["estimate"].to_dict()]


def errors():
    """The ratio of the two. With 100 draws, chance moves it by about 0.07."""
    models = table_of_models()
    rows = []
    for name in models.TABLE:
        if name != "composite":
            draws = in_draws(draw, N_DRAWS, name)
            own = quantities(models.fit_of(name, models.plain_estimator(name)))["std_err"]
            rows.append({"model": name, "draws": len(draws)} | (own / np.std(draws, axis=0, ddof=1)).to_dict())
    publish(pd.DataFrame(rows), "derived_errors")


if __name__ == "__main__":
    run_parts({"errors": errors})
