"""A batch of adaptive fits gives the numbers of single fits, in every call that uses one."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import caught
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation
from robustlmm_py.estimators.adaptive.batch import fitting
from robustlmm_py.estimators.options import check_options
from robustlmm_py.exceptions import RobustLMMWarning
from robustlmm_py.inference.bootstrap import jackknife
from robustlmm_py.many import adaptive_batch
from robustlmm_py.many.batches import batch_of
from robustlmm_py.results.bootstrap import resampler_of

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.BoundaryWarning")
ADAPTIVE = check_options("adaptive")


def layout(groups, size):
    g, t = np.divmod(np.arange(groups * size), size)
    x = np.random.default_rng(1).uniform(-1, 1, len(g))
    data = pd.DataFrame({"g": g, "t": t, "f": np.array(list("abc"))[g % 3], "x": x})
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def responses(data, count=16):
    """In turn clean, with far cells, a far group, noisy groups, a cluster, slopes, and no variance between groups.

    Every other one has gaps, and every fourth lacks a group.
    """
    rng = np.random.default_rng(2)
    g = data["g"].to_numpy()
    t = data["t"].to_numpy()
    columns = {}
    for number in range(count):
        errors = rng.standard_normal(len(g))
        of_groups = rng.standard_normal((3, g.max() + 1))[:, g]
        faults = [
            0,
            rng.uniform(-12, 12, len(g)) * (rng.random(len(g)) < 0.1),
            15 * (g == 1),
            errors * (np.exp(0.8 * of_groups[1]) - 1),
            6 * (rng.random(len(g)) < 0.12),
            1.5 * of_groups[2] * (t - t.mean()),
            -of_groups[0],
        ]
        y = 100 + 0.5 * t + of_groups[0] + errors + faults[number % 7]
        y[(rng.random(len(g)) < 0.05) & (number % 2 == 1) | (g == 0) & (number % 4 == 3)] = np.nan
        columns[f"y{number}"] = y
    return pd.DataFrame(columns)


@pytest.fixture
def singly(monkeypatch):
    """Calls a function with no batch."""

    def call(work):
        with monkeypatch.context() as patch:
            patch.setattr(fitting, "can_batch", lambda *_: False)
            patch.setattr(adaptive_batch, "can_batch", lambda *_: False)
            return work()

    return call


@pytest.fixture
def settled(monkeypatch):
    """The numbers of responses that the chunks have settled."""
    counts = []
    solve = fitting._Chunk.solve

    def counted(chunk, places):
        found = solve(chunk, places)
        counts.append(0 if found is None else len(found.places))
        return found

    monkeypatch.setattr(fitting._Chunk, "solve", counted)
    return counts


@pytest.mark.parametrize(
    ("groups", "size", "formula"),
    [
        (15, 5, "~ f + t + x + (1|g)"),
        (15, 5, "~ f * t + offset(x) + (t|g)"),
        # With a group less, these cross the switches to the sandwich, and to Kenward and Roger's errors.
        (20, 4, "~ f + t + (1|g)"),
        (10, 6, "~ t + (t|g)"),
        (24, 5, "~ x + t + (t + x|g)"),
    ],
)
def test_every_table_is_that_of_single_fits(groups, size, formula, singly, settled):
    data = layout(groups, size)
    values = responses(data)
    many = ctau.fit_many(formula, data, values, n_jobs=1)
    assert sum(settled) >= 9
    single = singly(lambda: ctau.fit_many(formula, data, values, n_jobs=1))
    errors = single.table["std_err"]
    assert ((many.table["estimate"] - single.table["estimate"]).abs() < 1e-3 * errors).all()
    assert_allclose(many.table[["std_err", "df"]], single.table[["std_err", "df"]], rtol=1e-3)
    assert_allclose(many.anova(), single.anova(), rtol=2e-3, atol=1e-5)
    pd.testing.assert_frame_equal(many.responses, single.responses, rtol=1e-3, atol=1e-5)


def test_ties_and_counts_are_warned_of_as_in_single_fits(singly, settled):
    data = layout(15, 5)
    clean = responses(data, 1)["y0"] - 100
    values = pd.DataFrame(
        {"tenths": clean.round(1), "counts": (clean + 2).round().clip(0), "coarse": 2 * (clean / 2).round()}
    )
    many = ctau.fit_many("~ t + (1|g)", data, values)
    assert sum(settled) == 3
    single = singly(lambda: ctau.fit_many("~ t + (1|g)", data, values))
    assert many.responses["warnings"].nunique() == 3
    pd.testing.assert_frame_equal(many.responses, single.responses, rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.FailedDrawsWarning")
def test_a_bad_response_is_left_to_a_single_fit_and_spoils_no_other(singly):
    data = layout(12, 4)
    good = responses(data, 3)
    y = good["y0"]
    bad = {
        "constant": 0 * y,
        "exact": 2.0 * data["x"] + data["g"],
        "mostly zero": y * (data.index < 10),
        "empty": np.nan * y,
        "three values": y.where(data.index < 3),
        "one row a group": y.where(data["t"] == data["g"] % 4),
        "a lost level": y.where(data["f"] != "c"),
        "a rare level": y.where((data["f"] != "c") | (data["g"] < 6)),
        "a far row": y.where((data["x"] < -0.2) | (data["x"] == data["x"].max())),
    }
    extreme = {"huge": 1e80 * y, "tiny": 1e-80 * y, "shifted": 1e7 + y, "wild": y.where(data.index > 0, 1e90)}
    values = good.assign(**bad, **extreme)
    problem = ctau.mixedlm("y ~ f + x + (1|g)", data.assign(y=y))._problem
    with np.errstate(all="ignore"):
        is_settled = pd.Series(batch_of(problem, ADAPTIVE, values.to_numpy().T).is_settled, values.columns)
    assert list(is_settled.index[~is_settled]) == list(bad)
    many = ctau.fit_many("~ f + x + (1|g)", data, values)
    single = singly(lambda: ctau.fit_many("~ f + x + (1|g)", data, values))
    assert many.failures == single.failures
    assert_allclose(many.table[["estimate", "std_err", "df"]], single.table[["estimate", "std_err", "df"]], rtol=1e-3)
    alone = ctau.fit_many("~ f + x + (1|g)", data, good)
    assert_allclose(many.table.loc[good.columns, "estimate"], alone.table["estimate"], rtol=1e-5)


def test_a_response_with_two_solutions_is_left_to_a_single_fit():
    """One of five groups is far off. Long first steps in G take it for an ordinary one, and short ones do not."""
    g, t = np.divmod(np.arange(40), 8)
    data = pd.DataFrame({"g": g, "t": t})
    noise = np.random.default_rng(0).standard_normal((150, 40))
    values = noise + np.linspace(3, 7, 150)[:, None] * (g == 0)
    batch = batch_of(ctau.mixedlm("y ~ t + (1|g)", data.assign(y=values[0]))._problem, ADAPTIVE, values)
    estimates, errors, _ = batch.coefficients()
    assert 0.8 < batch.is_settled.mean() < 1
    for place in np.flatnonzero(batch.is_settled):
        fit = ctau.mixedlm("y ~ t + (1|g)", data.assign(y=values[place])).fit("adaptive")
        assert (np.abs(estimates[place] - fit.fe_params) < 1e-3 * errors[place]).all()


def test_a_full_fit_warns_only_if_it_is_not_the_tables():
    data = layout(12, 4)
    values = responses(data, 3).set_axis(pd.MultiIndex.from_product([["y"], range(3)]), axis=1)
    many = ctau.fit_many("~ t + (1|g)", data, values)
    many.table["estimate"] += many.table["std_err"] * [0, 0, 0, 0.5, 0, 0]
    with caught() as warned:
        many.fit(("y", 0))
    assert not warned
    with pytest.warns(RobustLMMWarning, match="up to 0.5 standard errors from its rows"):
        many.fit(("y", 1))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + (1|g) + (1|t)", {}),
        ("y ~ t + I(2 * t) + (1|g)", {}),
        ("y ~ mistyped + (1|g)", {}),
        ("y ~ C(g < 2) + (1|g)", {}),
        ("y ~ t + (1|g)", {"cov_type": "sandwich"}),
        ("y ~ t + (1|g)", {"maxiter": 2}),
        ("y ~ t + (1|g)", {"min_ratio": 0.5}),
    ],
)
def test_other_models_and_options_get_no_batch(formula, options):
    data = layout(12, 4)
    values = responses(data, 1)
    mistyped = data["x"].where(data.index > 0, 50)
    problem = ctau.mixedlm(formula, data.assign(y=values["y0"], mistyped=mistyped))._problem
    assert batch_of(problem, check_options("adaptive", **options), values.to_numpy().T) is None


def test_a_chunk_that_breaks_down_is_fitted_singly(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    data = layout(12, 4)
    values = responses(data, 3)
    expected = ctau.fit_many("~ t + (1|g)", data, values).table
    monkeypatch.setattr(fitting._Chunk, "solve", broken)
    assert_allclose(ctau.fit_many("~ t + (1|g)", data, values).table, expected, rtol=1e-3, atol=1e-9)


def test_memory_follows_the_chunk_and_not_the_responses(monkeypatch):
    monkeypatch.setattr(fitting, "_COUPLES_AT_ONCE", 72 * 20)
    data = layout(12, 4)
    design = ctau.mixedlm("y ~ t + (1|g)", data.assign(y=data["x"]))._problem.design
    peaks = []
    for count in (40, 200):
        rng = np.random.default_rng(0)
        tracemalloc.start()
        chunks = fitting.fit_in_chunks(design, (rng.standard_normal(48) for _ in range(count)), ADAPTIVE, None)
        places = np.concatenate([found.places for found in chunks])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(np.unique(places)) > 0.9 * count
    assert peaks[1] < 1.5 * peaks[0]


@pytest.fixture(scope="module")
def fit():
    data = layout(15, 4)
    return ctau.mixedlm("y ~ f + t + (1|g)", data.assign(y=responses(data, 2)["y1"])).fit("adaptive")


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_the_bootstrap_is_that_of_single_fits(fit, kind, singly, settled):
    draws = fit.bootstrap(20, kind=kind, seed=0, n_jobs=1)
    assert sum(settled) >= 12
    single = singly(lambda: fit.bootstrap(20, kind=kind, seed=0, n_jobs=1))
    assert_allclose(draws.params, single.params, atol=3e-3)
    assert_allclose(draws.variances, single.variances, atol=3e-3)


def test_the_jackknife_is_that_of_single_fits(fit, singly, settled):
    source = resampler_of(fit._fit, 1e-6)
    folds = jackknife(source, 1, False)
    assert sum(settled) >= 10
    assert_allclose(folds, singly(lambda: jackknife(source, 1, False)), atol=1e-4)


@pytest.mark.parametrize("by", ["g", "row"])
def test_influence_is_that_of_single_fits(fit, by, singly, settled):
    dfbetas = fit.influence(by).dfbetas
    assert sum(settled) >= len(dfbetas) / 2
    assert_allclose(dfbetas, singly(lambda: fit.influence(by).dfbetas), atol=1e-3)


def test_power_is_that_of_single_fits(fit, singly, settled, tmp_path):
    def pvalues(path):
        simulation.power(fit, "f", estimators=["adaptive"], n_draws=20, n_jobs=1, path=path)
        return [json.loads(line)["pvalues"] for line in path.read_text().splitlines()[1:]]

    batched = pvalues(tmp_path / "batched")
    assert sum(settled) >= 15
    assert_allclose(batched, singly(lambda: pvalues(tmp_path / "single")), rtol=2e-3)
