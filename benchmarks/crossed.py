"""Subjects crossed with items: coverage, efficiency and variances, beside the practice of trimming by subject."""

from functools import partial

import numpy as np
import pandas as pd
from common import ROBUST, columns, intervals, judged, labelled, publish, run_parts, study

from robustlmm_py.simulation import Contamination, Population, Sample

MODEL = {"formula": "y ~ cond*group + freq + (cond | subject) + (cond | item)"}
FIXED = (10, 1, 0.5, 0.5, 0.5)
# Intercept, covariance and slope for subjects, the same for items, and the residual.
VARIANCES = (1, 0.2, 0.3, 0.5, 0.1, 0.2, 1)
TRIMMED_AT = 2.5


def layout(n_subjects, n_items, chance, rng):
    """Conditions in a Latin square. `chance` gives each subject's and item's factor in the chance of a response."""
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    frame = pd.DataFrame({"subject": subject, "item": item, "cond": (subject + item) % 2 - 0.5})
    frame = frame.assign(group=subject // 2 % 2 - 0.5, freq=rng.standard_normal(n_items)[item])
    return frame[rng.random(len(frame)) < chance(subject / n_subjects) * chance(item / n_items)]


def nearly_all(place):
    return 0.9**0.5


def falling(place):
    """The first level is seen six times as often as the last."""
    return 0.9 * 6.0**-place


class BadLevels(Population):
    """Rowwise contamination shifts all responses of two subjects and of two items."""

    def draw(self, contamination=None, seed=0):
        if contamination is None or contamination.kind == "cellwise":
            return super().draw(contamination, seed)
        data = super().draw(None, seed).data
        rng = np.random.default_rng([1, *np.atleast_1d(seed)])
        bad = sum(data[name].isin(rng.choice(data[name].unique(), 2, replace=False)) for name in ("subject", "item"))
        return Sample(data.assign(y=data["y"] + contamination.shift * bad, planted=bad > 0), self)


class Trimmed(BadLevels):
    """Only the responses within 2.5 standard deviations of their subject's mean."""

    def draw(self, contamination=None, seed=0):
        data = super().draw(contamination, seed).data
        by_subject = data.groupby("subject")["y"]
        far = (data["y"] - by_subject.transform("mean")).abs() > TRIMMED_AT * by_subject.transform("std")
        return Sample(data[~far], self)


DESIGNS = {"30 x 24, 10% missing": (30, 24, nearly_all), "60 x 48, sparse": (60, 48, falling)}
CASES = [None, Contamination("cellwise", 0.1, 12), Contamination("rowwise", 0.1, 12)]


def adaptive():
    """On the same draws as `main`."""
    tables = []
    for design, shape in DESIGNS.items():
        run = partial(
            study,
            population=BadLevels(partial(layout, *shape), MODEL, FIXED, VARIANCES),
            n_draws=300,
            measure=intervals,
        )
        usual = run(f"crossed {design} clean", estimators=["reml"], contaminations=[None])
        robust = run(f"crossed {design} adaptive", estimators=["adaptive"], contaminations=CASES)
        tables.append(labelled(judged(pd.concat([usual, robust], ignore_index=True)), design=design))
    publish(pd.concat(tables), "crossed_adaptive")


def main():
    tables = []
    for design, shape in DESIGNS.items():
        population, trimmed = (kind(partial(layout, *shape), MODEL, FIXED, VARIANCES) for kind in (BadLevels, Trimmed))
        practice = {"trimmed, then reml": {"estimator": "reml"}}
        draws = pd.concat(
            [
                study(f"crossed {design}", population, ["reml", *ROBUST], CASES, 300, measure=intervals),
                study(f"crossed {design} trimmed", trimmed, practice, CASES, 300, measure=intervals),
            ],
            ignore_index=True,
        )
        medians = columns(draws, "variance").filter(like="Var").groupby([draws["kind"], draws["estimator"]]).median()
        ratios = medians / medians.loc["clean", "reml"]
        ranges = ratios.agg(["min", "max"], axis=1).add_suffix(" variance over clean REML's")
        table = judged(draws).join(ranges, on=["contamination", "estimator"])
        tables.append(labelled(table, design=design, rows=len(population.draw().data)))
    publish(pd.concat(tables).drop(columns=["share with a sandwich", "draws losing over 10%"]), "crossed")


if __name__ == "__main__":
    run_parts({"crossed": main, "adaptive": adaptive})
