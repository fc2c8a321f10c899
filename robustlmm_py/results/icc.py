"""Intraclass correlations, with intervals that are the F intervals wherever the design is balanced."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit, fdtri, logit

from .._arrays import Floats
from ..design.groupings import groupings_of
from ..display.frames import ResultTable
from ..estimators.likelihood.deviance import parameter_covariance
from ..estimators.options import number
from ..estimators.screening.cells import screen
from ..exceptions import NotAvailableError
from ..gaussian import Gaussian
from .fit import Fit, t_quantile
from .other_answer import LEAST_SHARE, second_fit, second_opinion, with_reason

# A robust fit's mean squares leave out the cells beyond so many standard deviations.
_CUTOFF = 3.5


def has_icc(fit: Fit) -> bool:
    structure = fit.problem.structure
    intercepts = all(term.width == 1 and (term.columns == 1).all() for term in structure.terms)
    return structure.residual.is_plain and intercepts and bool(structure.terms or fit.observation.is_linear)


def relative_noise(fit: Fit) -> float:
    """The residual variance over `scale`. Under a family, that on the link's scale, for a row of the mean count."""
    if fit.observation.has_scale:
        return 1.0
    structure = fit.design.structure
    of_effects = (structure.row_variances(fit.scaled.gamma) - 1).mean()
    linear = np.array([fit.problem.mean(fit.record.beta).mean() + of_effects / 2])
    return float(fit.family.take(slice(1)).on_rows({}, 1).noise_variance(linear)[0])


def icc_shares(fit: Fit) -> Floats:
    return fit.record.gamma / (relative_noise(fit) + fit.record.gamma.sum())


def icc_table(fit: Fit, alpha: float = 0.05) -> ResultTable:
    """Each random intercept's share of the variance."""
    if fit.observation.has_known_variances:
        raise NotAvailableError("With known variances, the share of the variance is I2 in heterogeneity().")
    if not has_icc(fit):
        raise NotAvailableError(
            "The intraclass correlation is defined when all random effects are intercepts, and the residuals plain. "
            "Otherwise it differs from row to row; marginal_cov(group) gives the matrix to compute it from."
        )
    shares = icc_shares(fit)
    number("alpha", alpha, high=1)
    is_linear = fit.observation.is_linear and not fit.record.noiseless
    limits = _f_limits(fit, alpha) if is_linear else _logit_limits(fit, shares, alpha)
    names = [name.removesuffix(" Var") for name in fit.problem.names.gamma]
    table = pd.DataFrame({"icc": shares, "lower": limits[:, 0], "upper": limits[:, 1]}, index=names)
    notes = [] if fit.observation.has_scale else ["These are on the scale of the link."]
    return ResultTable.of(table, "Intraclass correlations", notes + with_reason(fit, icc_opinion(fit)))


def icc_opinion(fit: Fit) -> list[str]:
    """The plain fit's shares, where they differ by over a standard error, and by enough to matter."""
    plain = second_fit(fit) if has_icc(fit) else None
    if plain is None:
        return []
    shares = icc_shares(fit)
    labels = [f"the intraclass correlation of {name.removesuffix(' Var')}" for name in fit.problem.names.gamma]
    return second_opinion(fit, labels, shares, icc_shares(plain), _errors(fit, shares), LEAST_SHARE)


def _errors(fit: Fit, shares: Floats) -> Floats:
    """By the delta method."""
    record = fit.record
    k = len(record.beta)
    slopes = (np.eye(len(shares)) - shares[:, None]) / (relative_noise(fit) + record.gamma.sum())
    return np.sqrt(np.diag(slopes @ np.nan_to_num(record.errors.cov_params[k:, k:]) @ slopes.T))


def _logit_limits(fit: Fit, shares: Floats, alpha: float) -> Floats:
    record = fit.record
    error = _errors(fit, shares)
    inside = np.where(record.held | (shares <= 0) | (error == 0), np.nan, shares)
    reach = t_quantile(alpha, record.errors.df) * error / (inside * (1 - inside))
    return expit(logit(inside)[:, None] + np.outer(reach, [-1, 1]))


def _variances(fit: Fit) -> tuple[Floats, Floats, Floats]:
    """The variances over the fitted scale, the residual one last; their covariance; and their unbounded estimates.

    Those are one step of REML's scoring away. In a balanced design that step ends at the analysis of variance.
    """
    design = fit.design_with_spreads.with_response(fit.standardised)
    gamma = fit.scaled.gamma
    keep = np.ones(len(design.y), dtype=bool)
    if not fit.method.is_classical:
        keep = screen(design, design.y, keep, gamma, _CUTOFF)
    sigma = Gaussian(design, keep).at(gamma)
    variances = np.append(gamma, 1)
    slopes = np.eye(len(variances))
    slopes[:, -1] = variances
    covariance = parameter_covariance(sigma)
    to_residual = np.append(-sigma.beta_covariance @ sigma.gram[:-1, -1], 1)
    squares = np.append(sigma.gram_slopes @ to_residual @ to_residual, to_residual @ sigma.gram @ to_residual)
    scores = (squares - np.append(sigma.restricted_traces, keep.sum() - design.x.shape[1])) / 2
    is_moved = fit.method.is_classical or fit.record.held.any()
    return variances, slopes @ covariance @ slopes.T, variances + is_moved * slopes @ covariance @ scores


def _f_limits(fit: Fit, alpha: float) -> Floats:
    """With the variances ordered from the finest grouping to the coarsest, the root of their covariance parts them
    into independent mean squares. A share's own mean square is set against the others' sum, on Satterthwaite's degrees
    of freedom, as McGraw and Wong (1996) do."""
    variances, covariance, unbounded = _variances(fit)
    count = len(variances) - 1
    order = [count, *(index for grouping in groupings_of(fit.design)[::-1] for index in grouping.terms)]
    try:
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        return np.full((count, 2), np.nan)
    df = 2 * np.linalg.solve(root, variances[order]) ** 2
    squares = np.maximum(np.linalg.solve(root, unbounded[order]), 1e-12)
    if not fit.method.is_classical:
        # A robust estimate of a variance is less precise than REML's would be.
        modelled = np.diag(covariance) * fit.record.eta**2
        df *= np.fmin(modelled / np.diag(fit.record.errors.cov_variances), 1)[order]
    parts = root * squares
    whole = parts.sum(axis=0)
    limits = np.empty((count, 2))
    for place, index in enumerate(order[1:], 1):
        share = np.clip(parts[place].sum() / whole.sum(), 0, 1)
        others = np.delete(parts[place] - share * whole, place)
        other_df = others.sum() ** 2 / np.sum(others**2 / np.delete(df, place))
        for side, level in enumerate((1 - alpha / 2, alpha / 2)):
            factors = np.ones(len(order))
            factors[place] = 1 / fdtri(df[place], max(other_df, 1), level)
            limits[index, side] = parts[place] @ factors / (whole @ factors)
    return limits.clip(0, 1)
