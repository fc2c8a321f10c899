"""Every random design ends in a finite fit or in one of the package's own errors."""

import numpy as np
import pytest
from helpers import caught
from random_designs import random_case

from robustlmm_py import ctau, exceptions


def outcome(seed):
    data, model, estimator = random_case(seed)
    before = data.copy(deep=True)
    with caught() as warned:
        try:
            fit = ctau.mixedlm(data=data, **model).fit(estimator, progress=False)
        except exceptions.RobustLMMError:
            return "refused"
        dropped = fit.params.isna()
        assert dropped.any() == any(each.category is exceptions.CollinearityWarning for each in warned), seed
        assert np.isfinite(fit.params[~dropped]).all() and np.isfinite(fit.fittedvalues).all() and fit.scale > 0, seed
        assert fit.weights.between(0, 1).all() and np.isfinite(fit.outliers().summary()).all().all(), seed
        assert "nan" not in str(fit.summary()) and data.equals(before), seed
    categories = {each.category for each in warned}
    assert all(issubclass(category, exceptions.RobustLMMWarning) for category in categories), (seed, categories)
    assert fit.converged != (exceptions.ConvergenceWarning in categories), seed
    assert np.isfinite(fit.bse_fe[~dropped]).all() or exceptions.SingularInformationWarning in categories, seed
    return "converged" if fit.converged else "stopped"


@pytest.mark.parametrize("first", range(0, 200, 100))
def test_random_designs(first):
    outcomes = [outcome(seed) for seed in range(first, first + 100)]
    # About one design in seven is too small, or not identified.
    assert outcomes.count("converged") >= 70 and outcomes.count("stopped") <= 6
