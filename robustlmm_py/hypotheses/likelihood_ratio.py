"""The likelihood-ratio test between two fits of nested models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._arrays import Bools, Floats, Ints
from .._progress import silent
from ..design.core import Design
from ..design.pairing import sources_of
from ..design.structure import Structure
from ..display.frames import ResultTable, ShownAsTable
from ..display.numbers import pvalue_in_words
from ..estimators import guarded
from ..estimators.base import Options, Start
from ..estimators.likelihood import Deviance, Likelihood, LikelihoodEvidence, maximise
from ..exceptions import ConvergenceWarning, OptionError, warn
from ..gaussian import Gaussian
from ..observation.transformations import BoxCox
from ..results.fit import Fit, fit_problem
from ..results.noise import rows_that_belong
from ..solver.space import Space
from .family_ratio import deviances_by_name, family_deviance, has_own_terms, is_wider_family, shared_points

# Pairs of rows, from each grouping, on which one covariance model must reproduce the other.
_PAIRS = 3000
_WITH_A_LIKELIHOOD = ("ml", "reml", "reweighted", "adaptive")


@dataclass(frozen=True)
class LikelihoodRatio(ShownAsTable):
    """A likelihood-ratio test. `lr_test` makes it.

    Attributes
    ----------
    statistic : float
        Twice the rise in the log-likelihood.
    df : int
        The number of parameters added.
    pvalue : float
    boundary : bool
        Whether the smaller model sets a variance of the larger to zero.
    nobs : int
        The rows compared.
    """

    statistic: float
    df: int
    pvalue: float
    boundary: bool
    nobs: int

    @property
    def _law(self) -> str:
        return f"half chi2({self.df - 1}) + half chi2({self.df})" if self.boundary else f"chi2({self.df})"

    def _shown_table(self) -> ResultTable:
        row = {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue, "nobs": self.nobs}
        return ResultTable.of(pd.DataFrame(row, ["test"]), "Likelihood-ratio test", [f"Against {self._law}."])

    def __repr__(self) -> str:
        found = f"{self.statistic:.3f} on {self.nobs:,} rows"
        return f"<Likelihood ratio {found}, against {self._law}: {pvalue_in_words(self.pvalue)}>"


def chi_square_tail(statistic: float, df: int, boundary: bool) -> float:
    """On a boundary, the even mixture of df and df - 1: exact for one variance, and an upper bound for several."""
    if statistic <= 1e-7:
        return 1.0
    tail = float(chdtrc(df, statistic))
    return (tail + (float(chdtrc(df - 1, statistic)) if df > 1 else 0)) / 2 if boundary else tail


def deviance_on(
    design: Design, keep: Bools, start: Start, restricted: bool, options: Options
) -> tuple[float, Start, bool]:
    """The least -2 log L on these rows, where it is, and whether it converged."""
    if not design.structure.n_params:
        sigma = Gaussian(design, keep).at(start.gamma)
        point = Deviance(Likelihood(sigma.gaussian, restricted), sigma.beta_covariance @ sigma.gram[:-1, -1], sigma)
        return LikelihoodEvidence(point).objective(1.0), Start(point.beta, point.gamma), True
    space = Space(design)
    rough = replace(options, maxiter=None, tol=1e-4)
    start = replace(start, gamma=space.project(start.gamma, 1e-3))
    found = maximise(Likelihood(Gaussian(design, keep), restricted), space, start, rough, silent)
    return found.evidence.objective(1.0), Start(found.beta, found.gamma), found.convergence.converged


def lr_test(smaller: Fit, larger: Fit) -> LikelihoodRatio:
    """Robust fits are both refitted as Gaussian, to the rows that either kept and with the same spreads.

    One fit's rows or spreads alone would favour it.
    """
    estimator = smaller.options.estimator
    same_fixed = smaller.design.x.shape[1] == larger.design.x.shape[1]
    if estimator != larger.options.estimator or estimator not in _WITH_A_LIKELIHOOD:
        raise OptionError("lr_test needs two fits by the same estimator: 'adaptive', 'ml', 'reml' or 'reweighted'.")
    positions = _same_rows(smaller, larger)
    if smaller.problem.prior is not None or larger.problem.prior is not None:
        raise OptionError("A likelihood ratio has no use for a prior, even under separation. Fit both without it.")
    is_wider = is_wider_family(smaller, larger, positions)
    df = larger.n_free_params - smaller.n_free_params
    if df < 1:
        raise OptionError("The second model must have more parameters than the first. Give the smaller one first.")
    _require_nested_means(smaller, larger, positions)
    if estimator == "reml" and not same_fixed:
        raise OptionError("REML likelihoods compare only with the same fixed effects. Use 'ml', or a Wald test.")
    if has_own_terms(smaller) or has_own_terms(larger):
        return _by_name(smaller, larger, positions, df, is_wider)
    return _refitted(smaller, larger, positions, df, is_wider | _on_boundary(smaller, larger, positions))


def _by_name(smaller: Fit, larger: Fit, positions: Ints, df: int, is_wider: bool) -> LikelihoodRatio:
    if smaller.problem.measured is not None or larger.problem.measured is not None:
        _require_nested_powers(smaller, larger)
        smaller = _at_power_of(smaller, larger)
    keep = rows_that_belong(larger)
    keep[positions] |= rows_that_belong(smaller)
    deviances, boundary = deviances_by_name(smaller, larger, positions, keep)
    statistic = max(deviances[0] - deviances[1], 0.0)
    boundary |= is_wider
    return LikelihoodRatio(statistic, df, chi_square_tail(statistic, df, boundary), boundary, int(keep.sum()))


def _refitted(smaller: Fit, larger: Fit, positions: Ints, df: int, boundary: bool) -> LikelihoodRatio:
    has_power = smaller.problem.measured is not None or larger.problem.measured is not None
    if has_power:
        _require_nested_powers(smaller, larger)
    if has_power and larger.method.is_classical and larger.observation.is_linear:
        statistic = max(smaller.record.objective - larger.record.objective, 0.0)
        return LikelihoodRatio(statistic, df, chi_square_tail(statistic, df, boundary), boundary, len(positions))
    if has_power:
        smaller = _at_power_of(smaller, larger)
    keep = rows_that_belong(larger)
    keep[positions] |= rows_that_belong(smaller)
    if larger.observation.is_linear:
        deviances = _gaussian_deviances(smaller, larger, positions, keep)
    else:
        points = shared_points(smaller, larger)
        pairs = ((smaller, keep[positions]), (larger, keep))
        deviances = [family_deviance(fit.design, rows[fit.design.order], points) for fit, rows in pairs]
    statistic = max(deviances[0] - deviances[1], 0.0)
    return LikelihoodRatio(statistic, df, chi_square_tail(statistic, df, boundary), boundary, int(keep.sum()))


def _require_nested_powers(smaller: Fit, larger: Fit) -> None:
    """Only a likelihood can test the power itself. No transformation is the power 1."""
    powers = [getattr(fit.observation.transformation, "power", 1.0) for fit in (smaller, larger)]
    are_free = [fit.record.power is not None for fit in (smaller, larger)]
    is_same = are_free[0] == are_free[1] and (are_free[1] or powers[0] == powers[1])
    if not is_same and not (are_free[1] and larger.method.is_classical and larger.observation.is_linear):
        raise OptionError("Give both models the same boxcox. The interval in fit.boxcox says which powers fit.")


def _at_power_of(smaller: Fit, larger: Fit) -> Fit:
    transformation = smaller.observation.transformation
    if smaller.record.power is None or larger.record.power is None or not isinstance(transformation, BoxCox):
        return smaller
    return fit_problem(smaller.problem.with_power(larger.record.power.value, False), smaller.options)


def _gaussian_deviances(smaller: Fit, larger: Fit, positions: Ints, keep: Bools) -> list[float]:
    """-2 log L of each model on the rows kept, which are in the larger one's order."""
    same_fixed = smaller.design.x.shape[1] == larger.design.x.shape[1]
    precisions = _shared_precisions(smaller, larger, positions)
    restricted = larger.options.estimator != "ml" and same_fixed
    deviances = []
    for fit, rows in ((smaller, positions), (larger, np.arange(len(keep)))):
        # With the larger model's columns for both, REML's constant does not depend on the coding.
        design = fit.design.with_response(fit.standardised * np.sqrt(fit.scaled.eta / larger.record.eta))
        if precisions is not None:
            design = design.with_precisions(precisions[rows][design.order])
        if same_fixed:
            x = larger.design.to_user_order(larger.design.x)[rows][design.order]
            design = replace(design, x=x, beta_map=larger.design.beta_map, aliases=larger.design.aliases)
        with guarded():
            start = Start(np.zeros(design.x.shape[1]), fit.scaled.gamma)
            deviance, _, converged = deviance_on(design, keep[rows][design.order], start, restricted, fit.options)
        if not converged:
            warn("A fit in this test did not converge. Do not rely on it.", ConvergenceWarning)
        deviances.append(deviance)
    return deviances


def test_random_part(fit: Fit) -> LikelihoodRatio:
    """Against independent errors with the same fixed effects, weights and scale_formula."""
    estimator = fit.options.estimator
    if estimator not in _WITH_A_LIKELIHOOD:
        raise OptionError("lr_test needs a fit by 'adaptive', 'ml', 'reml' or 'reweighted'.")
    if not fit.observation.is_linear:
        return _random_part_of_family(fit)
    beta, gamma, _ = fit.scaled
    design = fit.design_with_spreads.with_response(fit.standardised)
    structure = design.structure
    keep = rows_that_belong(fit)[design.order]
    plain = Structure((), replace(structure.residual, correlation=None), structure.occasions)
    # Without random terms crossed rows are independent, and stay one group only in name.
    independent = replace(design, structure=plain, cache={})
    deviances = []
    for model, start in ((independent, np.zeros(plain.n_params)), (design, gamma)):
        with guarded():
            deviance, _, converged = deviance_on(model, keep, Start(0 * beta, start), estimator != "ml", fit.options)
        if not converged:
            warn("A fit in this test did not converge. Do not rely on it.", ConvergenceWarning)
        deviances.append(deviance)
    correlation = structure.residual.correlation
    boundary = bool(structure.terms)
    if correlation is not None:
        boundary |= correlation.needs == "coordinates" or bool(np.isfinite(correlation.lower).any())
    df = structure.n_params - plain.n_params
    statistic = max(deviances[0] - deviances[1], 0.0)
    return LikelihoodRatio(statistic, df, chi_square_tail(statistic, df, boundary), boundary, int(keep.sum()))


def _random_part_of_family(fit: Fit) -> LikelihoodRatio:
    keep = rows_that_belong(fit)[fit.design.order]
    df = fit.design.structure.correlation_span.stop
    if not df:
        raise OptionError("This model has no random term to test. anova() tests its smooths.")
    without = family_deviance(fit.design, keep, 1, np.ones(df, dtype=bool))
    statistic = max(without - family_deviance(fit.design, keep, fit.options.points), 0.0)
    return LikelihoodRatio(statistic, df, chi_square_tail(statistic, df, True), True, int(keep.sum()))


def _shared_precisions(smaller: Fit, larger: Fit, positions: Ints) -> Floats | None:
    """The geometric mean of the two fits' h, in the larger one's row order."""
    if smaller.precisions is None or larger.precisions is None:
        return None
    product = larger.precisions.copy()
    product[positions] *= smaller.precisions
    return np.sqrt(product)


def _same_rows(smaller: Fit, larger: Fit) -> Ints:
    """The position in the larger fit of each row of the smaller."""
    one = smaller.problem
    other = larger.problem
    positions = np.arange(len(one.y))
    if len(one.y) == len(other.y) and not np.array_equal(one.left_side, other.left_side) and other.index.is_unique:
        positions = other.index.get_indexer(one.index)
    is_renamed = one.index.equals(other.index) and one.names.response != other.names.response
    if is_renamed and not np.array_equal(one.left_side, other.left_side):
        raise OptionError(
            f"The fits are of different responses, {one.names.response} and {other.names.response}, whose "
            "likelihoods cannot be compared. To choose a scale, use boxcox='auto'."
        )
    if (
        len(one.y) != len(other.y)
        or (positions < 0).any()
        or not np.array_equal(one.left_side, other.left_side[positions])
    ):
        raise OptionError(
            f"The fits are to different rows or responses ({len(one.y):,} and {len(other.y):,} rows). "
            "Drop the rows that either model lacks, and fit both again."
        )
    return positions


def _require_nested_means(smaller: Fit, larger: Fit, positions: Ints) -> None:
    def in_user_order(fit: Fit) -> tuple[Floats, Floats]:
        return fit.design.to_user_order(fit.design.x), fit.problem.mean(0 * fit.record.beta)

    smaller_x, smaller_offset = in_user_order(smaller)
    x, offset = in_user_order(larger)
    smaller_x = np.column_stack([smaller_x, smaller_offset - offset[positions]])
    x = x[positions]
    rest = smaller_x - x @ np.linalg.lstsq(x, smaller_x, rcond=None)[0]
    if (np.linalg.norm(rest, axis=0) > 1e-7 * np.linalg.norm(smaller_x, axis=0)).any():
        raise OptionError("The models are not nested: the larger one lacks some of the smaller one's fixed effects.")


def _on_boundary(smaller: Fit, larger: Fit, positions: Ints) -> bool:
    """Find the larger model's parameters that reproduce an ordinary covariance of the smaller, or refuse if none do."""
    from scipy.optimize import least_squares

    small = smaller.design
    large = larger.design
    to_large = np.argsort(large.order)[positions[small.order]]
    pairs = np.hstack([_some_pairs(large), to_large[_some_pairs(small)]])
    a, b = np.argsort(to_large)[pairs]
    ordinary = small.structure.with_ratios(0.7) * (1 + 0.05 * np.sin(np.arange(small.structure.n_params)))
    ordinary = Space(small).project(ordinary + 0.05 * np.cos(np.arange(len(ordinary))), 0.2)
    target = small.structure.covariances(a, b, ordinary) * (small.group[a] == small.group[b])
    structure = large.structure
    first, second = pairs
    together = large.group[first] == large.group[second]
    linear = structure.is_over_eta
    sizes = np.sqrt(small.structure.covariances(a, a, ordinary) * small.structure.covariances(b, b, ordinary))

    def best_linear(others: Floats) -> tuple[Floats, Floats]:
        gamma = np.zeros(structure.n_params)
        gamma[~linear] = others
        columns = (
            np.vstack(
                [structure.covariances(first, second, gamma), structure.derivatives(first, second, gamma)[linear]]
            )
            * together
            / sizes
        )
        variances = np.linalg.lstsq(columns.T, target / sizes, rcond=None)[0]
        gamma[linear] = variances[1:] / max(variances[0], 1e-12)
        return variances @ columns - target / sizes, gamma

    lower = Space(large).lower[~linear]
    starts = [lower, structure.with_ratios(0)[~linear]]
    for start in starts:
        misfit, gamma = best_linear(start)
        if start.size and np.abs(misfit).max() > 1e-6:
            with np.errstate(all="ignore"):
                misfit, gamma = best_linear(least_squares(lambda others: best_linear(others)[0], start, gtol=1e-12).x)
        if np.abs(misfit).max() < 1e-4:
            space = Space(large)
            nudged = space.project(gamma - 1e-4 * structure.is_variance * (np.arange(len(gamma)) < structure.n_ratios))
            return bool(space.coordinates(nudged).on_edge.any())
    raise OptionError("The models are not nested: the larger one cannot reproduce the smaller one's covariance.")


def _some_pairs(design: Design) -> Ints:
    """(2, m) rows with themselves, and with partners from every grouping."""
    rows = np.arange(len(design.y))
    rng = np.random.default_rng(0)
    found = [(rows, rows), *(source.pairs(0) for source in sources_of(design, 16))]
    return np.hstack([np.stack(pair)[:, rng.permutation(len(pair[0]))[:_PAIRS]] for pair in found])
