"""The deviances behind a likelihood-ratio test of fits of a family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from .._arrays import Bools, Floats, Ints
from .._progress import silent
from ..design.core import Design
from ..estimators import guarded
from ..estimators.generalised.fitting import fit_family
from ..estimators.integration.quadrature import count_dimensions, count_effects
from ..estimators.options import check_options
from ..exceptions import ConvergenceWarning, DataError, OptionError, listing, warn
from ..observation import Hurdle, Observation, ZeroInflated
from ..observation.regressors import Regressors
from ..results.fit import Fit
from ..results.noise import rows_that_belong
from ..results.refits import refit

_MOST_NESTED_POINTS = 25


def family_deviance(design: Design, keep: Bools, points: int | None, fixed: Bools | None = None) -> float:
    """The least -2 log L on the rows kept, which are in the design's order."""
    part = design if keep.all() else design.take_rows(np.flatnonzero(keep))
    with guarded():
        found = fit_family(part, replace(check_options("ml"), points=points), silent, fixed)
    if not found.solution.convergence.converged:
        warn("A fit in this test did not converge. Do not rely on it.", ConvergenceWarning)
    return found.solution.evidence.objective(found.unit)


def separated_pvalue(fit: Fit, contrasts: Floats) -> float:
    """Of the likelihood ratio, that these contrasts of beta are zero. Under separation Wald's test does not exist."""
    design = fit.design
    basis = null_space(contrasts @ design.beta_map)
    intercept = None if design.intercept is None else design.intercept @ basis
    x = np.asfortranarray(design.x @ basis)
    without = replace(design, x=x, beta_map=design.beta_map @ basis, intercept=intercept, cache={})
    keep = rows_that_belong(fit)[design.order]
    smaller, larger = (family_deviance(model, keep, fit.options.points) for model in (without, design))
    return float(chdtrc(design.x.shape[1] - basis.shape[1], max(smaller - larger, 0)))


def shared_points(*fits: Fit) -> int | None:
    """Laplace's approximation for all if any needs it. Its error must not pass for a difference between models."""
    if any(count_effects(fit.design) is None for fit in fits):
        most = max(fit.record.family.points for fit in fits if fit.record.family)
        return min(most, _MOST_NESTED_POINTS) if all(count_dimensions(fit.design) for fit in fits) else 1
    return fits[-1].options.points


def is_wider_family(smaller: Fit, larger: Fit, positions: Ints) -> bool:
    """Whether the smaller holds a parameter of the larger on its boundary. Families that do not nest are refused."""
    one, other = (fit.problem.observation for fit in (smaller, larger))
    for name, what in (("trials", "trials"), ("sides", "censored values")):
        if one.has_scale == other.has_scale and np.sum(getattr(one, name, 0)) != np.sum(getattr(other, name, 0)):
            raise OptionError(f"The models have different {what}, and so are not of the same data. Give both the same.")
    if not (_is_within(one, other) or _is_within(other, one)):
        raise OptionError(
            f"The models are not nested: one is {one.title}, and the other {other.title}, and neither is a special "
            "case of the other. Compare ML fits of the same response by their aic."
        )
    if not _is_within(one, other):
        raise OptionError(f"{other.title} is a special case of {one.title}. Give the smaller model first.")
    for side, regressors in one.regressors.items():
        _require_within(regressors.columns, other.regressors.get(side), positions)
    return one.name != other.name


def _require_within(columns: Floats, larger: Regressors | None, positions: Ints) -> None:
    known = np.column_stack([np.ones(len(columns)), *(() if larger is None else larger.columns[positions].T)])
    if np.abs(columns - known @ np.linalg.lstsq(known, columns, rcond=None)[0]).max(initial=0) > 1e-6:
        raise OptionError("The models are not nested: the larger one lacks a term of the zeros or of the dispersion.")


def _is_within(one: Observation, other: Observation) -> bool:
    inner, outer = (getattr(model, "counts", model) for model in (one, other))
    has_zeros = isinstance(other, ZeroInflated) or not isinstance(one, ZeroInflated)
    has_zeros &= isinstance(one, Hurdle) == isinstance(other, Hurdle)
    has_link = getattr(one, "link", "") == getattr(other, "link", "")
    wider = (getattr(inner, "wider", ""), "negative-binomial-1" if inner.name == "poisson" else "")
    return outer.name in (inner.name, *wider) and has_zeros and has_link and one.has_free_scale == other.has_free_scale


def has_own_terms(fit: Fit) -> bool:
    """Whether only the names of its terms can show what is nested in it."""
    is_stand_in = fit.observation.is_gaussian and not fit.observation.is_linear
    return bool(is_stand_in or fit.problem.structure.has_links or fit.problem.smooths or fit.zeros)


def _variances_of(fit: Fit) -> set[tuple[str, bool]]:
    """The name of each, and whether it is of a linked term."""
    found = {(name, term.is_linked) for term, names in fit.problem.named_terms for name in names.params}
    found |= {(name, False) for name in (*fit.problem.names.scale, *(smooth.name for smooth in fit.problem.smooths))}
    return found | {(f"zero: {name}", False) for name, _ in (_variances_of(fit.zeros) if fit.zeros else ())}


def deviances_by_name(smaller: Fit, larger: Fit, positions: Ints, keep: Bools) -> tuple[list[float], bool]:
    """For models that have terms of their own. It also says whether the larger adds a variance."""
    inner, outer = map(_variances_of, (smaller, larger))
    if not inner <= outer:
        raise OptionError(
            f"The models are not nested: the larger one lacks {listing(name for name, _ in inner - outer)}."
        )
    boundary = bool({name for name, _ in outer - inner} - set(larger.problem.names.scale))
    if larger.options.estimator == "reml" and not np.array_equal(smaller.problem.exog, larger.problem.exog[positions]):
        raise OptionError("REML likelihoods compare only with the same fixed effects. Use 'ml', or a Wald test.")
    if smaller.zeros or larger.zeros:
        if not larger.method.is_classical:
            raise OptionError("With random terms for the zeros, lr_test needs fits by 'ml'. Or use a Wald test.")
        return [smaller.record.objective, larger.record.objective], boundary
    points = None if larger.observation.is_gaussian else shared_points(smaller, larger)
    options = check_options("reml" if larger.options.estimator == "reml" else "ml", points=points)
    deviances = []
    for fit, rows in ((smaller, keep[positions]), (larger, keep)):
        found = refit(fit.design, rows[fit.design.order], options, None)
        if found is None:
            raise DataError("A fit in this test did not converge. Simplify the models.")
        deviances.append(found.found.solution.evidence.objective(found.found.unit))
    return deviances, boundary
