"""Ready-made populations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..exceptions import OptionError
from ..fitted import RobustMixedLMResults
from .population import Population

_PREDICTORS = ("x1", "x2", "x3", "x4", "x5")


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

    A transformed response is drawn on the transformed scale, as the column `response`.
    """
    problem, recipe = fit._fit.problem, fit._fit.problem.recipe
    if recipe is None:
        raise OptionError("from_fit needs a model made from a formula. For arrays, describe a Population.")
    layout, names, formulas = recipe.table.copy(), problem.names, recipe.formulas
    model = {"re_formula": formulas.block, "vc_formula": formulas.components, "eval_env": recipe.variables}
    for role, title, labels, codes in (
        ("groups", names.groups, problem.group_labels, problem.groups),
        ("time", names.time, problem.time_labels, problem.structure.occasions),
    ):
        if labels is not None:
            model[role] = title
            # A categorical keeps the order of the occasions, by which varcov is indexed.
            layout[title] = layout.get(title, pd.Categorical.from_codes(codes, labels.to_flat_index()))
    if names.matrices:
        model["varcov"] = dict(zip(fit.vcomp.index[len(names.components) :], problem.structure.matrices, strict=True))
    response = names.response if names.response.isidentifier() else "response"
    model["formula"] = f"{response} ~{formulas.fixed.partition('~')[2]}"
    return Population(layout, model, tuple(fit.fe_params), tuple(fit._fit.variances), predictors)
