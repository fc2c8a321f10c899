"""What each rule of the adaptive estimator earns: the same draws are fitted with it and without it."""

import contextlib
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import fitted, in_draws, publish, run_parts
from placebo import stored_cases
from real_designs import textbook_model, two_arms

from robustlmm_py import ctau, simulation
from robustlmm_py.estimators.adaptive import constants
from robustlmm_py.estimators.adaptive.gaussian import cluster, fitting, state, steps, variances
from robustlmm_py.estimators.likelihood import Likelihood
from robustlmm_py.simulation import Contamination, Population

DRAWS = 50


@contextlib.contextmanager
def tuned(**changes):
    before = replace(constants.TUNING)
    vars(constants.TUNING).update(changes)
    try:
        yield
    finally:
        vars(constants.TUNING).update(vars(before))


def plain_state(design, composite, usable, keep):
    return state.GaussianState.of_rows(design, keep, composite.gamma, composite.eta)


def rules():
    """For each, what takes it out."""
    patch = mock.patch.object
    return {
        "nothing": contextlib.nullcontext(),
        "majority in each direction": patch(
            fitting, "by_majority", lambda _, composite, usable, keep: (composite, keep)
        ),
        "far rows kept out as a class": patch(fitting, "bend_the_fit", lambda *_: False),
        "lost levels start as strays": patch(fitting, "first_state", plain_state),
        "shifts for groups without effects": patch(fitting, "with_group_shifts", lambda design: design),
        "allowance for cells": patch(
            variances, "_allowance_for_cells", lambda u: np.zeros(len(u.model.state.gamma) + 1)
        ),
        "allowance for levels": patch(variances, "_allowance_for_levels", lambda *_: 0.0),
        "damping": tuned(damping=1.0),
        "stiffened Hessian": patch(steps, "Likelihood", lambda *given, stiffness, **named: Likelihood(*given, **named)),
        "halved swings": tuned(swing=np.inf),
        "cluster of strays": patch(cluster.Cluster, "among", lambda *_: cluster.Cluster()),
        "prior on kappa": tuned(kappa_prior=0.0),
        "cap on the loss": tuned(largest_loss=0.999),
    }


def edge_layout(rng):
    """Eight groups, one of them honest but far out in a covariate of the groups."""
    group = np.repeat(np.arange(8), 6)
    return pd.DataFrame({"g": group, "x": rng.normal(size=48), "w": np.append(rng.uniform(0, 1, 7), 3)[group]})


def cells_layout(rng):
    group, visit = np.divmod(np.arange(72), 4)
    return pd.DataFrame({"g": group, "visit": visit, "arm": group % 3})


def scenarios():
    plain = {"formula": "y ~ x + arm", "groups": "g"}
    pairs = Population(partial(two_arms, [2] * 60, range(30)), plain, (0, 1, 0), (1, 1))
    serial = simulation.growth(30)
    serial = replace(
        serial,
        model={"formula": "y ~ t + arm + x", "groups": "subject", "time": "visit", "correlation": "ar1"},
        variances=(0.5, 1),
    )
    cells = Population(cells_layout, {"formula": "y ~ C(arm)*C(visit)", "groups": "g"}, (0,) * 12, (1, 1))
    negative = Population(
        cells_layout, {"formula": "y ~ visit", "groups": "g", "correlation": "exchangeable"}, (0, 0), (-0.22, 1)
    )
    return {
        "petrol": (simulation.from_fit(textbook_model("petrol").fit("reml")), None),
        "a negative correlation": (negative, None),
        "the paper's leverage": (simulation.two_way(), Contamination("rowwise", 0.1, 25, 20)),
        "clean, 10 x 4": (simulation.growth(10, 4), None),
        "an honest far group": (
            Population(edge_layout, {"formula": "y ~ x + w", "groups": "g"}, (0, 1, 1), (1, 1)),
            None,
        ),
        "10% of cells at 6": (simulation.growth(60), Contamination("cellwise", 0.1, 6)),
        "20% of cells at 15": (simulation.growth(30), Contamination("cellwise", 0.2, 15)),
        "20% of groups at 15": (simulation.growth(30), Contamination("rowwise", 0.2, 15)),
        "10% leverage": (simulation.growth(30), Contamination("cellwise", 0.1, 6, 10)),
        "one far group of ten": (simulation.growth(10, 4), Contamination("rowwise", 0.1, 10, 10)),
        "pairs, 10% of cells at 15": (pairs, Contamination("cellwise", 0.1, 15)),
        "pairs, 20% of groups at 15": (pairs, Contamination("rowwise", 0.2, 15)),
        "six in a cell, 15% at 15": (cells, Contamination("cellwise", 0.15, 15)),
        "AR(1), 10% of groups at 15": (serial, Contamination("rowwise", 0.1, 15)),
    }


def one_draw(rng):
    rows = []
    for name, (population, contamination) in scenarios().items():
        model = population.draw(contamination, int(rng.integers(2**31))).model
        for rule, without in rules().items():
            with without:
                fit = fitted(model, "adaptive")
            row = {"study": name, "without": rule, "failed": fit is None}
            if fit is not None:
                errors = fit.fe_params - np.array(population.fe_params)
                width = (fit.conf_int()[1] - fit.conf_int()[0]).iloc[: fit.k_fe]
                row |= {f"square {place}": error**2 for place, error in enumerate(errors)}
                row |= {"width": width.mean(), "passes": fit.convergence.iterations}
                row["variances"] = simulation.kld(
                    *map(
                        population.covariance, (fit.to_frame()["estimate"].to_numpy()[fit.k_fe :], population.variances)
                    )
                )
            rows.append(row)
    return rows


def real_shifts():
    """By rule, the most that any coefficient of the real sets moves, in standard errors."""
    shifts = {}
    for _, data, formula, _ in stored_cases():
        model = ctau.mixedlm(formula, data)
        full = fitted(model, "adaptive")
        for rule, without in rules().items():
            with without:
                fit = fitted(model, "adaptive")
            shift = np.inf if fit is None else ((fit.fe_params - full.fe_params).abs() / full.bse_fe).max()
            shifts[rule] = max(shifts.get(rule, 0), shift)
    return pd.Series(shifts, name="largest shift on real data")


def main():
    """Each figure is the ratio to the full estimator's, in the study where that is largest."""
    means = in_draws(one_draw, DRAWS).groupby(["without", "study"], sort=False).mean()
    ratios = means / means.loc["nothing"]
    found = {"squared error": ratios.filter(like="square").max(axis=1)}
    found |= {name: ratios[name] for name in ("variances", "width", "passes")}
    found["more failures"] = DRAWS * (means["failed"] - means.loc["nothing", "failed"])
    columns = {}
    for name, values in found.items():
        by_rule = values.groupby(level="without", sort=False)
        columns |= {name: by_rule.max(), f"{name} in": by_rule.idxmax().str[1]}
    publish(pd.DataFrame(columns).join(real_shifts()).drop("nothing").rename_axis("without").reset_index(), "ablation")


if __name__ == "__main__":
    run_parts({"main": main})
