"""What the errors allow for the weights of values and spreads, against the numerical slope of the equations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from robustlmm_py import ctau
from robustlmm_py.estimators.adaptive.families.judgement import Judgement
from robustlmm_py.estimators.adaptive.families.passes import weighted
from robustlmm_py.estimators.integration.laplace import Laplace

STEP = 1e-3


def drawn(part):
    """Amounts with values or spreads that are only somewhat odd, so that their weights can move."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(100), 8)
    effects = 0.4 * rng.normal(size=100)
    shapes = 12 * np.exp((part == "log_precisions") * rng.normal(size=100))[g]
    y = np.exp(effects[g]) * rng.gamma(shapes) / shapes * np.where((part == "cells") & (rng.random(800) < 0.1), 3.5, 1)
    return pd.DataFrame({"g": g, "x": rng.normal(size=800), "y": y})


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("part", ["cells", "log_precisions"])
def test_it_is_the_slope_that_the_weights_add(part, monkeypatch):
    seen = []
    verdict = Judgement.verdict
    monkeypatch.setattr(Judgement, "verdict", lambda self: seen.append(self) or verdict(self))
    ctau.mixedlm("y ~ x + (1 | g)", drawn(part), family="gamma").fit(judge="model", points=1)
    (last,) = seen
    point = last.point

    def gradient(step):
        """At the fitted beta, with the one part of the weights as it would be at another."""
        moved = Laplace(point.likelihood, point.beta + step * np.eye(len(point.beta))[1], point.gamma, point)
        weights = Judgement(moved, last._old, np.ones(800, dtype=bool), False).weights
        held = weighted(point, replace(last._old, **{part: getattr(weights, part)}), 0.0)
        return Laplace(replace(held.likelihood, tolerance=1e-11), point.beta, point.gamma).gradient[1]

    slope = (gradient(-STEP) - gradient(STEP)) / (4 * STEP)
    assert verdict(last).lost[1, 1] == pytest.approx(slope, rel=0.3)
