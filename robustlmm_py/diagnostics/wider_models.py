"""What a family lacks: the wider ones, by ML on the rows that belong, and the tests between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from ..estimators.options import check_options
from ..hypotheses.likelihood_ratio import chi_square_tail
from ..observation import Family, ZeroInflated
from ..results.fit import Fit
from ..results.noise import rows_that_belong
from ..results.refits import Refit, refit
from ..results.response_notes import overdispersion
from .symptoms import excess_zeros

# The quick tests are conservative, since the fit has already bent to the fault. Above this p-value no refit is made.
_WORTH_A_REFIT = 0.25
# They look at no more rows.
_MOST_ROWS = 20_000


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
    wide = own.widened(fit.design.y)
    widest = _refitted(fit, ZeroInflated(link=own.link, counts=wide))
    of_dispersion = _pvalue(_refitted(fit, ZeroInflated(link=own.link, counts=own)), widest) if has_wider else 1.0
    return Lacks(of_dispersion, _pvalue(_refitted(fit, wide), widest), None if widest is None else widest.beta)


def _refitted(fit: Fit, family: Family) -> Refit | None:
    """By Laplace's approximation, whose error is much the same under each. Zeros count even if the fit dropped them."""
    design = replace(fit.design, observation=family, cache={})
    keep = rows_that_belong(fit)[design.order] | (design.y == 0)
    return refit(design, keep, check_options("ml", points=1, tol=1e-4), None)


def _pvalue(smaller: Refit | None, larger: Refit | None) -> float:
    if smaller is None or larger is None:
        return 1.0
    one, other = (part.found.solution.evidence.objective(1.0) for part in (smaller, larger))
    return chi_square_tail(one - other, 1, True)
