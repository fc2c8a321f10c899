"""The deviances behind a likelihood-ratio test of fits of a family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from .._arrays import Bools, Floats
from .._progress import silent
from ..design.core import Design
from ..estimators import guarded
from ..estimators.generalised.fitting import fit_family
from ..estimators.generalised.quadrature import count_effects
from ..estimators.options import check_options
from ..exceptions import ConvergenceWarning, OptionError, warn
from ..observation import Observation, ZeroInflated
from ..results.fit import Fit
from ..results.noise import rows_that_belong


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
        return 1
    return fits[-1].options.points


def is_wider_family(smaller: Fit, larger: Fit) -> bool:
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
    return one.name != other.name


def _is_within(one: Observation, other: Observation) -> bool:
    names = [model.counts.name if isinstance(model, ZeroInflated) else model.name for model in (one, other)]
    has_zeros = isinstance(other, ZeroInflated) or not isinstance(one, ZeroInflated)
    has_link = getattr(one, "link", "") == getattr(other, "link", "")
    return names[1] in (names[0], getattr(one, "wider", "")) and has_zeros and has_link
