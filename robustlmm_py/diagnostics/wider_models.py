"""What a family lacks: the wider ones, by ML on the rows that belong, and the tests between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from .._arrays import Floats
from ..estimators.options import check_options
from ..hypotheses.likelihood_ratio import chi_square_tail
from ..observation import Family, Hurdle, TwoParts, ZeroInflated
from ..observation.regressors import Regressors
from ..reading.response_arguments import ResponseArguments
from ..results.fit import Fit
from ..results.noise import rows_that_belong
from ..results.refits import Refit, refit
from ..results.response_notes import overdispersion
from .symptoms import ALPHA, excess_zeros

# The quick tests are conservative, since the fit has already bent to the fault. Above this p-value no refit is made.
_WORTH_A_REFIT = 0.25
# They look at no more rows.
_MOST_ROWS = 20_000
# No wider term is tried in a formula of the zeros.
_MOST_COLUMNS = 12


@dataclass(frozen=True)
class Lacks:
    """The p-value of each addition given the other, which is 1 where it does not apply."""

    dispersion: float = 1.0
    zeros: float = 1.0
    beta_without_zeros: Floats | None = None  # that of the counts alone, if there are extra zeros


def lacks_of(fit: Fit) -> Lacks:
    if "lacks" not in fit.derived:
        fit.derived["lacks"] = Lacks() if fit.record.family is None else _tested(fit)
    found: Lacks = fit.derived["lacks"]
    return found


def _tested(fit: Fit) -> Lacks:
    own = fit.design.observation
    assert isinstance(own, Family)
    zeros = excess_zeros(fit, fit.design.order[:_MOST_ROWS])
    has_wider = bool(own.wider) and bool(np.any(own.can_stray))
    if zeros is None or not zeros[0] or zeros[2] > _WORTH_A_REFIT:
        return Lacks(overdispersion(fit, _MOST_ROWS)[1] if has_wider else 1.0)
    wide = own.widened(fit.design.y) if has_wider else own
    widest = _refitted(fit, ZeroInflated(link=own.link, counts=wide))
    of_dispersion = _pvalue(_refitted(fit, ZeroInflated(link=own.link, counts=own)), widest) if has_wider else 1.0
    return Lacks(of_dispersion, _pvalue(_refitted(fit, wide), widest), None if widest is None else widest.beta)


def zeros_follow(fit: Fit) -> tuple[float, str]:
    """The fixed term that a formula of the zeros most clearly lacks, and its p-value after Bonferroni's adjustment.

    The candidate is the one whose column goes best with the zeros' residuals. It is tested by its likelihood ratio.
    """
    if "zeros follow" not in fit.derived:
        fit.derived["zeros follow"] = _term_of_the_zeros(fit)
    found: tuple[float, str] = fit.derived["zeros follow"]
    return found


def _term_of_the_zeros(fit: Fit) -> tuple[float, str]:
    problem = fit.problem
    design = fit.design
    own = design.observation
    assert isinstance(own, Family) and fit.record.family is not None
    counts = own.widened(design.y) if own.wider else own
    smaller = own if isinstance(own, TwoParts) else ZeroInflated(link=own.link, counts=counts)
    known = np.column_stack([np.ones(len(design.y)), *(() if smaller.zeros_by is None else smaller.zeros_by.columns.T)])
    linear = fit.record.family.cavity_mean
    chances = fit.family.share if isinstance(own, Hurdle) else fit.family.cdf(0 * linear, linear)  # type: ignore[attr-defined]
    residuals = ((fit.family.observed(problem.y) == 0) - chances)[design.order]
    candidates = {}
    for name, span in problem.names.terms.items():
        columns = problem.exog[design.order, slice(*span)]
        added = orth(columns - known @ np.linalg.lstsq(known, columns, rcond=None)[0])
        is_new = (
            np.linalg.matrix_rank(np.hstack([known, columns - columns.mean(axis=0)]))
            == known.shape[1] + columns.shape[1]
        )
        if (
            is_new
            and ":" not in name
            and columns.shape[1] <= _MOST_COLUMNS
            and all(one.term != name for one in problem.smooths)
        ):
            candidates[name] = added * len(added) ** 0.5
    if not candidates:
        return 1.0, ""
    name = max(candidates, key=lambda name: np.mean((residuals @ candidates[name]) ** 2))
    columns = np.hstack([known[:, 1:], candidates[name]])
    count = columns.shape[1] + 1
    larger = replace(smaller, zeros_by=Regressors(columns, np.eye(count), np.zeros(count), ("",) * count))
    pvalue = _pvalue(_refitted(fit, smaller), _refitted(fit, larger), candidates[name].shape[1], False)
    return min(pvalue * len(candidates), 1), name


def zero_advice(fit: Fit) -> str:
    """The arguments that would give the zeros a model of their own, or a better one."""
    recipe = fit.problem.recipe
    written = None if recipe is None else ResponseArguments(**recipe.arguments.get("response", {})).zero_formula
    pvalue, name = zeros_follow(fit)
    formula: object = True
    if pvalue < ALPHA:
        formula = f"~ {name}" if written in (None, "~1") else f"{written} + {name}"
    if fit.family.name == "tweedie":
        return f"family='gamma' with hurdle={formula!r}"
    return f"{'hurdle' if isinstance(fit.family, Hurdle) else 'zero_inflation'}={formula!r}"


def _refitted(fit: Fit, family: Family) -> Refit | None:
    """By Laplace's approximation, whose error is much the same under each. Zeros count even if the fit dropped them."""
    design = replace(fit.design, observation=family, cache={})
    keep = rows_that_belong(fit)[design.order] | (design.y == 0)
    return refit(design, keep, check_options("ml", points=1, tol=1e-4), None)


def _pvalue(smaller: Refit | None, larger: Refit | None, df: int = 1, boundary: bool = True) -> float:
    if smaller is None or larger is None:
        return 1.0
    one, other = (part.found.solution.evidence.objective(1.0) for part in (smaller, larger))
    return chi_square_tail(one - other, df, boundary)
