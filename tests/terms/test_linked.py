"""Relatives and latent processes, against metafor and a dense literal likelihood."""

import numpy as np
import pandas as pd
import pytest
from helpers import STRUCTURES, structure_model
from numpy.testing import assert_allclose
from scipy import sparse

from robustlmm_py import ctau, datasets
from robustlmm_py.design.elimination import Elimination, Factorisation
from robustlmm_py.exceptions import DataError, FormulaError, IdentifiabilityError, OptionError, SizeLimitError

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")


@pytest.mark.parametrize("density", [0.002, 0.01, 0.2])
def test_the_sparse_factor_is_the_dense_one(density):
    rng = np.random.default_rng(0)
    root = sparse.random(400, 400, density, random_state=0)
    dense = (root @ root.T).toarray() + np.eye(400)
    rows, columns = np.nonzero(np.tril(dense))
    elimination = Elimination(400, rows, columns)
    places = elimination.places(rows, columns)
    factor = Factorisation(elimination, np.bincount(places, dense[rows, columns], elimination.size))
    right = rng.normal(size=(400, 2))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1])
    assert_allclose(dense @ factor.solve(right), right, atol=1e-9)
    assert_allclose(factor.inverse[places], np.linalg.inv(dense)[rows, columns], atol=1e-11)
    draw = factor.draw(right[:, 0])
    assert draw @ dense @ draw == pytest.approx(right[:, 0] @ right[:, 0])


def inbred(rng, count=150):
    """A pedigree, and its relationships by the tabular method."""
    parents = np.array([rng.integers(max(row - 25, 0), row, 2) if row >= 8 else [-1, -1] for row in range(count)])
    parents[rng.random((count, 2)) < 0.1] = -1
    kinship = np.zeros((count + 1, count + 1))
    for row, (sire, dam) in enumerate(parents):
        kinship[row, :row] = kinship[:row, row] = (kinship[sire, :row] + kinship[dam, :row]) / 2
        kinship[row, row] = 1 + kinship[sire, dam] / 2
    names = np.array([*(f"a{row}" for row in range(count)), None])
    return pd.DataFrame({"id": names[:-1], "sire": names[parents[:, 0]], "dam": names[parents[:, 1]]}), kinship[
        :-1, :-1
    ]


PEDIGREE, KINSHIP = inbred(np.random.default_rng(0))
MATRIX = pd.DataFrame(KINSHIP, PEDIGREE["id"], PEDIGREE["id"])


def rows(seed=1, count=160):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"node": rng.integers(20, 150, count), "g": rng.integers(8, size=count), "x": rng.normal(size=count)}
    )
    return data.assign(
        id="a" + data["node"].astype(str), t=rng.integers(14, size=count), u=rng.random(count), v=rng.random(count)
    )


def apart(data, *names):
    return np.sqrt(sum(np.subtract.outer(data[name].to_numpy(), data[name].to_numpy()) ** 2 for name in names))


def same(data):
    return apart(data, "g") == 0


def slopes(data, p):
    z = np.column_stack([np.ones(len(data)), data["x"]])
    return z @ np.array([[p[0], p[1]], [p[1], p[2]]]) @ z.T * same(data)


def kin(data):
    return KINSHIP[np.ix_(data["node"], data["node"])]


# The random part, its true parameters in the order of `to_frame`, and their covariance.
CASES = {
    "pedigree": ("(1 | id)", [1.0], lambda d, p: p[0] * kin(d)),
    "and slopes": ("(x | g) + (1 | id)", [1, 0.2, 0.5, 1], lambda d, p: slopes(d, p) + p[3] * kin(d)),
    "ar1": ("ar1(t | g)", [1, 0.7], lambda d, p: p[0] * p[1] ** apart(d, "t") * same(d)),
    "negative": ("ar1(t | g)", [1, -0.6], lambda d, p: p[0] * p[1] ** apart(d, "t") * same(d)),
    "uneven": ("ar1(u | g)", [1, 0.03], lambda d, p: p[0] * p[1] ** apart(d, "u") * same(d)),
    "one field": (
        "(1 | g) + exponential(u + v)",
        [1, 1, 0.2],
        lambda d, p: p[0] * same(d) + p[1] * np.exp(-apart(d, "u", "v") / p[2]),
    ),
    "fields": ("exponential(u + v | g)", [1, 0.4], lambda d, p: p[0] * np.exp(-apart(d, "u", "v") / p[1]) * same(d)),
}


def drawn(name, data):
    _, truth, covariance = CASES[name]
    values, vectors = np.linalg.eigh(covariance(data, truth))
    return data["x"] + vectors * np.sqrt(values.clip(0)) @ vectors.T @ np.random.default_rng(2).normal(size=len(data))


def model_of(name, data, **arguments):
    related = {"id": PEDIGREE} if "id" in CASES[name][0] else None
    return ctau.mixedlm("y ~ x + " + CASES[name][0], data, **{"related": related} | arguments)


def assert_is_maximum(log_likelihood, values, errors):
    for step in np.diag(np.minimum(errors, np.abs(values)) / 100):
        assert abs(log_likelihood(values + step) - log_likelihood(values - step)) < 2e-4


@pytest.mark.parametrize("estimator", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_a_gaussian_response_has_the_dense_likelihood_and_predictions(name, estimator):
    whole = rows(count=170)
    whole["y"] = drawn(name, whole) + 0.5 * np.random.default_rng(3).normal(size=170)
    data = whole[:160]
    fit = model_of(name, data).fit(estimator)
    x = fit.model.exog

    def solved(values):
        inverse = np.linalg.inv(CASES[name][2](data, values) + values[-1] * np.eye(160))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        return inverse, covariance, covariance @ x.T @ inverse @ data["y"]

    def literal(values):
        inverse, covariance, beta = solved(values)
        residuals = data["y"] - x @ beta
        restriction = np.linalg.slogdet(2 * np.pi * covariance)[1] * (estimator == "reml")
        return (np.linalg.slogdet(inverse / 2 / np.pi)[1] - residuals @ inverse @ residuals + restriction) / 2

    table = fit.to_frame()[2:]
    values = table["estimate"].to_numpy()
    assert fit.llf == pytest.approx(literal(values), abs=1e-5)
    assert_is_maximum(literal, values, table["std_err"])
    steps = np.diag(np.abs(values) / 1000)
    hessian = [
        [
            literal(values + a + b) - literal(values + a - b) - literal(values - a + b) + literal(values - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(table["std_err"], 2 * np.diag(steps) * np.sqrt(-np.diag(np.linalg.inv(hessian))), rtol=0.01)
    inverse, covariance, beta = solved(values)
    assert_allclose(fit.bse_fe, np.sqrt(np.diag(covariance)), rtol=1e-4)
    joint = CASES[name][2](whole, values)
    gains = joint[160:, :160] @ inverse
    left = fit.model.design_matrix(whole[160:]).to_numpy() - gains @ x
    prediction = fit.get_prediction(whole[160:], conditional=True)
    assert_allclose(prediction.predicted_mean, left @ beta + gains @ data["y"], atol=1e-3)
    assert_allclose(fit.predict(whole[160:], True), prediction.predicted_mean)
    assert_allclose(
        prediction.se_mean**2,
        np.diag(joint[160:, 160:] - gains @ joint[:160, 160:] + left @ covariance @ left.T),
        rtol=1e-3,
    )


@pytest.mark.parametrize("name", ["and slopes", "ar1", "fields"])
def test_counts_have_the_dense_laplace_approximation(name):
    data = rows()
    data["y"] = np.random.default_rng(3).poisson(np.exp(1 + 0.6 * drawn(name, data)))
    fit = model_of(name, data, family="poisson").fit("ml")
    y = data["y"].to_numpy()

    def literal(values):
        covariance = CASES[name][2](data, values[2:])
        fixed = fit.model.exog @ values[:2]
        linear = np.log(y + 0.5)
        for _ in range(12):
            mean = np.exp(linear)
            scores = np.linalg.solve(covariance + np.diag(1 / mean), linear - fixed + y / mean - 1)
            linear = fixed + covariance @ scores
        penalty = scores @ covariance @ scores + np.linalg.slogdet(np.eye(len(y)) + covariance * mean)[1]
        return y @ linear - mean.sum() - sum(np.log(np.arange(1, count + 1)).sum() for count in y) - penalty / 2

    assert fit.llf == pytest.approx(literal(fit.params.to_numpy()), abs=1e-5)
    assert_is_maximum(literal, fit.params.to_numpy(), fit.bse)


@pytest.mark.parametrize("name", ["tits_tarsus", "offspring_tree"])
def test_metafor(name):
    case = STRUCTURES[name]
    fit = structure_model(name).fit("reml", cov_type="model")
    assert_allclose(fit.fe_params, list(case["beta"].values()), atol=1e-4)
    assert_allclose(fit.bse_fe, case["se"], rtol=1e-3)
    variances = fit.to_frame()["estimate"].rename(lambda label: label.removesuffix(" Var"))[fit.k_fe :]
    assert variances.to_dict() == pytest.approx(case["variances"], rel=3e-3)


def test_heritability_survives_mistyped_values():
    data = datasets.load("tits")
    related = {"animal": datasets.load("tits_pedigree")}
    formula = "tarsus ~ sex + (1 | animal) + (1 | fosternest)"
    plain = ctau.mixedlm(formula, data, related=related).fit("reml")
    assert plain.icc().loc["animal", "icc"] == pytest.approx(0.4405 / (0.4405 + 0.0692 + 0.3477), abs=1e-3)
    robust = ctau.mixedlm(
        formula, data.assign(tarsus=data["tarsus"] + 20 * (data.index % 20 == 0)), related=related
    ).fit()
    assert robust.icc().loc["animal", "icc"] == pytest.approx(0.514, abs=0.05)
    without = ctau.mixedlm("tarsus ~ sex + (1 | fosternest)", data).fit("reml")
    assert ctau.lr_test(without, plain).statistic == pytest.approx(2 * (plain.llf - without.llf), abs=1e-3)


@pytest.fixture(scope="module")
def animals():
    data = rows()
    data["y"] = drawn("pedigree", data) + np.random.default_rng(3).normal(size=len(data))
    return data, model_of("pedigree", data).fit("reml")


def test_relatives_without_data_have_effects(animals):
    data, fit = animals
    across = fit.cov_re.iloc[0, 0] * KINSHIP[:, data["node"]]
    inverse = np.linalg.inv(across[data["node"]] + fit.scale * np.eye(len(data)))
    x = fit.model.exog
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    table = fit.effects().table.loc[PEDIGREE["id"]]
    assert_allclose(table["estimate"], across @ projection @ data["y"], atol=1e-4)
    assert_allclose(
        table["std_err"] ** 2, np.diag(fit.cov_re.iloc[0, 0] * KINSHIP - across @ projection @ across.T), rtol=1e-4
    )


FILES = {
    "blanks": PEDIGREE.to_csv(index=False).encode(),
    "zeros, semicolons, shuffled": PEDIGREE.sample(frac=1, random_state=0)
    .to_csv(index=False, sep=";", na_rep="0")
    .encode(),
    "as R writes it": PEDIGREE.to_csv(na_rep="NA", quoting=2).encode(),
    "a spreadsheet's": (PEDIGREE.to_csv(index=False, sep="\t", lineterminator="\r\n") + "\t\t\r\n").encode("utf-16"),
    "spaces, no header": PEDIGREE.to_csv(index=False, header=False, sep=" ", na_rep="0").encode(),
    "founders left out": PEDIGREE[8:].to_csv(index=False).encode("utf-8-sig"),
    "more columns": PEDIGREE.assign(sex="F")[["id", "sex", "dam", "sire"]].to_csv(index=False).encode(),
    "matrix": MATRIX.iloc[::-1].to_csv().encode(),
    "matrix with its labels last": MATRIX.assign(id=MATRIX.index).to_csv(index=False).encode(),
    "matrix with decimal commas": MATRIX.to_csv(sep=";", decimal=",").encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(name, animals, tmp_path):
    data, fit = animals
    (tmp_path / "source.csv").write_bytes(FILES[name])
    assert model_of("pedigree", data, related={"id": tmp_path / "source.csv"}).fit("reml").llf == pytest.approx(fit.llf)


def test_frames_of_any_type(animals):
    data, fit = animals
    numbers = PEDIGREE.apply(lambda column: column.str[1:].astype(float) + 1)
    for frame, source in (
        (data, MATRIX),
        (data, PEDIGREE.set_index("id")),
        (data.assign(id=data["node"] + 1), numbers),
        (data.assign(id=data["node"] + 1), numbers.assign(sire=numbers["sire"].map("{:.2e}".format))),
    ):
        assert model_of("pedigree", frame, related={"id": source}).fit("reml").llf == pytest.approx(fit.llf)


def test_a_tree_is_its_shared_paths():
    tree = "[&R] ((a_b:1,'c, d':1)90:2,\n(e:2.5,(f:1e0,g:1):1.5):0.5):7;"
    labels = ["a b", "c, d", "e", "f", "g"]
    shared = [[3, 2, 0, 0, 0], [2, 3, 0, 0, 0], [0, 0, 3, 0.5, 0.5], [0, 0, 0.5, 3, 2], [0, 0, 0.5, 2, 3]]
    data = pd.DataFrame({"kind": labels * 4, "y": np.tile([0, 1, 5, 3, 3.5], 4) + np.sin(np.arange(20))})
    fits = [
        ctau.mixedlm("y ~ 1 + (1 | kind)", data, related={"kind": source}).fit("reml")
        for source in (tree, pd.DataFrame(shared, labels, labels) / 3)
    ]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


def changed(frame, row, column, value):
    frame = frame.copy()
    frame.iloc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("source", "error", "words"),
    [
        (PEDIGREE[:140], DataError, r"lacks \d+ of its levels: 'a14"),
        (changed(PEDIGREE, 0, 1, "a0"), DataError, "loop: 'a0' is a child of 'a0'"),
        (changed(changed(PEDIGREE, 3, 1, "a5"), 5, 2, "a3"), DataError, "loop: .*'a3' is a child of 'a5'"),
        (changed(PEDIGREE, 50, 0, "a51"), DataError, "'a51' more than one pair"),
        (PEDIGREE.assign(id=None, sire="a1"), DataError, "no individual"),
        (PEDIGREE.set_axis(list("abc"), axis=1).assign(d=1), DataError, "neither a pedigree"),
        (PEDIGREE.assign(sire=None, dam=None).iloc[:, :3], None, ""),
        (changed(MATRIX, 3, 7, 0.4), DataError, "symmetric, but has two values for the pair 'a3', 'a7'"),
        (changed(MATRIX, 3, 7, np.nan), DataError, "no number for the pair 'a3', 'a7'"),
        (changed(MATRIX, 9, 9, -1), DataError, "not positive semi-definite.*'a9'"),
        (pd.DataFrame(np.zeros((3001, 3001), dtype=np.int8)), SizeLimitError, "3,000"),
        (KINSHIP, OptionError, "no labels"),
        ("no such file.csv", DataError, "cannot be read"),
        ("((a:1,b:1):1,c:2", DataError, "brackets"),
        ("((a:1,b:1):1,c:2));", DataError, "character 18"),
        ("((a:1,b:x):1,c:2);", DataError, "'b' has the length 'x'"),
        ("((a:1,b):1,c:2);", DataError, "no length to the branch of 'b'"),
        ("((a:1,a:1):1,c:2);", DataError, "more than one tip named 'a'"),
        ("(a:1,b:1);(a:1,b:1);", DataError, "malformed"),
    ],
)
def test_bad_sources_name_the_culprit(source, error, words, animals):
    data = animals[0] if error else animals[0].drop_duplicates("id")
    with pytest.raises(error or IdentifiabilityError, match=words or "No two levels"):
        model_of("pedigree", data, related={"id": source})


@pytest.mark.parametrize(
    ("right", "arguments", "error", "words"),
    [
        ("(x | id)", {"related": {"id": PEDIGREE}}, OptionError, r"needs the term \(1 \| id\)"),
        ("ar1(t + u | g)", {}, FormulaError, "cannot be read"),
        ("ar1(id | g)", {}, DataError, "as numbers"),
        ("ar1(g | g)", {}, DataError, "never varies"),
        ("ar1(t | g)", {"correlation": "exchangeable"}, OptionError, "do not apply"),
    ],
)
def test_bad_terms(right, arguments, error, words, animals):
    with pytest.raises(error, match=words):
        ctau.mixedlm(f"y ~ x + {right}", animals[0], **arguments)


def test_a_function_of_the_callers_keeps_its_meaning(animals):
    def exponential(x):
        return np.exp(x)

    def s(x):
        return np.sin(x)

    fit = ctau.mixedlm("y ~ exponential(x) + s(x) + (1 | g)", animals[0]).fit("reml")
    assert list(fit.fe_params.index) == ["Intercept", "exponential(x)", "s(x)"]


def test_dates_count_in_days():
    data = datasets.load("follicles").assign(date=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["day"], "D"))
    fit = ctau.mixedlm("follicles ~ Time + ar1(date | Mare)", data, family="poisson").fit("ml")
    assert fit.residual_params["ar1"] == pytest.approx(0.92548, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_latent_series_takes_up_the_noise_that_the_judges_dispersion_explained(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 6), "t": np.tile(np.arange(6), 30)})
    data["y"] = rng.poisson(rng.exponential(np.exp(1 + 0.5 * rng.normal(size=30)[data["g"]])))
    model = ctau.mixedlm("y ~ 1 + ar1(t | g)", data, family="poisson")
    assert model.fit().residual_params["ar1"] == pytest.approx(model.fit("ml").residual_params["ar1"], abs=0.1)
