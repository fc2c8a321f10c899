"""save, load and pickle."""

import copy
import datetime as dt
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets
from robustlmm_py.estimators import ESTIMATORS
from robustlmm_py.exceptions import FormulaError, StorageError
from robustlmm_py.storage import archive as storage


def assert_whole(one, other, new):
    assert str(one.summary()) == str(other.summary())
    for get in (
        lambda fit: fit.cov_params(),
        lambda fit: fit.outliers(0.9).cells,
        lambda fit: fit.outliers(0.9).couples,
        lambda fit: fit.weights.to_frame(),
        lambda fit: pd.DataFrame(fit.random_effects),
        lambda fit: fit.get_prediction(new, conditional=True).summary_frame(),
    ):
        pd.testing.assert_frame_equal(get(one), get(other))


@pytest.fixture
def saved(tmp_path):
    model_of(frame()).fit().save(path := tmp_path / "fit.rlmm")
    return path


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_comes_back_whole(estimator, tmp_path):
    data = frame(missing=0.1)
    fit = model_of(data, time="visit", vc_formula={"k": "0 + C(k)"}).fit(estimator)
    fit.save(tmp_path / "fit")
    for again in (ctau.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_whole(fit, again, data[:9])
    assert_allclose(again.bootstrap(2).params, fit.bootstrap(2).params)
    assert_allclose(again.model.fit(estimator).params, fit.params)


LABELS = {
    "text": lambda n: pd.Index([f"é {i}" for i in n]),
    "string dtype": lambda n: pd.Index(n.astype(str), dtype="string"),
    "nullable": lambda n: pd.Index(n, dtype="Int64"),
    "categorical": lambda n: pd.CategoricalIndex(n, categories=np.arange(300)[::-1], ordered=True),
    "zoned times": lambda n: pd.to_datetime(n, unit="D", utc=True).tz_convert("Europe/Rome"),
    "dates": lambda n: pd.Index([dt.date(2020, 1, 1) + dt.timedelta(int(i)) for i in n]),
    "periods": lambda n: pd.to_datetime(n, unit="D").to_period("D"),
    "intervals": lambda n: pd.IntervalIndex.from_arrays(n, n + 1),
    "mixed": lambda n: pd.Index([int(i) if i % 2 else f"no {i}" for i in n]),
    "decimals": lambda n: pd.Index([Decimal(int(i)) for i in n]),
    "levels": lambda n: pd.MultiIndex.from_arrays([n % 2, n.astype(str)], names=["odd", None]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_kind_come_back(kind):
    data = frame().set_axis(LABELS[kind](np.arange(200)))
    data["g"] = LABELS[kind](data["g"].to_numpy()).to_flat_index()
    fit = model_of(data).fit()
    assert_whole(fit, pickle.loads(pickle.dumps(fit)), data[:9])


def test_a_model_made_from_arrays_comes_back():
    model = model_of(frame())
    fit = ctau.RobustMixedLM(model.endog, model.exog, model.groups).fit(rho="bisquare")
    assert_whole(fit, pickle.loads(pickle.dumps(fit)), None)


def test_it_predicts_in_a_fresh_process(tmp_path):
    data, knots = frame(), [1.5]  # noqa: F841
    fit = ctau.mixedlm("y ~ center(x) + bs(t, knots=knots, degree=2) + np.exp(k) + C(f, Sum) + (t | g)", data).fit()
    fit.save(tmp_path / "fit")
    (tmp_path / "pickle").write_bytes(pickle.dumps(fit))
    data[7:10].to_csv(tmp_path / "new.csv")
    script = """
import pickle, pandas
with open("pickle", "rb") as stream:
    fit = pickle.load(stream)
from robustlmm_py import ctau
print([list(each.predict(pandas.read_csv("new.csv"), True)) for each in (fit, ctau.load("fit"))])
"""
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True).stdout
    assert_allclose(json.loads(printed), [fit.fittedvalues[7:10]] * 2)


def test_the_users_own_function_is_sought_again_and_checked():
    def bent(x):
        return np.tanh(x)

    def predict_without():
        return again.predict(frame())

    def predict_with(bent):
        return again.predict(frame())

    fit = ctau.mixedlm("y ~ bent(x) + t + (1 | g)", frame()).fit()
    again = pickle.loads(pickle.dumps(fit))
    with pytest.raises(FormulaError, match="'bent', which was not saved"):
        predict_without()
    with pytest.raises(FormulaError, match="has changed"):
        predict_with(np.sin)
    assert_allclose(predict_with(bent), fit.predict())


@pytest.mark.parametrize(
    "read",
    [
        lambda: ctau.load(DATA / "version1/sleepstudy.rlmm"),
        lambda: pickle.loads((DATA / "version1/sleepstudy.pickle").read_bytes()),
    ],
)
def test_version_1_files_open_whole(read):
    fit, data = read(), datasets.load("sleepstudy")
    fresh = ctau.mixedlm("Reaction ~ center(Days)", data, "~Days", groups="Subject", time="Days").fit(
        cov_type="sandwich"
    )
    assert fit.objective == pytest.approx(7675.007416) and "composite tau" in str(fit.summary())
    assert_allclose(fit.to_frame(), fresh.to_frame(), rtol=1e-4)
    assert_allclose(fit.predict(data[3:7], conditional=True), fresh.fittedvalues[3:7], rtol=1e-5)
    assert list(fit.outliers().cells.index) == list(fresh.outliers().cells.index)
    assert fit.bootstrap(2).n_failed == 0


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(StorageError, match="truncated or damaged"):
        ctau.load(saved)


def test_a_damaged_byte_is_noticed_or_harmless(saved):
    content, expected = saved.read_bytes(), ctau.load(saved).resid
    for position in range(0, len(content), 97):
        saved.write_bytes(content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :])
        try:
            assert ctau.load(saved).resid.equals(expected)
        except StorageError as error:
            assert "damaged" in str(error)


def test_a_newer_file(saved):
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("state.json", json.dumps({"format": storage.FORMAT, "version": storage.VERSION + 1}))
    with pytest.raises(StorageError, match="newer robustlmm_py"):
        ctau.load(saved)


def test_a_failed_write_leaves_the_old_file_and_no_other(saved, monkeypatch):
    before, fit = saved.read_bytes(), ctau.load(saved)

    def full(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space left.*fit.rlmm"):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_model_can_be_pickled():
    model = model_of(frame(), formula="y ~ np.exp(k) + center(x)")
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().predict(frame()), model.fit().predict())
