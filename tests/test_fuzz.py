"""Seeded nonsense for the readers of formulas, arguments, sources and saved files. Only our own errors may come out."""

import inspect
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from every_model import PEDIGREE, TABLE, data_of, fit_of

from robustlmm_py import ctau, simulation
from robustlmm_py.exceptions import RobustLMMError

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
WORDS = [*"yxfgt102", "nothing", "s(x)", "s(", "ar1(", "exponential(", "np.log(", "C(", "I(", "by=f", "k=3"]
WORDS += [*"~+-*/:|(),^.`'", "||", "**", " ", "(1 | g)", "offset(t)", "cbind(", "é", "\n"]
ODD = [None, True, False, 0, -1, 2, 0.5, np.nan, np.inf]
ODD += ["", "x", "f", "y", "~", "~ x", "~ (1 | g)", "auto", "gamma", "log"]
ODD += [[], [0, 1], (None, 1), ("x", "f"), {}, {"g": 1}, {"g": "x"}, {1: PEDIGREE}]
ODD += [np.zeros(144), np.ones((144, 2)), pd.Series([1.0]), PEDIGREE, len]


def pick(rng, items):
    return items[rng.integers(len(items))]


def mutated(rng, text, pieces):
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(text) + 1)
        text = text[:place] + pick(rng, pieces)[: 99 * (rng.random() < 0.8)] + text[place + rng.integers(3) :]
    return text


def outcomes(attempt, count):
    """The share of attempts that succeed. Any other exception is raised with the seed."""
    passed = 0
    for seed in range(count):
        try:
            attempt(np.random.default_rng(seed))
            passed += 1
        except RobustLMMError:
            pass
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
    return passed / count


def test_formulas():
    def attempt(rng):
        name = pick(rng, list(TABLE))
        arguments = dict(TABLE[name].arguments)
        key = pick(rng, [key for key, value in arguments.items() if isinstance(value, str) and "~" in value])
        ctau.mixedlm(data=data_of(name), **arguments | {key: mutated(rng, arguments[key], WORDS)})

    assert 0.02 < outcomes(attempt, 1500) < 0.5


def test_arguments_of_the_model():
    keys = sorted(set(inspect.signature(ctau.mixedlm).parameters) - {"others"})

    def attempt(rng):
        name = pick(rng, list(TABLE))
        ctau.mixedlm(**{"data": data_of(name)} | TABLE[name].arguments | {pick(rng, keys): pick(rng, ODD)})

    assert 0.05 < outcomes(attempt, 2000) < 0.5


CALLS = {
    "predict": {},
    "get_prediction": {},
    "marginal_means": {"factor": "f"},
    "marginal_effects": {"variable": "f"},
    "anova": {},
    "effects": {},
    "icc": {},
    "heterogeneity": {},
    "to_frame": {},
    "t_test": {"r_matrix": "x = 0"},
    "outliers": {},
}


def test_arguments_of_a_fit_and_its_calls():
    def attempt(rng):
        fit = fit_of(pick(rng, ["gaussian", "hurdle of counts", "smooth", "known variances", "related counts"]))
        name = pick(rng, [*CALLS, "fit"])
        call = fit.model.fit if name == "fit" else getattr(fit, name)
        key = pick(rng, [key for key in inspect.signature(call).parameters if key not in ("others", "progress")])
        call(**CALLS.get(name, {}) | {key: pick(rng, ODD)})

    assert 0.05 < outcomes(attempt, 300) < 0.6


def test_pedigrees_matrices_and_trees(tmp_path):
    labels = range(1, 25)
    texts = [
        PEDIGREE.to_csv(index=False),
        pd.DataFrame(np.eye(24) + 0.5, labels, labels).to_csv(),
        "(" + ",".join(f"({tip}:1,{tip + 1}:1):2" for tip in labels[::2]) + ");",
    ]

    def attempt(rng):
        (tmp_path / "source").write_text(mutated(rng, pick(rng, texts), [*"\n,;:()[]'\"\t 0-e.\0", "NA", "1", "inf"]))
        ctau.mixedlm("y ~ x + (1 | g)", data_of("relatives"), related={"g": tmp_path / "source"})

    assert 0.02 < outcomes(attempt, 700) < 0.7


def with_odd_leaf(rng, value):
    if not isinstance(value, list | dict) or not value or rng.random() < 0.08:
        return pick(rng, [None, 0, -1, 1e9, "", "x", [], {}, True])
    key = pick(rng, list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = with_odd_leaf(rng, value[key])
    return value


def test_saved_files(tmp_path):
    path = tmp_path / "fit.rlmm"
    saved = []
    for name in ("gaussian", "hurdle of amounts", "relatives", "smooth", "latent series"):
        fit_of(name).save(path)
        saved.append(path.read_bytes())

    def attempt(rng):
        raw = pick(rng, saved)
        if rng.random() < 0.3:
            path.write_bytes(mutated(rng, raw, [b"\0", b"\xff", b"PK"]))
        else:
            with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(path, "w") as new:
                for member in old.namelist():
                    content = old.read(member)
                    new.writestr(
                        member,
                        json.dumps(with_odd_leaf(rng, json.loads(content))) if member.endswith(".json") else content,
                    )
        ctau.load(path)

    assert outcomes(attempt, 400) < 0.6


@pytest.mark.parametrize("kind", ["many", "power", "study"])
def test_logs(kind, tmp_path):
    path = tmp_path / "log.jsonl"
    population = simulation.growth(8)
    runs = {
        "many": lambda: (
            ctau.fit_many("~ t + (1 | g)", data_of("gaussian"), ["y", "x"], estimator="reml", n_jobs=1, path=path).table
        ),
        "power": lambda: simulation.power(
            population,
            population.model_of(population.draw().data).exog_names[1],
            estimators=["reml"],
            n_draws=2,
            n_jobs=1,
            path=path,
        ),
        "study": lambda: simulation.run_study(population, ["reml"], [None], 2, n_jobs=1, path=path),
    }
    runs[kind]()
    lines = path.read_text().splitlines()

    def attempt(rng):
        changed = list(lines)
        place = rng.integers(len(lines))
        changed[place] = (
            mutated(rng, lines[place], list('{}[]",:0'))
            if rng.random() < 0.3
            else json.dumps(with_odd_leaf(rng, json.loads(lines[place])))
        )
        path.write_text("\n".join(changed) + "\n")
        runs[kind]()

    assert outcomes(attempt, 80) < 0.9
