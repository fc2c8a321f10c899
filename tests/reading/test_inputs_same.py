"""Inputs that must give the fit of the clean frame, with no warning."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, caught, frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, FormulaError, OptionError

pytestmark = pytest.mark.filterwarnings("error")
CLEAN = frame(60, 6)
GAPS = [3, 50, 51, 200]


@pytest.fixture(scope="module")
def clean():
    return model_of(CLEAN).fit()


@pytest.fixture(scope="module")
def without_gaps():
    return model_of(CLEAN.drop(GAPS)).fit()


@pytest.mark.parametrize(
    "index",
    [np.zeros(360, dtype=int), [f"row {i}" for i in range(360)], pd.MultiIndex.from_frame(CLEAN[["f", "visit"]])],
    ids=["duplicate", "string", "multi-level"],
)
def test_outputs_keep_the_users_index_and_order(clean, index):
    order = np.random.default_rng(0).permutation(360)
    data = CLEAN.set_axis(index).iloc[order]
    fit = model_of(data).fit()
    assert_same_fit(clean, fit)
    for name in ("resid", "fittedvalues", "weights"):
        assert getattr(fit, name).index.equals(data.index)
        assert_allclose(getattr(fit, name), getattr(clean, name).iloc[order])
    assert fit.outliers().all_cells.index.equals(data.index) and len(fit.outliers(0.9).couples)


def test_a_series_is_aligned_on_the_index_or_refused(clean):
    assert_same_fit(clean, model_of(CLEAN, groups=CLEAN["g"].sample(frac=1, random_state=0)).fit())
    repeated = CLEAN.set_axis(CLEAN["visit"])
    assert_same_fit(clean, model_of(repeated, groups=repeated["g"]).fit())
    for data, groups in ((repeated, repeated["g"][::-1]), (CLEAN, CLEAN["g"].set_axis(CLEAN.index + 1))):
        with pytest.raises(DataError, match="groups .* ambiguous"):
            model_of(data, groups=groups)


@pytest.mark.parametrize(
    "groups",
    [
        "id" + CLEAN["g"].astype(str),
        pd.Categorical(CLEAN["g"], categories=np.arange(99)[::-1]),
        pd.to_datetime(CLEAN["g"], unit="D"),
        CLEAN["g"] + 2**62,
        CLEAN["g"] / 2,
        CLEAN["g"].tolist(),
        CLEAN[["f", "g"]],
    ],
    ids=["strings", "categorical", "dates", "huge", "floats", "list", "table"],
)
def test_group_labels_of_any_type(clean, groups):
    assert_same_fit(clean, model_of(CLEAN, groups=groups).fit())


def test_a_list_of_columns_means_their_combination(clean):
    data = CLEAN.assign(site=CLEAN["g"] // 10, id=CLEAN["g"] % 10)
    fit = model_of(data, groups=["site", "id"]).fit()
    assert_same_fit(clean, fit)
    assert "combinations of site x id" in str(fit.summary())
    assert_allclose(fit.random_effects[2, 3], clean.random_effects[23])
    assert_allclose(fit.predict(data, conditional=True), clean.fittedvalues)
    assert_same_fit(clean, model_of(CLEAN.set_index("g")).fit())


DTYPES = {
    "nullable": {"y": "Float64", "x": "Float64", "t": "Int64", "f": "string", "g": "Int32"},
    "arrow": {
        "y": "float64[pyarrow]",
        "x": "float64[pyarrow]",
        "t": "int8[pyarrow]",
        "f": "string[pyarrow]",
        "g": "int64[pyarrow]",
    },
    "object": dict.fromkeys("yxtfg", object),
    "categorical": {"f": "category", "g": "category"},
}


@pytest.mark.parametrize("kind", DTYPES)
def test_dtypes_with_and_without_missing_values(clean, without_gaps, kind):
    data = CLEAN.astype(DTYPES[kind])
    assert_same_fit(clean, model_of(data).fit())
    for row, name in zip(GAPS, "ytfg", strict=True):
        data.loc[row, name] = pd.NA if kind != "categorical" else np.nan
    before = data.copy(deep=True)
    fit = model_of(data).fit()
    assert_same_fit(without_gaps, fit)
    assert list(fit.params.index) == list(clean.params.index)
    pd.testing.assert_frame_equal(data, before)


def test_booleans_small_integers_and_decimals():
    data = CLEAN.assign(b=CLEAN["k"] == 1, n=CLEAN["visit"] * 20)
    odd = data.astype({"b": "boolean", "n": "int8"}).assign(x=data["x"].map(Decimal))
    assert_same_fit(*(model_of(each, formula="y ~ x + b + I(n**2)").fit() for each in (data, odd)))


def test_dicts_records_and_polars(clean, without_gaps):
    polars = pytest.importorskip("polars")
    columns = CLEAN.to_dict("list")
    for data in (columns, CLEAN.to_records(), polars.DataFrame(columns)):
        assert_same_fit(clean, model_of(data).fit())
    for row, name in zip(GAPS, "ytfg", strict=True):
        columns[name][row] = None
    table = polars.DataFrame(columns).with_columns(polars.col("f").cast(polars.Enum(["a", "b", "c", "d"])))
    assert_same_fit(without_gaps, fit := model_of(table, groups=table["g"]).fit())
    assert_allclose(fit.predict(table.head(3)), without_gaps.predict()[:3])


def test_unused_levels_also_after_subset_and_dropped_rows():
    data = CLEAN.assign(f=pd.Categorical(CLEAN["f"], ["none", "a", "b", "c"]))
    expected = model_of(CLEAN[CLEAN["f"] != "a"]).fit()
    assert_same_fit(expected, model_of(data, subset=data["f"] != "a").fit())
    assert_same_fit(expected, model_of(data.assign(x=data["x"].mask(data["f"] == "a"))).fit())


@pytest.mark.parametrize("name", ["y", "x", "t", "f", "g", "visit", "k", "every column"])
def test_one_mask_comes_before_the_transforms(name):
    changes = {
        "formula": "y ~ center(x) + f",
        "re_formula": "~center(t)",
        "vc_formula": {"k": "0 + C(k)"},
        "time": "visit",
    }
    data = CLEAN.assign(unused=np.nan, notes=[[]] * 360).astype(dict.fromkeys(["g", "visit", "k"], float))
    data.loc[GAPS, list(CLEAN) if name == "every column" else name] = np.nan
    fit = model_of(data, **changes).fit()
    assert_same_fit(model_of(CLEAN.drop(GAPS), **changes).fit(), fit)
    assert "4 rows with missing values" in str(fit.summary()) and fit.resid.index.equals(CLEAN.index.drop(GAPS))
    with pytest.raises(DataError, match="missing values: 4 in"):
        model_of(data, missing="raise", **changes)


def test_blank_text_is_missing(without_gaps):
    assert_same_fit(without_gaps, model_of(CLEAN.assign(f=CLEAN["f"].mask(CLEAN.index.isin(GAPS), " "))).fit())


def test_subset_as_a_mask_or_labels(without_gaps):
    data = CLEAN.rename(index=str)
    mask = pd.Series(~CLEAN.index.isin(GAPS), data.index)
    for subset in (mask, mask[::-1], mask.to_numpy(), list(mask), mask.astype("boolean").mask(~mask), data.index[mask]):
        assert_same_fit(without_gaps, model_of(data, subset=subset).fit())
    with pytest.raises(DataError, match="not in the data's index: 'nowhere'"):
        model_of(data, subset=["0", "nowhere"])


def test_quoted_names_and_the_callers_own_objects_in_all_three_formulas():
    def half(values):
        return values / 2

    coding, outside = np.array([[0, 0], [1, 0], [0, 1]]), CLEAN["y"].to_numpy()  # noqa: F841
    data = CLEAN.rename(columns={"x": "x 1", "t": "t.a", "k": "größe"})
    for row, name in zip(GAPS, ["x 1", "t.a", "größe", "f"], strict=True):
        data[name] = data[name].mask(data.index == row)
    formula = 'outside ~ C(f, coding) + half(2 * Q("x 1")) + Q("t.a")'
    fit = ctau.mixedlm(formula, data, "~half(2 * Q('t.a'))", {"k": "0 + C(half(größe))"}, groups="g").fit()
    assert_same_fit(model_of(CLEAN.drop(GAPS), vc_formula={"k": "0 + C(k)"}).fit(), fit)


def test_eval_env_reaches_through_a_wrapper(clean):
    def wrapper(formula):
        return ctau.mixedlm(formula, CLEAN, "~t", groups="g", eval_env=1)

    same = np.positive  # noqa: F841
    assert_same_fit(clean, wrapper("y ~ same(x) + t + f").fit())


@pytest.mark.parametrize("estimator", ["composite-tau", "reweighted", "smdm", "reml"])
@pytest.mark.parametrize(
    ("y_unit", "y_shift", "t_unit", "t_shift"),
    [(1e6, 0, 1, 0), (1e-6, 0, 1, 0), (1, 1e6, 1, 0), (1, 0, 1e4, 0), (1, 0, 1, 2020)],
)
def test_units_and_origins(estimator, y_unit, y_shift, t_unit, t_shift):
    base = model_of(CLEAN).fit(estimator)
    with caught() as warned:
        fit = model_of(CLEAN.assign(y=CLEAN["y"] * y_unit + y_shift, t=CLEAN["t"] * t_unit + t_shift)).fit(estimator)
    assert not warned
    assert_allclose((fit.fittedvalues - y_shift) / y_unit, base.fittedvalues, atol=1e-4)
    assert_allclose(fit.tvalues[1:5], base.tvalues[1:5], rtol=1e-4)
    assert fit.cov_re.loc["t", "t"] * (t_unit / y_unit) ** 2 == pytest.approx(base.cov_re.loc["t", "t"], rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "changes"),
    [
        ("(1 | g)", {"re_formula": "1"}),
        ("(t | g)", {}),
        ("(1 + t|g)", {}),
        ("(0 + t | g)", {"re_formula": "0 + t"}),
        ("(t || g)", {"re_formula": "1", "vc_formula": {"t": "0 + t"}}),
        ("(1 | g) + (t - 1 | g)", {"re_formula": "1", "vc_formula": {"t": "0 + t"}}),
        ("(1 | g/k)", {"re_formula": "1", "vc_formula": {"k": "0 + C(k)"}}),
        ("(1 | k:g) + (t | g)", {"vc_formula": {"k": "0 + C(k)"}}),
        ("(1 | inner) + (t | g)", {"vc_formula": {"k": "0 + C(k)"}}),
        ("(t | g:f)", {}),
    ],
)
def test_lme4_terms(terms, changes):
    data = CLEAN.assign(inner=2 * CLEAN["g"] + CLEAN["k"])
    expected = model_of(data, **changes).fit()
    for formula in (f"y ~ x + t + f + {terms}", f"y ~ {terms} + x + t + f"):
        assert_same_fit(expected, ctau.mixedlm(formula, data).fit())


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("t + (t | g) - 1", ["t"]),
        ("(t | g) - 1 + t", ["t"]),
        ("-1 + t + (t | g)", ["t"]),
        ("(t | g) + 0 + t", ["t"]),
        ("(t | g)", ["Intercept"]),
        ("I((x>1) | (t>1)) + (t | g)", ["Intercept", "I((x > 1) | (t > 1))[T.True]"]),
    ],
)
def test_the_fixed_part_around_lme4_terms(right, names):
    assert ctau.mixedlm(f"y ~ {right}", CLEAN).exog_names == names


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + (0 | g)", "no effect"),
        ("y ~ x + (1 | g:k) + (1 | k:g) + (1 | g)", "twice"),
        ("y ~ x + 1 | g", "brackets of its own"),
        ("y ~ x * (1 | g)", "brackets of its own"),
    ],
)
def test_lme4_terms_that_are_refused(formula, words):
    with pytest.raises(FormulaError, match=words):
        ctau.mixedlm(formula, CLEAN)


def test_lme4_terms_do_not_mix_with_re_formula():
    with pytest.raises(OptionError, match="leave out"):
        model_of(CLEAN, formula="y ~ x + (1 | g)")
