"""Whatever save() accepts, load() returns equal."""

import copy
import datetime as dt
import pickle
import time
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from dateutil import tz
from helpers import frame
from numpy.testing import assert_allclose

from robustlmm_py import Bisquare, ctau
from robustlmm_py.exceptions import StorageError

D = frame(24)
ZONES = [
    "dateutil/Europe/Rome",
    "America/New_York",
    tz.tzutc(),
    tz.tzoffset("X", 5400),
    dt.timezone(dt.timedelta(hours=-8), "PST"),
    dt.timezone(dt.timedelta(hours=1), "CET"),
]
# Each turns codes into labels.
LABELS = [
    *(lambda n, zone=zone: pd.date_range("2020-01-01", periods=200, freq="9D", tz=zone)[n] for zone in ZONES),
    lambda n: pd.period_range("2020-01", periods=200, freq="M")[n],
    lambda n: pd.to_timedelta(n, "h"),
    lambda n: pd.interval_range(0, 200)[n],
    lambda n: pd.CategoricalIndex([f"é{i}" for i in n], ordered=True),
    lambda n: pd.Index([Decimal(10**16 + int(i)) for i in n]),
    lambda n: pd.Index([uuid.UUID(int=int(i)) for i in n]),
    lambda n: pd.Index([dt.date(2020, 1, 1) + dt.timedelta(int(i)) for i in n]),
    lambda n: pd.Index([int(i) if i % 2 else f"a{i}" for i in n]),
    lambda n: pd.Index(n + 0.1),
    lambda n: pd.Index(n, dtype="UInt8"),
    lambda n: pd.Index([f"{i}" for i in n], dtype="string"),
]


@pytest.mark.parametrize("seed", range(len(LABELS)))
def test_any_labels_come_back_equal(seed, tmp_path):
    index, groups, times = (LABELS[(seed + 5 * step) % len(LABELS)] for step in range(3))
    try:
        [make(np.arange(1)) for make in (index, groups, times)]
    except AttributeError:
        pytest.skip("this pandas cannot make times in dateutil's zones from this system's files")
    data = D.assign(g=groups(D["g"].to_numpy()).array, when=times(D["visit"].to_numpy()).array)
    data = data.set_axis(index(np.random.default_rng(seed).permutation(len(D))))
    fit = ctau.mixedlm("y ~ x", data, groups="g", time="when").fit()
    fit.save(tmp_path / "fit")
    again = ctau.load(tmp_path / "fit")
    assert again.resid.equals(fit.resid) and list(map(str, again.resid.index)) == list(map(str, data.index))
    assert list(map(str, again.random_effects)) == list(map(str, fit.random_effects))
    assert_allclose(again.predict(data, conditional=True), fit.fittedvalues)


def test_what_cannot_come_back_is_not_saved(tmp_path):
    fit = ctau.mixedlm("y ~ x", D.set_axis([object() for _ in D.index]), groups="g").fit()
    with pytest.raises(StorageError, match="cannot be saved"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term", ["f.map(table.v)", "f.map(series)", "f.isin(chosen)", "visit.isin(steps)", "C(f, coding)", "C(f, matrix)"]
)
def test_the_objects_that_a_formula_uses_are_saved(term):
    table = pd.DataFrame({"v": [5.0, 1.0, 2.0]}, index=["c", "a", "b"])
    names = {"table": table, "series": table["v"], "chosen": {"a"}, "steps": range(2), "coding": patsy.Sum(omit=0)}
    names["matrix"] = patsy.ContrastMatrix(np.array([[1.0], [2], [4]]), ["[own]"])
    fit = ctau.mixedlm(f"y ~ {term}", D, groups="g", eval_env=patsy.EvalEnvironment([names])).fit("reml")
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(D.iloc[:12]), fit.predict().iloc[:12])


def test_copies_keep_local_functions_and_pickles_are_repeatable(monkeypatch):
    class Own(Bisquare):
        pass

    fit = ctau.mixedlm("y ~ twice(x)", D, groups="g", eval_env={"twice": lambda x: 2 * x}).fit(rho=Own())
    for copied in (copy.copy(fit), copy.deepcopy(fit)):
        assert copied.predict(D).equals(fit.predict(D)) and copied.bootstrap(3).params.equals(fit.bootstrap(3).params)
    first, later = pickle.dumps(fit), time.time() + 1000
    monkeypatch.setattr(time, "time", lambda: later)
    assert pickle.dumps(fit) == first
