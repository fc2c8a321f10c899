"""Gradients, Hessians and sandwiches against numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import frame, model_of, numerical_derivative
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets
from robustlmm_py.estimators import estimate
from robustlmm_py.estimators.options import check_options
from robustlmm_py.inference.sandwich import influence_of
from robustlmm_py.solver.newton import Derivatives, descend
from robustlmm_py.solver.space import Space

NESTED = {"formula": "y ~ x + t", "vc_formula": {"k": "0 + C(k)"}}
FAMILY = [
    *({"estimator": name} for name in ("composite-tau", "composite-s", "composite-mm", "tau", "s", "mm")),
    {"estimator": "composite-tau", "rho": "bisquare"},
    {"estimator": "composite-s", "rho": "rocke"},
]
LIKELIHOODS = [{"estimator": name} for name in ("ml", "reml", "reweighted")]


def fitted(options, data=None, changes=NESTED):
    if data is None:
        data = frame(70, 6, seed=1, missing=0.2, irregular=True)
        data.loc[::29, "y"] += 9 * (options["estimator"] not in ("ml", "reml"))
    found = estimate(model_of(data, time="visit", **changes)._problem.design, check_options(**options, tol=1e-10))
    assert found.solution.convergence.converged
    return found


def split(theta, point):
    return np.split(theta, [len(point.beta)])


@pytest.mark.parametrize("options", FAMILY + LIKELIHOODS, ids=str)
def test_gradient_and_hessian_away_from_the_minimum(options):
    point, is_scale = fitted(options).solution.evidence.point, options in FAMILY
    theta = np.concatenate([point.beta + 0.05, point.gamma * 1.2 + 0.01])
    here = point.moved(*split(theta, point))
    # The scale family's derivatives are those of T over T, and its value is log T.
    factor = (lambda p: p.total) if is_scale else (lambda p: 1)
    value = (lambda p: p.total) if is_scale else (lambda p: p.value)
    gradient = numerical_derivative(lambda at: value(point.moved(*split(at, point))), theta)
    assert_allclose(here.derivatives().gradient * factor(here), gradient, rtol=1e-5, atol=1e-8 * factor(here))

    def slope(at):
        there = point.moved(*split(at, point))
        return there.derivatives().gradient * factor(there)

    hessian = numerical_derivative(slope, theta)
    # The trimming's small part of the Hessian is approximate, which only slows the last steps a little.
    rtol = 0.05 if options["estimator"] == "reweighted" else 1e-3
    assert_allclose(here.derivatives().hessian * factor(here), hessian, rtol=rtol, atol=1e-5 * np.abs(hessian).max())


def with_case_weight(point, group, change, scales=None):
    objective, loss = point.objective, point.objective.loss
    weight = loss.weight * (1 + change * (loss.units.groups(slice(None)) == group))
    loss = replace(loss, weight=weight, shares=loss.units.strata.shares(weight))
    return replace(objective, loss=loss, fixed_scales=scales).at(point.beta, point.gamma)


def refit(found, group, change):
    """(beta, gamma, log eta) with one group's weight changed, and the pilot and omega as they were."""

    def minimum(point):
        # Its own pilot must not move: the sandwich holds it fixed.
        point = descend(Pinned(point), found.space, 50, 1e-11, lambda: None).point
        return point.inner

    state, scales = found.solution.evidence, None
    if state.initial is not None:
        scales = minimum(with_case_weight(state.initial.point, group, change)).scales
    point = minimum(with_case_weight(state.point, group, change, scales))
    return np.concatenate([point.beta, point.gamma, [np.log(point.eta)]])


class Pinned:
    def __init__(self, inner):
        self.inner, self.beta, self.gamma, self.value = inner, inner.beta, inner.gamma, inner.value
        self.derivatives = inner.derivatives

    def moved(self, beta, gamma):
        return Pinned(self.inner.moved(beta, gamma))

    def repiloted(self, share):
        return self


@pytest.mark.parametrize("options", FAMILY, ids=str)
def test_influence_is_the_derivative_of_a_refit_in_the_case_weight(options):
    found = fitted(options)
    influence, groups = influence_of(found, "sandwich")[0], found.solution.evidence.equations("sandwich").groups
    for position in (0, 11, 40):
        slope = (refit(found, groups[position], 1e-4) - refit(found, groups[position], -1e-4)) / 2e-4
        assert_allclose(influence[position], slope, rtol=2e-3, atol=2e-3 * np.abs(slope).max())


def test_influence_on_the_boundary():
    data = frame(60, seed=2)
    data["y"] = data["t"] + np.random.default_rng(0).normal(size=len(data)) + (data["g"] % 5 - 2) * (1 + data["t"])
    found = fitted({"estimator": "composite-tau"}, data, {"formula": "y ~ t"})
    assert found.space.held(found.solution.gamma).any()
    slope = (refit(found, 5, 1e-4) - refit(found, 5, -1e-4)) / 2e-4
    assert_allclose(influence_of(found, "sandwich")[0][5], slope, rtol=2e-3, atol=2e-3 * np.abs(slope).max())


def test_group_scores_are_the_derivative_of_the_gradient_in_the_case_weight():
    found = fitted({"estimator": "composite-tau"})
    equations, point = found.solution.evidence.equations("sandwich"), found.solution.evidence.point
    for position, group in enumerate(equations.groups[:10]):
        up, down = (with_case_weight(point, group, change).sums.derivatives.gradient for change in (1e-4, -1e-4))
        assert_allclose(equations.scores[position, :-1], (up - down) / 2e-4, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_likelihood_influence_is_the_effect_of_one_more_copy_of_a_group(estimator):
    found = fitted({"estimator": estimator})
    equations, count = found.solution.evidence.equations("sandwich"), found.design.n_groups
    copies = np.tile(np.arange(count), 200)

    def solve(groups):
        again = estimate(found.design.take_groups(groups), check_options(estimator, tol=1e-10))
        return np.concatenate([again.beta, again.solution.gamma, [np.log(again.eta)]])

    slope = (solve(np.append(copies, equations.groups[3])) - solve(copies)) * 200
    # Many copies make REML into ML, so REML's own influence agrees only to the order of k / n.
    tolerance = 0.002 if estimator == "ml" else 0.1
    assert_allclose(influence_of(found, "sandwich")[0][3], slope, atol=tolerance * np.abs(slope).max())


def test_errors_of_variances_follow_from_those_of_the_ratios_and_eta():
    data = frame(300, seed=3)
    fit = model_of(data).fit()
    spread = fit.bootstrap(200, "cluster").variances.std()
    assert_allclose(fit.to_frame()["std_err"][spread.index], spread, rtol=0.2)
    assert_allclose(fit.bse_re, fit.to_frame()["std_err"][fit.bse_re.index])


def test_a_descent_ends_as_soon_as_it_meets_a_loose_tolerance():
    class Bowl:
        """cosh(beta - 1) + (gamma - 1)^2, on which Newton's steps shorten gradually."""

        def __init__(self, beta, gamma):
            self.beta, self.gamma = beta, gamma
            self.value = np.cosh(beta[0] - 1) + (gamma[0] - 1) ** 2

        def derivatives(self):
            hessian = np.diag([np.cosh(self.beta[0] - 1), 2])
            return Derivatives(np.array([np.sinh(self.beta[0] - 1), 2 * (self.gamma[0] - 1)]), hessian, hessian)

        def moved(self, beta, gamma):
            return Bowl(beta, gamma)

        def repiloted(self, share):
            return self

    space = Space(ctau.mixedlm("Reaction ~ 1 + (1 | Subject)", datasets.load("sleepstudy"))._problem.design)
    convergence = descend(Bowl(np.zeros(1), np.ones(1)), space, 200, 0.9, lambda: None).convergence
    assert convergence.converged and convergence.iterations < 5 and convergence.step > 0.03
