"""Against the autism tables of Agostinelli and Yohai (arXiv:1407.2176), and stored fits by R."""

import numpy as np
import pandas as pd
import pytest
from helpers import PAPER_MODEL, reference_cases, reference_model
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets

CASES = reference_cases("composite.json")
LOW, MED, SQUARE = "sicdegp[T.low]", "sicdegp[T.med]", "I(age_2 ** 2)"
PAPER_ORDER = ["Intercept", "age_2", SQUARE, LOW, MED, *(f"{a}:{s}" for a in ("age_2", SQUARE) for s in (LOW, MED))]


def label(case):
    return f"{case['data']} {case['model'].get('re_formula', '')} {' '.join(map(str, case['fit'].values()))}"


def paper_fit(*args, **options):
    return ctau.mixedlm(data=datasets.load("autism41"), **PAPER_MODEL).fit(*args, **options)


def paper_variances(fit):
    block = fit.cov_re.to_numpy()
    return [*np.diag(block), block[0, 1], block[0, 2], block[1, 2], fit.scale]


def test_the_papers_composite_tau_row():
    fit = paper_fit(min_ratio=0.01, cov_type="unitwise")
    coefficients = [12.143, 6.308, -0.089, -5.214, -4.209, -5.361, -3.852, 0.082, 0.061]
    assert_allclose(fit.fe_params[PAPER_ORDER], coefficients, atol=0.01)
    assert_allclose(fit.pvalues[PAPER_ORDER], [0, 0, 0.329, 0, 0.012, 0, 0.001, 0.578, 0.677], atol=0.01)
    found = paper_variances(fit)
    # A covariance printed as -0.002 has no 2%; it is held to 2% of the product of the standard deviations.
    assert found.pop(4) == pytest.approx(-0.002, abs=0.02 * np.sqrt(9.362 * 0.052))
    assert_allclose(found, [9.362, 9.670, 0.052, -4.019, -0.327, 5.164], rtol=0.02)
    couples = fit.outliers().summary().loc["couples"]
    assert (couples["flagged"], couples["total"], couples["groups"]) == (33, 410, 12)


def test_the_papers_ml_row():
    coefficients = [12.847, 6.851, -0.062, -5.245, -2.154, -6.345, -4.512, 0.133, 0.236]
    assert_allclose(paper_fit("ml").fe_params[PAPER_ORDER], coefficients, atol=0.01)


def test_the_papers_s_rocke_row():
    fit = paper_fit("s", rho="rocke", tuning=0.1, min_ratio=0.01)
    coefficients = [10.934, 7.162, -0.107, -4.457, -0.108, -5.769, -4.995, 0.094, 0.419]
    assert_allclose(fit.fe_params[PAPER_ORDER], coefficients, atol=0.01)
    assert_allclose(paper_variances(fit), [9.467, 3.373, 0.222, 2.170, 1.062, -0.349, 22.209], rtol=0.02)


@pytest.mark.parametrize("case", [case for case in CASES if "minimum" in case], ids=label)
@pytest.mark.parametrize("init", ["auto", "2sgs"])
def test_every_minimum_is_reached(case, init):
    fit, minimum = reference_model(case).fit(**case["fit"], init=init, cov_type="sandwich"), case["minimum"]
    assert fit.converged
    assert fit.objective == pytest.approx(minimum["objective"], rel=1e-6)
    assert_allclose(fit.bse_fe, pd.Series(minimum["sandwich_se"])[fit.bse_fe.index], rtol=0.02)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_no_higher_than_robustvarcomp_and_its_estimates_where_equal(case):
    fit, theirs = reference_model(case).fit(**case["fit"]), case["robustvarComp"]
    assert fit.converged and fit.objective <= theirs["objective"] * (1 + 1e-5)
    if fit.objective >= theirs["objective"] * (1 - 1e-5):
        assert_allclose(fit.fe_params, pd.Series(theirs["fe_params"])[fit.fe_params.index], atol=0.01)
        assert fit.scale == pytest.approx(theirs["scale"], rel=0.02)
        if "vcomp" in theirs:
            assert_allclose(fit.vcomp, pd.Series(theirs["vcomp"])[fit.vcomp.index], rtol=0.02)
        else:
            sizes = np.sqrt(np.outer(*[np.diag(theirs["cov_re"])] * 2))
            assert_allclose(fit.cov_re / sizes, theirs["cov_re"] / sizes, atol=0.03)


def test_unitwise_errors_are_robustvarcomps():
    fit = reference_model(CASES[0]).fit(**CASES[0]["fit"], cov_type="unitwise")
    assert_allclose(fit.bse_fe, pd.Series(CASES[0]["robustvarComp"]["unitwise_se"])[fit.bse_fe.index], rtol=0.005)


def test_all_155_children_end_on_the_boundary_and_say_so():
    fit = ctau.mixedlm("vsae ~ age*sicdegp", datasets.load("autism"), groups="childid", re_formula="~age").fit()
    assert fit.converged and (fit.nobs, fit.n_groups, fit.df_resid) == (604, 155, 152)
    assert np.isfinite(fit.bse_fe).all() and np.isnan(fit.bse["childid x age Cov"])
    assert np.linalg.det(fit.cov_re) == pytest.approx(0, abs=1e-9)
    assert "perfectly correlated" in " ".join(str(fit.summary()).split())


def test_the_data_sets_have_their_published_sizes():
    sizes = {name: len(datasets.load(name)) for name in datasets.names()}
    assert sizes == {"autism": 604, "autism41": 205, "orthodont": 108, "pastes": 60, "sleepstudy": 180} | {
        "exercise_hours": 945,
        "herds": 56,
        "seizures": 236,
        "wine": 72,
        "depression": 280,
        "lexical": 39 * 30,
        "oats": 72,
        "wheat2": 224,
        "words": 644,
        "owls": 599,
        "antidepressant": 608,
        "bcg": 13,
        "follicles": 308,
        "salamanders": 644,
        "tits": 828,
        "tits_pedigree": 1040,
    }
