"""The adaptive equations may have two solutions: one takes some values for strays, and the other for the tail."""

from __future__ import annotations

import numpy as np

from .._threads import threads
from ..display.numbers import shown_beside
from ..estimators import guarded
from ..estimators.adaptive.gaussian.other_starts import LEAST_MOVE, solutions_from_other_starts
from ..estimators.base import Estimate
from ..exceptions import RobustLMMError
from ..solver.space import Space
from .fit import Fit, fit_of_estimate, t_quantile
from .noise import rows_set_aside

# Two solutions are a fault of small studies, and the search costs about as much as the fit.
_MOST_ROWS = 2_000
# A conclusion is that of a test at this level.
_ALPHA = 0.05


def second_solution(fit: Fit) -> str:
    """In words, if there is one that changes whether a coefficient is significant; else empty."""
    is_searched = fit.options.estimator == "adaptive" and fit.observation.is_linear and fit.record.convergence.converged
    if not is_searched or len(fit.problem.y) > _MOST_ROWS:
        return ""
    if "second solution" not in fit.derived:
        try:
            with threads(1), guarded():
                fit.derived["second solution"] = max((_contrast(fit, other) for other in _others(fit)), default="")
        except RobustLMMError:
            fit.derived["second solution"] = ""
    return str(fit.derived["second solution"])


def _others(fit: Fit) -> list[Fit]:
    """The solutions that differ materially from this one in some coefficient."""
    beta, gamma, eta = fit.scaled
    design = fit.design.detached().with_response(fit.standardised.clip(-1e50, 1e50))
    keep = fit.record.robustness.weights[design.order] > 0.5
    others = []
    for solution in solutions_from_other_starts(design, gamma, keep, fit.options):
        moves = np.abs(design.beta_map @ solution.beta) * np.sqrt(eta) / fit.errors[: len(fit.record.beta)]
        if solution.convergence.converged and (moves > LEAST_MOVE).any():
            found = Estimate(design, Space(design, fit.options.min_ratio), solution, beta, float(np.sqrt(eta)))
            others.append(fit_of_estimate(fit.problem, fit.options, found))
    return others


def _contrast(fit: Fit, other: Fit) -> str:
    k = len(fit.record.beta)
    moves = np.nan_to_num(np.abs(other.record.beta - fit.record.beta) / fit.errors[:k])
    ours, theirs = (np.abs(one.record.beta) > t_quantile(_ALPHA, one.df_fe) * one.errors[:k] for one in (fit, other))
    moves[(ours == theirs) | (np.array(fit.problem.names.fixed) == "Intercept")] = 0
    place = int(moves.argmax())
    if moves[place] <= LEAST_MOVE:
        return ""
    value = shown_beside(other.record.beta[place], fit.errors[place])
    counts = [int(rows_set_aside(one).sum()) for one in (other, fit)]
    return (
        f"The estimator has a second solution, which sets aside {counts[0]} values (here {counts[1]}). There "
        f"{fit.problem.names.fixed[place]} is {value}, and {'is' if theirs[place] else 'is not'} significant at "
        f"{_ALPHA:.0%}. The conclusion rests on whether those values belong; see outliers()."
    )
