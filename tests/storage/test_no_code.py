"""Opening a file and reading its numbers runs nothing that the file names."""

import importlib
import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import trial
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.exceptions import NotAvailableError
from robustlmm_py.storage import archive

MODULE = """
from dataclasses import dataclass
from robustlmm_py import Bisquare

def bent(x):
    return x ** 0.5

def banded(age):
    return (age // 20).astype(str) + "x"

@dataclass(frozen=True)
class Mine(Bisquare):
    pass
"""


@pytest.fixture
def helpers_of_a_user(tmp_path, monkeypatch):
    (tmp_path / "of_a_user.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("of_a_user")
    sys.modules.pop("of_a_user", None)


def rewritten(saved, change):
    """The file, after `change` has edited its JSON text."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved)) as source, zipfile.ZipFile(out, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, change(content.decode()) if name == "state.json" else content)
    return out.getvalue()


def opened(saved):
    return ctau.RobustMixedLM._results_from_bytes(saved)


def everything(fit):
    parts = [fit.summary(), fit.anova(), fit.anova(2), fit.outliers(), fit.check(), fit.sensitivity(), fit.r2()]
    parts += [fit.fittedvalues, fit.get_prediction(), fit.model.data.frame, ctau.compare([fit]), fit.wald_test_terms()]
    return [str(part) for part in parts]


def test_modules_are_imported_only_for_new_rows_and_refits(helpers_of_a_user):
    data = trial()
    formula = "y ~ arm + arm:user.bent(x) + C(user.banded(age)) + offset(user.bent(w)) + (1|g)"
    model = ctau.mixedlm(formula, data, offset="base", eval_env={"user": helpers_of_a_user})
    fit = model.fit(rho=helpers_of_a_user.Mine(), tuning=(3, 4))
    saved = archive.to_bytes(fit._fit)
    expected = everything(fit)
    del sys.modules["of_a_user"]
    again = opened(archive.to_bytes(opened(saved)._fit))
    assert everything(again) == expected and "of_a_user" not in sys.modules
    assert_allclose(again.predict(data), fit.predict())
    assert again.bootstrap(2).params.equals(fit.bootstrap(2).params)


@pytest.mark.parametrize("terms", ["arm + np.log(x)", "arm + arm:np.log(x)"])
def test_code_written_into_a_file_is_not_run(terms, tmp_path):
    trace = tmp_path / "trace"
    code = f"(open({str(trace)!r}, 'w').close() or np.log(x))"
    fit = ctau.mixedlm(f"y ~ {terms} + (1|g)", trial()).fit("adaptive")
    again = opened(
        rewritten(archive.to_bytes(fit._fit), lambda text: text.replace("np.log(x)", json.dumps(code)[1:-1]))
    )
    assert_allclose(again.params, fit.params)
    assert str(again.summary()) and str(again.check()) and len(again.outliers().all_cells)
    with pytest.raises(NotAvailableError, match="runs none of its code"):
        again.anova()
    assert not trace.exists()


def test_an_older_file_has_its_anova_from_its_columns(helpers_of_a_user):
    formula = "y ~ C(user.banded(age), Sum) * user.bent(x) + arm + (1|g)"
    fit = ctau.mixedlm(formula, trial(), eval_env={"user": helpers_of_a_user}).fit("reml")
    older = rewritten(archive.to_bytes(fit._fit), lambda text: text.replace('"version": 3', '"version": 2'))
    del sys.modules["of_a_user"]
    assert_allclose(opened(older).anova(), fit.anova())
    assert "of_a_user" not in sys.modules


@pytest.mark.parametrize("names", [("A-DEC", "Y-DEC"), ("H", "h"), ("T", "min")])
def test_periods_open_under_either_name_of_their_frequency(names):
    offset = {"A-DEC": pd.offsets.YearEnd(), "H": pd.offsets.Hour(), "T": pd.offsets.Minute()}[names[0]]
    data = trial()
    data["when"] = [pd.Period("2015-01-01", offset) + int(t) for t in data["t"]]
    fit = ctau.mixedlm("y ~ arm + (1|g)", data, time="when", correlation="ar1").fit("reml")
    here = data["when"].iloc[0].freqstr
    for name in names:

        def renamed(text, name=name):
            return text.replace(f'"{here}"', f'"{name}"').replace(f"[{here}]", f"[{name}]")

        again = opened(rewritten(archive.to_bytes(fit._fit), renamed))
        assert np.array_equal(again.outliers().all_cells["time"], data["when"])
