"""The adaptive loop by itself, on linear maps whose fixed point is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustlmm_py.estimators.adaptive.families.weights import FamilyState
from robustlmm_py.estimators.adaptive.gaussian.cluster import Cluster
from robustlmm_py.estimators.adaptive.loop import Pass, iterate

SOLUTION = np.array([0.5, 0.6, 0.4])


def state_of(cells):
    return FamilyState(cells, (np.ones(2),), (np.zeros(2),), (np.ones(2),), np.zeros(0), np.zeros(1))


class Linear:
    """Each pass multiplies the distances from the solution by these slopes."""

    def __init__(self, slopes):
        self.slopes = np.array(slopes)

    def make(self, state, pace):
        self.cells = state.cells
        return Pass(state_of(SOLUTION + self.slopes * (state.cells - SOLUTION)))

    def is_settled(self, pace):
        self.distance = pace.length
        return pace.length < 1e-7

    def admissible(self, state):
        return state


@pytest.mark.parametrize(
    ("slopes", "most"),
    [([0.97, 0.9, 0.5], 30), ([-1, -1, -1], 5), ([-2.5, -2.5, 0.3], 60)],
    ids=["slow, where plain passes take 400", "a cycle", "a growing swing"],
)
def test_it_reaches_the_fixed_point(slopes, most):
    passes = Linear(slopes)
    convergence = iterate(passes, state_of(SOLUTION + 0.1), 200)
    assert convergence.converged and convergence.iterations <= most
    assert_allclose(passes.cells, SOLUTION, atol=1e-5)


def test_it_says_when_it_was_stopped():
    convergence = iterate(Linear([0.9, 0.9, 0.9]), state_of(SOLUTION + 0.4), 2)
    assert (convergence.converged, convergence.iterations) == (False, 2)
    assert convergence.step == pytest.approx(0.4 * 0.9 * 0.1)


def test_rows_that_are_not_usable_do_not_hide_a_cluster_of_strays():
    errors = np.concatenate([np.linspace(-2, 2, 80), np.linspace(5.8, 6.2, 10), np.full(40, 4.5)])
    usable = np.arange(130) < 90
    strays = 1.0 * (errors > 5)
    without = Cluster.among(errors[usable], np.ones(90), strays[usable], usable[usable])
    assert without.share > 0.5
    assert Cluster.among(errors, np.ones(130), strays, usable).share == pytest.approx(without.share)
