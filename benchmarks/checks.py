"""How often check() flags a true model, and how often it finds each fault, with 12 and with 100 groups of 6."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import FAR_CELLS, columns, publish, run_parts, study

from robustlmm_py.simulation import Population, Sample

PLAIN = {"formula": "y ~ t + arm + x + (1 | g)", "time": "t"}
SLOPE = {"formula": "y ~ t + arm + x + (t | g)"}
FIXED = (1, 1, 0.5, 1)


def layout(n_groups, rng):
    g, t = np.divmod(np.arange(6 * n_groups), 6)
    x = rng.standard_normal(len(g)) + rng.standard_normal(n_groups)[g]
    return pd.DataFrame({"g": g, "t": t, "arm": g % 2, "x": x, "mean_x": pd.Series(x).groupby(g).transform("mean")})


@dataclass(frozen=True, eq=False)
class Misfitted(Population):
    """Drawn from `model`, and fitted by `fitted`."""

    fitted: dict | None = None

    def draw(self, contamination=None, seed=0):
        return Sample(super().draw(contamination, seed).data, Population(self.layout, self.fitted, (), ()))


def flags(fit, sample):
    flagged = fit.check().table["flagged"]
    return {f"flags|{name}": value for name, value in flagged.items()} | {"flags|any": flagged.any()}


def main():
    rows = []
    for n_groups in (12, 100):
        drawn = partial(Misfitted, partial(layout, n_groups), fitted=PLAIN)
        true = {
            "none; random intercept": drawn(PLAIN, FIXED, (1, 1)),
            "none; random slope": drawn(PLAIN | SLOPE, FIXED, (1, 0.1, 0.2, 1), fitted=PLAIN | SLOPE),
        }
        faulty = {
            "spread triples over time": drawn(PLAIN | {"scale_formula": "~t"}, FIXED, (1, np.log(9) / 5, 1)),
            "AR(1) of 0.5": drawn(PLAIN | {"correlation": "ar1"}, FIXED, (1, 0.5, 1)),
            "random slope of variance 0.2": drawn(PLAIN | SLOPE, FIXED, (1, 0, 0.2, 1)),
            "slope between groups 2, within 1": drawn(
                PLAIN | {"formula": "y ~ t + arm + x + mean_x + (1 | g)"}, (*FIXED, 1), (1, 1)
            ),
            "dropout of 0.3": drawn(PLAIN | SLOPE, FIXED, (1, 0.2, 0.5, 1), dropout=0.3, fitted=PLAIN | SLOPE),
        }
        for fault, population in (true | faulty).items():
            count = 400 if fault in true else 100
            draws = study(
                f"checks {n_groups} {fault}", population, ["composite-tau"], [None, FAR_CELLS], count, measure=flags
            )
            for kind, part in draws.groupby("kind", sort=False):
                case = {"groups": n_groups, "fault": fault, "contamination": kind, "draws": part["converged"].sum()}
                rows.append(case | dict(columns(part[part["converged"]], "flags").mean()))
        publish(pd.DataFrame(rows), "checks")


if __name__ == "__main__":
    run_parts({"checks": main})
