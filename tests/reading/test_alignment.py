"""Any container, dtype and row order of the same data give the same fit, and identifiers are never merged."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_fit, frame
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, SimilarLabelsWarning

D = frame(30, missing=0.1).assign(w=lambda d: 1 + d.index % 3)
S = D.sample(frac=1, random_state=0)
FORMULA = "y ~ x + t + f + (t | g)"


def lists(data):
    return {name: [None if pd.isna(value) else value for value in data[name].tolist()] for name in data}


CONTAINERS = [
    lambda d: d,
    lambda d: d.reset_index(drop=True),
    lambda d: d.set_axis([7] * len(d)),
    lambda d: d.set_index(["g", "visit"]),
    lambda d: {name: d[name] for name in d},
    lists,
    lambda d: pl.DataFrame(lists(d)),
    lambda d: pa.table(lists(d)),
]
DTYPES = {
    "x": ["float64", "Float64", object, "float64[pyarrow]"],
    "t": ["float32", "int8", "Int64", "uint16", object],
    "f": [object, "category", "string", "string[pyarrow]"],
    "g": ["int32", "Int64", "float64", "category", str, "int64[pyarrow]"],
    "w": ["int64", "Float32", object],
}


@pytest.mark.parametrize("seed", range(40))
def test_any_container_dtype_and_order(seed):
    rng = np.random.default_rng(seed)
    data = D.sample(frac=1, random_state=seed).astype(
        {name: dtypes[rng.integers(len(dtypes))] for name, dtypes in DTYPES.items()}
    )
    fits = [ctau.mixedlm(FORMULA, table, weights="w").fit() for table in (D, CONTAINERS[seed % len(CONTAINERS)](data))]
    assert_same_fit(*fits)


def test_series_go_by_position_where_the_data_have_no_index():
    expected = ctau.mixedlm("y ~ 0 + x + (0 + t | g)", D).fit("reml")
    arrays = ctau.MixedLM(S["y"].to_numpy(), S[["x"]].to_numpy(), S["g"], exog_re=S[["t"]])
    columns = {name: S[name].to_numpy() for name in ("y", "x", "t")}
    for model in (arrays, ctau.mixedlm("y ~ 0 + x", columns, groups=S["g"], re_formula="0 + t")):
        assert_same_fit(model.fit("reml"), expected, 1e-6)


def test_frames_and_series_from_outside_are_aligned():
    B, d = D[["x", "t"]], D  # noqa: F841 (the formulas use them)
    expected = ctau.mixedlm("y ~ x + t + (1 | g)", D, weights="w", offset="k").fit("reml")
    for formula in ("y ~ B", "y ~ d.x + d['t']"):
        assert_same_fit(
            ctau.mixedlm(formula, S, groups=D["g"], weights=D["w"], offset=D["k"]).fit("reml"), expected, 1e-6
        )
    with pytest.raises(DataError, match="index does not match"):
        ctau.mixedlm("y ~ B", S.set_axis(S.index + 1000), groups="g")


LONG = [10**16 + int(g) for g in D["g"]]
WITH_NULL = [None, *LONG[1:]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: D.assign(g=[Decimal(g) for g in LONG]),
        lambda: D.assign(g=pd.array(WITH_NULL, "Int64")),
        lambda: D.assign(g=np.array(LONG, dtype=np.uint64) + np.uint64(2**63)),
        lambda: lists(D) | {"g": WITH_NULL},
        lambda: pa.table(lists(D) | {"g": WITH_NULL}),
        lambda: pl.DataFrame(lists(D) | {"g": WITH_NULL}),
        lambda: pl.DataFrame(lists(D) | {"g": pl.Series([Decimal(g) for g in LONG], dtype=pl.Decimal(20, 0))}),
        lambda: pa.table(lists(D) | {"g": pa.array(map(str, LONG), pa.string_view())}),
    ],
)
def test_long_identifiers_stay_distinct(make):
    assert ctau.mixedlm("y ~ x", make(), groups="g").n_groups == 30
    assert len(ctau.mixedlm("y ~ x + (1 | visit) + (1 | g)", make()).fit("reml").ranef["g"]) == 30


def test_an_ordered_categorical_from_arrow_keeps_its_order():
    data = D.assign(f=pd.Categorical(D["f"], ["c", "a", "b"], ordered=True))
    data = pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    assert ctau.mixedlm("y ~ f", data, groups="g").exog_names == ["Intercept", "f[T.a]", "f[T.b]"]


def test_a_labelled_varcov_is_matched_or_refused():
    def fit(matrix):
        return ctau.mixedlm("y ~ x", D, groups="g", time="visit", varcov={"v": matrix}).fit("reml")

    matrix = np.outer(np.arange(1, 6), np.arange(1, 6))
    backwards = pd.DataFrame(matrix).iloc[::-1, ::-1]
    assert_same_fit(fit(pd.read_csv(io.StringIO(backwards.to_csv()), index_col=0)), fit(matrix))
    with pytest.raises(DataError, match="does not match the occasions"):
        fit(pd.DataFrame(matrix, list("abcde"), list("abcde")))


def test_the_model_shows_the_rows_and_columns_that_it_used():
    model = ctau.mixedlm(FORMULA, S.assign(x=S["x"].mask(S.index == 3)))
    assert set(model.data.frame) == {"y", "x", "t", "f", "g"} and model.data.frame.index.equals(S.index.drop(3))
    assert_allclose(model.design_matrix(S.drop(3)), model.exog)


def test_a_level_with_a_stray_full_stop_is_pointed_out():
    with pytest.warns(SimilarLabelsWarning, match="'a', 'a.'"):
        ctau.mixedlm(FORMULA, D.assign(f=D["f"].mask(D.index == 0, "a.")))
