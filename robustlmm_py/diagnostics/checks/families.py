"""The checks of a family's fit. Each row is set against its law given all the others, as a simulation would."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from ..._arrays import Floats
from ...design.structure import Structure
from ...estimators.base import Start
from ...hypotheses.family_ratio import family_deviance
from ...observation import Ratings, TwoParts
from ...observation.links import LINKS
from ...results.fit import Fit
from ...results.noise import rows_that_belong
from ...results.quantile_residuals import normal_nodes
from ...results.response_notes import overdispersion
from ..symptoms import ALPHA, excess_zeros, missed_shape
from ..wider_models import lacks_of, zero_advice, zeros_follow
from .baseline import MOST_CANDIDATES, MOST_ROWS, Baseline, Finding, sampled


class FamilyBaseline(Baseline):
    """The user's own fit, with likelihoods by Laplace's approximation on the rows that belong."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.problem
        self.design = sampled(fit.design)
        self.keep = rows_that_belong(fit)[self.design.order]

    @cached_property
    def plain_fit(self) -> tuple[float, Start]:
        return family_deviance(self.design, self.keep, 1), self.fit.as_start

    def deviance(self, structure: Structure, gamma: Floats) -> float:
        return family_deviance(replace(self.design, structure=structure, cache={}), self.keep, 1)


def dispersion(baseline: FamilyBaseline) -> Finding | None:
    """Are the quantile residuals wider than Gaussian ones, gross outliers apart?"""
    family = baseline.fit.family
    if family.has_scale or family.categories or not np.any(family.can_stray):
        return None
    ratio, pvalue = overdispersion(baseline.fit, MOST_ROWS)
    if ratio < 1:
        text = f"The residuals' variance is only {ratio:.2f} times the model's (underdispersion)."
        return Finding(min(2 * (1 - pvalue), 1), f"{text} Use cov_type='rowwise' or 'adjusted', which allow for that.")
    text = f"The residuals' variance is {ratio:.2f} times the model's (overdispersion)."
    if family.wider:
        return Finding(lacks_of(baseline.fit).dispersion, f"{text} Use family={family.wider!r}.")
    return Finding(pvalue, f"{text} Look for a missing term, or a random slope.")


def zeros(baseline: FamilyBaseline) -> Finding | None:
    """Do extra zeros raise the likelihood, even of the widest family? Or does their formula lack a term?"""
    fit = baseline.fit
    if isinstance(fit.family, TwoParts):
        pvalue, name = zeros_follow(fit)
        return Finding(pvalue, f"The zeros change with {name}. Use {zero_advice(fit)}.") if name else None
    found = excess_zeros(baseline.fit, baseline.design.order)
    if found is None:
        return None
    count, expected, _ = found
    pvalue = lacks_of(fit).zeros
    if pvalue >= ALPHA:
        return Finding(pvalue, "")
    return Finding(
        pvalue,
        f"{count:,} values are zero, where the model expects {expected:,.0f}. Use {zero_advice(fit)}. "
        "The coefficients then describe the values without the extra zeros, and scale='mean' the whole.",
    )


def curves(baseline: FamilyBaseline) -> Finding | None:
    """Do the residuals of neighbours along a smooth agree?"""
    if not baseline.problem.smooths:
        return None
    pvalue, name = missed_shape(baseline.fit)
    return Finding(pvalue, f"Neighbouring values lie on one side of {name}. Give it a larger k=.")


def proportional_odds(baseline: FamilyBaseline) -> Finding | None:
    """The score test that a variable moves every threshold alike, given the thresholds and the common slopes."""
    family = baseline.fit.family
    if not isinstance(family, Ratings) or len(family.labels) < 3:
        return None
    scores, information = _threshold_scores(baseline, family)
    count = scores.shape[1]
    x = baseline.design.x[baseline.keep]
    trials = []
    for variable in baseline.variables[:MOST_CANDIDATES]:
        columns = np.hstack([x, np.ones((len(x), 1)), variable.columns[baseline.keep]])
        width = columns.shape[1]
        gradient = (columns.T @ scores).ravel()
        whole = np.einsum("na,nb,nkl->akbl", columns, columns, information, optimize=True).reshape(len(gradient), -1)
        common = np.kron(np.eye(width)[:, : x.shape[1]], np.ones((count, 1)))
        free = np.eye(len(gradient))[:, x.shape[1] * count :]
        smaller, smaller_rank = _score_statistic(gradient, whole, np.hstack([common, free[:, :count]]))
        larger, larger_rank = _score_statistic(gradient, whole, np.hstack([common, free]))
        if larger_rank > smaller_rank:
            trials.append((float(chdtrc(larger_rank - smaller_rank, max(larger - smaller, 0))), variable.code))
    if not trials:
        return None
    pvalue, code = min(trials)
    return Finding(
        min(pvalue * len(trials), 1),
        f"The effect of {code} differs between the thresholds, so its coefficient is an average. Fit the cut that "
        "matters as yes or no, with family='binomial', or try another link.",
    )


def _threshold_scores(baseline: FamilyBaseline, family: Ratings) -> tuple[Floats, Floats]:
    """(n, m) each row's scores for the thresholds, and their (n, m, m) covariance, with its cavity averaged out."""
    record = baseline.fit.record.family
    assert record is not None
    rows = baseline.design.order[baseline.keep]
    link = LINKS[family.link]
    chances = np.zeros((len(rows), len(family.labels)))
    densities = np.zeros((len(rows), len(family.shape)))
    for node, weight in zip(*normal_nodes(2.0), strict=True):
        linear = record.cavity_mean[rows] + node * np.sqrt(record.cavity_variance[rows])
        chances += weight * family.typical(linear)
        densities += weight * np.exp(link.density_terms(np.clip(family.thresholds - linear[:, None], *link.reach))[0])
    identity = np.eye(len(family.labels))
    steps = identity[:, :-1] - identity[:, 1:]
    by_category = steps * densities[:, None, :] / np.maximum(chances, 1e-12)[:, :, None]
    scores = by_category[np.arange(len(rows)), baseline.problem.y[rows].astype(int)]
    return scores, np.einsum("nck,nc,ncl->nkl", by_category, chances, by_category)


def _score_statistic(gradient: Floats, information: Floats, directions: Floats) -> tuple[float, int]:
    """U' I^- U within these directions, and the rank of I there."""
    sizes, axes = np.linalg.eigh(directions.T @ information @ directions)
    seen = sizes > 1e-9 * sizes[-1]
    return float((gradient @ directions @ axes[:, seen]) ** 2 @ (1 / sizes[seen])), int(seen.sum())
