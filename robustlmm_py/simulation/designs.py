"""Ready-made populations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from ..design.correlations import Autoregressive, ByLevel
from ..design.correlations.spatial import Exponential
from ..design.limits import MAX_SIMULATED_ROWS
from ..design.terms import Given
from ..estimators.options import whole_number
from ..exceptions import OptionError
from ..fitted import RobustMixedLMResults
from ..observation import Censored
from ..reading.formulas import sides_of
from ..results.fit import Fit
from .population import Population
from .truth import drawable

_PREDICTORS = ("x1", "x2", "x3", "x4", "x5")
_LEAST_PER_UNIT = 1e-100


def _two_way_layout(n_groups: int, rng: np.random.Generator) -> pd.DataFrame:
    unit, cell = np.divmod(np.arange(12 * n_groups), 12)
    columns = dict(zip(_PREDICTORS, rng.standard_normal((5, len(unit))), strict=True))
    return pd.DataFrame({"unit": unit, "cell": cell, "f": cell // 6, "g": cell // 3 % 2, **columns})


def two_way(n_groups: int = 100) -> Population:
    """Make the paper's Monte Carlo design: in each group, two crossed factors of two levels with three replicates.

    Parameters
    ----------
    n_groups : int
        The number of groups.

    Returns
    -------
    Population

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> len(simulation.two_way(10).draw().data)
    120
    """
    components = {"f": "0 + C(f)", "g": "0 + C(g)", "fg": "0 + C(f):C(g)"}
    model = {
        "formula": "y ~ " + " + ".join(_PREDICTORS),
        "groups": "unit",
        "vc_formula": components,
        "time": "cell",
    }
    population = Population(
        partial(_two_way_layout, whole_number("n_groups", n_groups, 1, MAX_SIMULATED_ROWS // 12)),
        model,
        (0, 2, 2, 2, 2, 2),
        (1 / 16, 1 / 8, 1 / 16, 1 / 4),
        _PREDICTORS,
    )
    # The paper measures all six coefficients, the intercept too, by the trace of the inverse covariance.
    sigma = np.tensordot(population.variances, population.yardsticks[1], 1)
    return replace(population, metric=np.trace(np.linalg.inv(sigma)) * np.eye(6))


def _growth_layout(
    n_groups: int, n_visits: int, missing: float, irregular: bool, rng: np.random.Generator
) -> pd.DataFrame:
    subject, visit = np.divmod(np.arange(n_groups * n_visits), n_visits)
    t = visit + irregular * rng.uniform(-0.5, 0.5, len(visit))
    frame = pd.DataFrame(
        {"subject": subject, "visit": visit, "t": t, "arm": subject % 2, "x": rng.standard_normal(len(t))}
    )
    return frame[rng.random(len(t)) >= missing]


def growth(
    n_groups: int = 100,
    n_visits: int = 6,
    *,
    missing: float = 0.0,
    irregular: bool = False,
    dropout: float = 0.0,
) -> Population:
    """Make a two-arm trial, y = 1 + t + 0.5 arm + x, with a random intercept and slope.

    Their variances are 1 and 0.5, their covariance is 0.2, and the residual variance is 1.

    Parameters
    ----------
    n_groups, n_visits : int
        The subjects, and their visits at t = 0, 1, ...
    missing : float
        The probability that a visit is missed.
    irregular : bool
        Move each visit by up to 0.5.
    dropout : float
        The probability of leaving after a value above the mean.

    Returns
    -------
    Population

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> len(simulation.growth(10, 4).draw().data)
    40
    """
    whole_number("n_groups", n_groups, 1, MAX_SIMULATED_ROWS // whole_number("n_visits", n_visits, 1))
    layout = partial(_growth_layout, n_groups, n_visits, missing, irregular)
    model = {"formula": "y ~ t + arm + x", "groups": "subject", "re_formula": "~t"}
    return Population(layout, model, (1, 1, 0.5, 1), (1, 0.2, 0.5, 1), ("x",), dropout)


def from_fit(fit: RobustMixedLMResults, predictors: tuple[str, ...] = ()) -> Population:
    """Make a population of a fitted model's rows, with its estimates as the truth.

    A transformed response is drawn on the transformed scale, and ratings are drawn as 1, 2, ...
    After an adaptive fit, each draw gives the levels new spreads from the fitted law; it has no strays.

    Parameters
    ----------
    fit : RobustMixedLMResults
        Of a model made from a formula.
    predictors : tuple of str
        The columns that leverage may move.

    Returns
    -------
    Population

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> from robustlmm_py import simulation
    >>> len(simulation.from_fit(fit).draw(seed=1).data)
    180
    """
    problem = drawable(fit._fit.problem)
    recipe = fit._fit.problem.recipe
    if recipe is None:
        raise OptionError("from_fit needs a model made from a formula. For arrays, describe a Population.")
    names = problem.names
    structure = problem.structure
    written = recipe.arguments
    response = names.response if names.response.isidentifier() else "response"
    call = _Call(recipe.table.copy(), {name: written[name] for name in ("re_formula", "vc_formula", "scale_formula")})
    call.model["formula"] = f"{response} ~{sides_of(written['formula'], 'The formula')[1]}"
    call.model["eval_env"] = recipe.namespace()
    if written.get("has_bars"):
        call.model["groups"] = written["groups"]
    elif any(term.levels is not None and term.grouping == names.groups for term in names.random):
        call.add("groups", "all rows", 0)
    elif not problem.is_one_field:
        call.add(
            "groups", names.groups, pd.Categorical.from_codes(problem.groups, problem.group_labels.to_flat_index())
        )
    variances = _add_time_and_correlation(call, fit._fit, written)
    for argument, values in (("weights", structure.residual.weights), ("offset", problem.given_offset())):
        if values is not None:
            call.add(argument, f"the {argument}", values)
    for term in structure.terms:
        if isinstance(term, Given):
            call.model["varcov"] = dict(zip(fit.vcomp.index[-len(term.matrices) :], term.matrices, strict=True))
    record = fit._fit.record
    variances = _add_response(call, fit._fit, variances)
    kappa = {name: noise.kappa for name, noise in fit._fit.modelled_spreads.items() if np.isfinite(noise.kappa)}
    return Population(call.layout, call.model, tuple(record.beta), tuple(variances), predictors, kappa=kappa or None)


@dataclass(frozen=True)
class _Call:
    """The data and the arguments of `mixedlm`, as they are put together."""

    layout: pd.DataFrame
    model: dict[str, Any]

    def add(self, argument: str, column: str, values: ArrayLike) -> None:
        """An argument that names a column, which is made if the layout lacks it."""
        self.model[argument] = column
        self.layout[column] = self.layout.get(column, values)


def _add_response(call: _Call, fit: Fit, variances: Floats) -> Floats:
    """The arguments for the kind of response. Returns the variances, with a family's own parameters."""
    observation = fit.observation
    assert fit.problem.recipe is not None
    if isinstance(observation, Censored):
        call.layout["the low limit"] = observation.low
        call.layout["the high limit"] = observation.high
        call.model["limits"] = ("the low limit", "the high limit")
    if observation.has_scale:
        return variances
    written = fit.problem.recipe.arguments["response"]
    call.model.update(
        {name: written[name] for name in ("family", "link", "exposure", "zero_inflation", "hurdle") if name in written}
    )
    if fit.problem.prior is not None:
        call.model["prior"] = fit.problem.prior
    if "held" in written:
        from statsmodels.genmod.families import NegativeBinomial, Tweedie

        is_tweedie = written["family"] == "tweedie"
        family = Tweedie(var_power=written["held"]) if is_tweedie else NegativeBinomial(alpha=1 / written["held"])
        call.model.update(family=family, link=None)
    if np.ndim(trials := getattr(observation, "trials", 1)):
        call.add("trials", written.get("trials", "the trials"), trials)
    shape = [parameter.value for parameter in observation.parameters()]
    return np.concatenate([variances[:-1], shape, fit.zeros.variances[:-1] if fit.zeros else []])


def _add_time_and_correlation(call: _Call, fit: Fit, written: dict[str, Any]) -> Floats:
    """Returns the fit's variances, with an AR(1) correlation in the unit of the time that was added."""
    problem = fit.problem
    time = problem.names.time
    variances = fit.variances
    correlation = problem.structure.residual.correlation
    shared = correlation.shared if isinstance(correlation, ByLevel) else correlation
    if shared is not None:
        call.model["correlation"] = shared.name
        call.model.update({name: written[name] for name in ("correlation_by", "coordinates") if written.get(name)})
    if isinstance(shared, Exponential):
        call.model["nugget"] = shared.has_nugget
    if isinstance(shared, Autoregressive):
        times = shared.times
        span = problem.structure.correlation_span
        if (np.abs(variances[span]) < _LEAST_PER_UNIT).any():
            # The correlation across one unit is lost in rounding, so time is counted in steps.
            times = times / shared.step
            variances[span] = fit.record.gamma[span]
        call.add("time", f"{time} as a number" if time in call.layout else time, times)
    elif problem.time_labels is not None:
        # A categorical keeps the order of the occasions, by which varcov and the correlations are indexed.
        labels = problem.time_labels.to_flat_index()
        occasions = pd.Categorical.from_codes(problem.structure.occasions, labels, ordered=True)
        is_ordered = shared is not None and shared.needs == "ordered occasions"
        call.add("time", f"{time} in order" if is_ordered and time in call.layout else time, occasions)
    return variances
