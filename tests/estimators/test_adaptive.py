"""The adaptive estimator against its equations written out with dense matrices, and what it must do to any data."""

import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, caught, frame, layered, model_of, model_of_kind, textbook_data, textbook_model
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.exceptions import ConvergenceWarning, LeverageWarning, NotAvailableError


def noisy_subjects(seed=0, n_groups=25, size=6):
    """Subjects differ in spread. Four cells and one subject are strays."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), size)
    spreads = np.sqrt(4 / rng.chisquare(4, n_groups))
    x = rng.normal(size=len(g))
    y = x + 1.5 * rng.normal(size=n_groups)[g] + spreads[g] * rng.normal(size=len(g)) + 9 * (g == 3)
    y[[1, 40, 77, 101]] += [14, -9, 6, 30]
    return pd.DataFrame({"y": y, "x": x, "g": g}), spreads


def belonging(z, df, share):
    """Bayes' rule between Student's t and a Cauchy law of scale 5."""
    inside = (1 - share) * stats.t.pdf(z, df)
    return inside / (inside + share * stats.cauchy.pdf(z, scale=5))


def trimming(share, df, noise_share):
    """The consistency factor c and the shortfall d, by quadrature under the normal law."""

    def mean(function):
        return integrate.quad(lambda z: function(z, belonging(z, df, share)) * stats.norm.pdf(z), -8, 8)[0]

    def kept(weight):
        return weight / (noise_share + weight * (1 - noise_share))

    consistency = mean(lambda z, w: w * z**2) / mean(lambda z, w: w)
    return consistency, 1 - mean(lambda z, w: kept(w) ** 2 * z**2) / mean(lambda z, w: kept(w))


class Literal:
    """The weighted Gaussian model of a random intercept, in units of eta, with every prediction made by deletion."""

    def __init__(self, fit):
        self.x = fit.model.exog
        self.y = fit.model.endog / np.sqrt(fit.scale)
        self.g = fit.model.groups
        self.z = np.eye(fit.n_groups)[self.g]
        self.a = fit.weights.to_numpy()
        self.b = fit._fit.record.robustness.factor_noise["g"].probabilities
        self.h = fit.spreads["g"].to_numpy() ** -2
        self.gamma = fit.params["g Var"]
        self.freeing = self.gamma + fit.n_groups / fit.nobs
        self.extra = (1 / np.maximum(self.b, 1e-5) - 1) * self.freeing

    def sigma(self, gamma, extra):
        return np.diag(1 / (self.a * self.h[self.g])) + self.z @ np.diag(gamma + extra) @ self.z.T

    def projection(self, sigma):
        inverse = np.linalg.inv(sigma)
        return inverse - inverse @ self.x @ np.linalg.solve(self.x.T @ inverse @ self.x, self.x.T @ inverse)

    def cell(self, i):
        """The error of predicting cell i from all others, and the variance of that prediction."""
        sigma = self.sigma(self.gamma, self.extra)
        rest = np.arange(len(self.y)) != i
        inverse = np.linalg.inv(sigma[np.ix_(rest, rest)])
        covariance = np.linalg.inv(self.x[rest].T @ inverse @ self.x[rest])
        beta = covariance @ self.x[rest].T @ inverse @ self.y[rest]
        gains = sigma[i, rest] @ inverse
        moved = self.x[i] - gains @ self.x[rest]
        error = self.y[i] - self.x[i] @ beta - gains @ (self.y[rest] - self.x[rest] @ beta)
        return error, self.gamma + self.extra[self.g[i]] - gains @ sigma[i, rest] + moved @ covariance @ moved

    def level(self, level):
        """The level's score and its variance, were it to belong."""
        p = self.projection(self.sigma(self.gamma, self.extra * (np.arange(len(self.b)) != level)))
        return self.z[:, level] @ p @ self.y, self.z[:, level] @ p @ self.z[:, level]


def test_the_fit_solves_its_equations_written_out_literally():
    fit = ctau.mixedlm("y ~ x + (1 | g)", noisy_subjects()[0]).fit("adaptive", tol=1e-9)
    kappa, cell_share, level_share = fit.noise
    model = Literal(fit)
    a, b, g, h = model.a, model.b, model.g, model.h
    assert np.isfinite(kappa) and 2 < (a < 0.5).sum() < 8 and b[3] < 0.5

    sigma = model.sigma(model.gamma, model.extra)
    solved = np.linalg.solve(sigma, model.x)
    assert_allclose(fit.fe_params, np.linalg.solve(solved.T @ model.x, solved.T @ fit.model.endog), rtol=1e-5)

    scores, information = np.array([model.level(level) for level in range(len(b))]).T
    level_df = b.sum() - 2
    assert_allclose(b, belonging(scores / np.sqrt(information), level_df, level_share), atol=1e-4)
    assert level_share == pytest.approx(np.mean(1 - b), rel=1e-3)

    errors, vagueness = np.array([model.cell(i) for i in range(len(a))]).T
    dof = 1 / (1 + vagueness * h[g])
    squares = (dof * errors) ** 2 * h[g]
    scaled = a * squares * (a @ dof) / (a @ squares) / h[g]
    m = np.bincount(g, a * dof)
    s = np.bincount(g, scaled)

    def misfit(k):
        terms = special.gammaln((k + m) / 2) - special.gammaln(k / 2) + k / 2 * np.log(k) - (k + m) / 2 * np.log(k + s)
        return 10 / k - terms.sum()

    assert kappa == pytest.approx(optimize.minimize_scalar(misfit, bounds=(2.5, 100), method="bounded").x, rel=1e-3)
    posterior = (kappa + m) / (kappa + s)
    assert_allclose(h, posterior / posterior.mean(), rtol=1e-4)

    other_dof = m[g] - a * dof
    noise = posterior.mean() * (kappa + s[g] - scaled) / (kappa + other_dof)
    noise_share = noise / (noise + vagueness)
    doubt = noise_share**2 * (1 / (kappa + other_dof) + 1 / (a @ dof)) + (1 - noise_share) ** 2 / level_df
    assert_allclose(a, belonging(errors / np.sqrt(noise + vagueness), 1 / doubt, cell_share), atol=1e-3)
    assert cell_share == pytest.approx(np.mean(1 - a), rel=1e-3)

    cell_c, cell_d = trimming(cell_share, 1 / doubt.mean(), noise_share.mean())
    level_c, level_d = trimming(level_share, level_df, min(np.mean(information * model.freeing), 1))
    cell_d *= 1 - 0.5 / len(a) / cell_share
    level_d *= 1 - 0.1 / len(b) / level_share
    precisions = [np.diag(np.linalg.inv(model.sigma(model.gamma + step, model.extra))) for step in (1e-5, 0, -1e-5)]
    of_levels = b @ (information - scores**2 / level_c)
    of_gamma = of_levels + cell_d * np.log(precisions[0] / precisions[2]).sum() / 2e-5
    of_eta = a @ (dof - squares / cell_c) + model.gamma * of_levels
    of_eta += cell_d * (precisions[1] / (a * h[g]) - 1).sum() - level_d * b @ (1 - information * model.gamma)
    assert abs(of_gamma) < 2e-3 * b @ information and abs(of_eta) < 2e-3 * a @ dof


def test_model_errors_and_the_sandwich_agree_and_beat_reml_among_noisy_subjects():
    data = noisy_subjects(n_groups=60)[0]
    model = ctau.mixedlm("y ~ x + (1 | g)", data)
    by_model, by_sandwich = (model.fit("adaptive", cov_type=kind).bse_fe for kind in ("model", "adjusted"))
    assert_allclose(by_model, by_sandwich, rtol=0.25)
    assert by_sandwich["x"] < 0.7 * model.fit("reml").bse_fe["x"]


def test_it_finds_the_spreads_and_says_so():
    data, spreads = noisy_subjects(n_groups=60, size=20)
    fit = ctau.mixedlm("y ~ x + (1 | g)", data).fit("adaptive")
    assert np.corrcoef(np.log(fit.spreads["g"]), np.log(spreads))[0, 1] > 0.85 and 2.5 < fit.noise["kappa: g"] < 8
    low, high = fit.spreads["g"].min(), fit.spreads["g"].max()
    assert f"differ by g, from {low:.2g} to {high:.2g} times" in " ".join(str(fit.summary()).split())
    rows = data.drop_duplicates("g").set_index("g", drop=False).rename_axis(None)
    widths = fit.get_prediction(rows, conditional=True).se_obs
    assert np.corrcoef(widths, fit.spreads["g"])[0, 1] > 0.99
    with pytest.raises(NotAvailableError, match="adaptive"):
        _ = fit.model.fit("reml").spreads


@pytest.mark.parametrize("kind", KINDS)
def test_on_gaussian_data_it_is_nearly_reml(kind):
    model = simulation.from_fit(model_of_kind(kind).fit("reml")).draw(seed=0).model
    fit, reml = (model.fit(estimator, cov_type="model") for estimator in ("adaptive", "reml"))
    assert (np.abs(fit.fe_params - reml.fe_params) < 0.25 * reml.bse_fe).all()
    assert_allclose(fit.bse_fe, reml.bse_fe, rtol=0.08)


def test_a_value_that_moves_out_moves_the_fit_without_a_jump_and_then_not_at_all():
    """Halving the step in which the value loses its weight would not shrink a jump."""
    data = frame(30)

    def fitted(shift):
        return model_of(data.assign(y=data["y"] + shift * (data.index == 12))).fit("adaptive")

    def distance(one, other):
        return ((one.fe_params - other.fe_params).abs() / one.bse_fe).max()

    shifts = [4, 8]
    fits = [fitted(shift) for shift in shifts]
    for _ in range(9):
        middle = fitted(np.mean(shifts))
        side = int(middle.weights[12] < 0.5)
        shifts[side], fits[side] = np.mean(shifts), middle
    assert fits[0].weights[12] > 0.5 > fits[1].weights[12] > fits[0].weights[12] - 0.03
    assert distance(*fits) < 0.03 and distance(fitted(20), fitted(1e6)) < 0.01


@pytest.mark.parametrize("kind", ["cellwise", "rowwise"])
def test_bad_leverage_points_do_not_return_one_by_one(kind):
    population = simulation.two_way()
    fit = population.draw(simulation.Contamination(kind, 0.1, 25, 20), seed=0).model.fit("adaptive")
    assert fit.converged and np.abs(fit.fe_params.to_numpy() - population.fe_params).max() < 0.3


def test_a_level_at_the_edge_of_the_design_is_never_kept_out_quietly():
    """In this draw the start finds too small a variance, and keeps out the honest crude oil with the largest SG."""
    population = simulation.from_fit(textbook_model("petrol").fit("reml"))
    data = population.draw(seed=[0, 12]).data
    is_far = data["No"] == "A"
    with pytest.warns(LeverageWarning):
        fit = population.model_of(data).fit("adaptive")
    assert fit.weights[is_far].max() < 0.01 and "REML" in str(fit.summary())
    mistyped = population.model_of(data.assign(V10=data["V10"].where(~is_far, 1900))).fit("adaptive")
    without = population.model_of(data[~is_far]).fit("adaptive")
    assert mistyped.weights[is_far].max() < 0.01
    assert (np.abs(mistyped.fe_params - without.fe_params) < 0.2 * without.bse_fe).all()


def test_three_noisy_values_outvote_two_outliers_that_agree():
    data = simulation.from_fit(textbook_model("pbg").fit("reml")).draw(seed=[0, 139]).data
    cell = data.index[(data["dose"] == "L100.0") & (data["Treatment"] == "MDL 72222")]
    data.loc[cell, "deltaBP"] = [70.0, 67.5, 12.7, 18.0, 23.7]
    fit = ctau.mixedlm("deltaBP ~ dose*Treatment + (1 | Rabbit/Treatment)", data).fit("adaptive")
    assert list(fit.weights[cell] > 0.5) == [False, False, True, True, True]


def test_a_cell_that_is_half_outliers_is_named():
    data = textbook_data("oats").astype({"Y": float})
    cell = data.index[(data["N"] == "0.6cwt") & (data["V"] == "Victory")]
    for count in (2, 3):
        spoilt = data.assign(Y=data["Y"] + 200 * data.index.isin(cell[:count]))
        with caught() as warned:
            ctau.mixedlm("Y ~ N*V + (1 | B/V)", spoilt).fit("adaptive")
        said = [str(each.message) for each in warned if "half of the information" in str(each.message)]
        assert len(said) == (count == 3)
    assert "on 'N[T.0.6cwt]:V[T.Victory]', so" in said[0]


def test_a_fit_that_stops_early_says_so():
    with caught() as warned:
        fit = textbook_model("phosphate").fit("adaptive", maxiter=2)
    assert not fit.converged and ConvergenceWarning in {warning.category for warning in warned}


def test_weights_and_offsets_are_a_change_of_the_data():
    data = layered()
    data.loc[::25, "y"] += 20
    plain = model_of_kind("unequal", data).fit("adaptive")
    moved = model_of_kind("unequal", data.assign(y=data["y"] + data["i"], w=4 * data["w"]), offset="i").fit("adaptive")
    assert_allclose(moved.to_frame().iloc[:5, :2], plain.to_frame().iloc[:5, :2], rtol=1e-3)


def test_the_likelihood_ratio_finds_a_random_slope_among_strays():
    data = datasets.load("sleepstudy")
    data.loc[[3, 90], "Reaction"] = 3000
    fits = [ctau.mixedlm(f"Reaction ~ Days + ({effects} | Subject)", data).fit("adaptive") for effects in ("1", "Days")]
    test = ctau.lr_test(*fits)
    assert test.pvalue < 1e-6 and test.nobs <= 178
