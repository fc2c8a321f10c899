"""Power studies against the noncentral t, and their sizes, logs and errors."""

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from responses import family_model, responses
from scipy import stats

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.exceptions import OptionError, PilotEffectWarning, StorageError
from robustlmm_py.simulation import planning

LAYOUT = pd.DataFrame(
    {"g": np.repeat(np.arange(8), 4), "t": np.tile([0, 0, 1, 1], 8), "arm": np.repeat(list("ab"), 16)}
)
TRIAL = simulation.Population(LAYOUT, {"formula": "y ~ arm + t + (1 | g)"}, [0, 1, 0.4], [1, 1])


def power(*arguments, **options):
    return simulation.power(*arguments, **{"estimators": ["reml"], "n_jobs": 1} | options)


def exact(shift, df):
    limit = stats.t.ppf(0.975, df)
    return stats.nct.sf(limit, df, shift) + stats.nct.sf(limit, df, -shift)


def test_power_is_the_noncentral_ts():
    sizes = np.array([12, 30, 60])
    between = power(TRIAL, "arm", n_groups=sizes, n_draws=1500)
    assert np.abs(between.table["power"] - exact(1 / np.sqrt(1.25 * 4 / sizes), sizes - 2)).max() < 0.035
    assert between.sample_size(0.8)["reml"] == pytest.approx(42, abs=3) and np.isnan(between.sample_size(0.99)["reml"])
    within = power(TRIAL, "t", effect=0.5, n_groups=[20], n_draws=1500).table.loc["reml", 20]
    assert within["lower"] - 0.01 < exact(0.5 * 20**0.5, 59) < within["upper"] + 0.01 and within["failed"] == 0
    assert list(between.plot().axes[0].lines[0].get_ydata()) == between.table["power"].tolist()
    plt.close("all")


@pytest.mark.parametrize("noise", ["gaussian", "pilot"])
def test_no_effect_gives_the_nominal_size(noise):
    pilot = ctau.mixedlm("rt ~ task + stimulus + (stimulus | id)", datasets.load("lexical")).fit("reml")
    for term in ("task", "stimulus"):
        assert power(pilot, term, effect=0, noise=noise, n_draws=1200).table["power"].iloc[0] == pytest.approx(
            0.05, abs=0.02
        )


def test_the_pilots_own_noise_shows_what_a_robust_fit_saves():
    data = responses(20)
    data["y"] = np.log(data["size"]) + 8 * (data.index % 17 == 0)
    pilot = ctau.mixedlm("y ~ t + (1 | g)", data).fit("adaptive")
    table = power(pilot, "t", effect=0.1, noise="pilot", estimators=None, n_draws=40).table["power"]
    assert table["adaptive"].iloc[0] > table["reml"].iloc[0] + 0.3


@pytest.mark.parametrize("name", ["crossed", "nested ratings", "censored"])
@pytest.mark.parametrize("noise", ["gaussian", "pilot"])
def test_families_have_power(name, noise):
    pilot = family_model(name).fit("ml")
    found = [
        power(pilot, "x", effect=effect, noise=noise, estimators=["ml"], n_draws=8, n_groups=[18]) for effect in (0, 1)
    ]
    assert found[0].table["power"].iloc[0] < 0.3 and found[1].table["power"].iloc[0] == 1


def test_new_groups_keep_the_balance_and_nested_labels_stay_nested():
    data = responses().assign(pupil=lambda d: 2 * d["g"] + d["k"])
    population = simulation.from_fit(ctau.mixedlm("size ~ f + (1 | g) + (1 | pupil) + (1 | item)", data).fit("reml"))
    problem = planning._at_size(population, {"g": 60, "item": 16}, True)[1]
    table = problem.recipe.table
    assert table[["g", "pupil", "item"]].nunique().tolist() == [60, 120, 16]
    assert table.groupby("f")["g"].nunique().tolist() == [20, 20, 20]


def test_a_study_resumes_and_does_not_depend_on_its_workers(tmp_path, monkeypatch):
    arguments = {"n_groups": [8, 12], "n_draws": 60, "path": tmp_path / "log"}
    power(TRIAL, "arm", **arguments | {"n_groups": [8], "n_draws": 20})
    whole = power(TRIAL, "arm", **arguments).table
    distributed = pytest.importorskip("distributed")
    with (
        distributed.Client(processes=False, n_workers=2, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        assert power(TRIAL, "arm", **arguments | {"path": None, "n_jobs": -1}).table.equals(whole)
    monkeypatch.setattr(planning, "_pvalues", None)
    assert power(TRIAL, "arm", **arguments).table.equals(whole)
    for other in (simulation.Population(LAYOUT, TRIAL.model, [0, 1, 0.4], [2, 1]), simulation.growth(8)):
        with pytest.raises(StorageError, match="another power study"):
            power(other, "arm", **arguments)


def test_errors_and_the_warning_on_a_pilots_estimate():
    with pytest.raises(OptionError, match="Did you mean 'arm'"):
        power(TRIAL, "arms")
    with pytest.raises(OptionError, match="too small"):
        power(TRIAL, "arm", n_groups=[2])
    with pytest.raises(OptionError, match="needs a pilot"):
        power(TRIAL, "arm", noise="pilot")
    with pytest.warns(PilotEffectWarning):
        power(TRIAL.draw().model.fit("reml"), "arm", n_draws=2)


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
def test_a_population_whose_zeros_have_random_terms():
    layout = pd.DataFrame({"g": np.repeat(np.arange(150), 12), "x": np.tile([-1.0, 1.0], 900)})
    model = {"formula": "y ~ x + (1 | g)", "family": "gamma", "hurdle": "~ x + (1 | g)"}
    truth = {"g Var": 0.2, "Dispersion": 4, "zero: Intercept": -0.5, "zero: x": 0.4, "zero: g Var": 2.0}
    population = simulation.Population(layout, model, [1, 0.3], truth)
    fit = population.draw(seed=0).model.fit("ml")
    table = fit.to_frame().loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3 * table["std_err"]).all()
    assert simulation.from_fit(fit).variances == pytest.approx(tuple(table["estimate"]))
    # A draw that is made for power is the model that a user would have read from it.
    sample = population.draw(seed=1)
    drawn = population._truth.problem.with_response(sample.data["y"].to_numpy())
    assert (drawn.zeros.y == (sample.data["y"] == 0)).all()
    found = simulation.power(population, "x", effect=0.3, n_groups=[12], estimators=["ml"], n_draws=4, n_jobs=1)
    assert found.table[["power", "failed"]].to_numpy().tolist() == [[1, 0]]
