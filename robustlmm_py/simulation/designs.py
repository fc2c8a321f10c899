"""Ready-made populations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..design.correlations import Autoregressive, ByLevel
from ..design.correlations.spatial import Exponential
from ..design.terms import Given
from ..exceptions import OptionError
from ..fitted import RobustMixedLMResults
from ..reading.formulas import sides_of
from .population import Population

_PREDICTORS = ("x1", "x2", "x3", "x4", "x5")
_LEAST_PER_UNIT = 1e-100


def _two_way_layout(n_groups: int, rng: np.random.Generator) -> pd.DataFrame:
    unit, cell = np.divmod(np.arange(12 * n_groups), 12)
    columns = dict(zip(_PREDICTORS, rng.standard_normal((5, len(unit))), strict=True))
    return pd.DataFrame({"unit": unit, "cell": cell, "f": cell // 6, "g": cell // 3 % 2, **columns})


def two_way(n_groups: int = 100) -> Population:
    """The paper's Monte Carlo design: in each group, two crossed factors of two levels with three replicates."""
    components = {"f": "0 + C(f)", "g": "0 + C(g)", "fg": "0 + C(f):C(g)"}
    model = {
        "formula": "y ~ " + " + ".join(_PREDICTORS),
        "groups": "unit",
        "vc_formula": components,
        "time": "cell",
    }
    population = Population(
        partial(_two_way_layout, n_groups),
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
    """A two-arm trial, y = 1 + t + 0.5 arm + x, with a random intercept and slope.

    Their variances are 1 and 0.5, their covariance 0.2, and the residual variance is 1. Visits are at
    t = 0, 1, ..., moved by up to 0.5 if `irregular`; each is `missing` with that probability.
    """
    layout = partial(_growth_layout, n_groups, n_visits, missing, irregular)
    model = {"formula": "y ~ t + arm + x", "groups": "subject", "re_formula": "~t"}
    return Population(layout, model, (1, 1, 0.5, 1), (1, 0.2, 0.5, 1), ("x",), dropout)


def from_fit(fit: RobustMixedLMResults, predictors: tuple[str, ...] = ()) -> Population:
    """The rows of a fitted formula model, with its estimates as the truth.

    A transformed response is drawn on the transformed scale, as the column `response`. After an adaptive fit, each
    draw gives the levels new spreads from the fitted law; it has no strays.
    """
    problem = fit._fit.problem
    recipe = fit._fit.problem.recipe
    if recipe is None:
        raise OptionError("from_fit needs a model made from a formula. For arrays, describe a Population.")
    layout = recipe.table.copy()
    names = problem.names
    written = recipe.arguments
    structure = problem.structure
    response = names.response if names.response.isidentifier() else "response"
    model = {name: written[name] for name in ("re_formula", "vc_formula", "scale_formula")}
    model |= {
        "formula": f"{response} ~{sides_of(written['formula'], 'The formula')[1]}",
        "eval_env": recipe.namespace(),
    }

    def add(argument: str, title: str, values: Any) -> None:
        model[argument] = title
        layout[title] = layout.get(title, values)

    correlation = structure.residual.correlation
    variances = fit._fit.variances
    if written.get("has_bars"):
        model["groups"] = written["groups"]
    elif any(term.levels is not None and term.grouping == names.groups for term in names.random):
        add("groups", "all rows", 0)
    elif not problem.is_one_field:
        add("groups", names.groups, pd.Categorical.from_codes(problem.groups, problem.group_labels.to_flat_index()))
    shared = correlation.shared if isinstance(correlation, ByLevel) else correlation
    if shared is not None:
        model["correlation"] = shared.name
        model |= {name: written[name] for name in ("correlation_by", "coordinates") if written.get(name)}
    if isinstance(shared, Exponential):
        model["nugget"] = shared.has_nugget
    if isinstance(shared, Autoregressive):
        times = shared.times
        span = structure.correlation_span
        if (np.abs(variances[span]) < _LEAST_PER_UNIT).any():
            # The correlation across one unit is lost in rounding, so time is counted in steps.
            times = times / shared.step
            variances[span] = fit._fit.record.gamma[span]
        add("time", f"{names.time} as a number" if names.time in layout else names.time, times)
    elif problem.time_labels is not None:
        # A categorical keeps the order of the occasions, by which varcov and the correlations are indexed.
        occasions = pd.Categorical.from_codes(structure.occasions, problem.time_labels.to_flat_index(), ordered=True)
        is_ordered = shared is not None and shared.needs == "ordered occasions"
        add("time", f"{names.time} in order" if is_ordered and names.time in layout else names.time, occasions)
    for argument, values in (("weights", structure.residual.weights), ("offset", problem.given_offset())):
        if values is not None:
            add(argument, f"the {argument}", values)
    for term in (term for term in structure.terms if isinstance(term, Given)):
        model["varcov"] = dict(zip(fit.vcomp.index[-len(term.matrices) :], term.matrices, strict=True))
    kappa = {name: noise.kappa for name, noise in fit._fit.record.factor_noise.items() if np.isfinite(noise.kappa)}
    return Population(layout, model, tuple(fit._fit.record.beta), tuple(variances), predictors, kappa=kappa or None)
