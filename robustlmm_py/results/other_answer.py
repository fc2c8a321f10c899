"""The plain fit beside a robust one, and the note that gives its number wherever the two differ enough to matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._arrays import Floats, Ints
from .._threads import default_threads, threads
from ..display.labels import spelled
from ..display.numbers import shown_beside
from ..estimators import classical_estimator, guarded
from ..estimators.options import check_options
from ..exceptions import RobustLMMError, listing
from .fit import Fit, fit_problem

# A gap of fewer robust standard errors changes no reader's mind.
AGREEMENT = 1.0
# Nor does a smaller one in a share of the variance.
LEAST_SHARE = 0.075
# An estimator that is not efficient differs from REML by chance. So often may that alone raise the note.
_CHANCE = 0.01
# At least this share of such an estimator's variance is taken to be its own.
_LEAST_EXCESS = 0.3
_MOST_QUOTED = 3


class OtherAnswer:
    """Pickles of means and effects from release 0.4 hold one of these among their fit's `derived`. Nothing reads it."""


def fit_beside(fit: Fit, estimator: str) -> Fit:
    """The same model by another estimator, under the same power. Kenward and Roger's errors are kept."""
    problem = fit.problem
    if fit.record.power is not None:
        problem = problem.with_power(fit.record.power.value, False)
    cov_type = fit.record.errors.cov_type if fit.record.errors.cov_type in ("kenward-roger", "knapp-hartung") else None
    options = check_options(estimator, cov_type=cov_type, seed=fit.options.seed, points=fit.options.points)
    return fit_problem(problem, options)


def plain_fit(fit: Fit) -> Fit:
    """By REML, or under a family by ML. It is made once."""
    if "plain fit" not in fit.derived:
        with threads(default_threads(len(fit.problem.y))):
            fit.derived["plain fit"] = fit_beside(fit, classical_estimator(fit.design))
    found: Fit = fit.derived["plain fit"]
    return found


def second_fit(fit: Fit) -> Fit | None:
    """The plain fit, if this one is robust and both converged."""
    if fit.method.is_classical or not fit.record.convergence.converged or "no plain fit" in fit.derived:
        return None
    try:
        with guarded():
            found = plain_fit(fit)
    except RobustLMMError:
        fit.derived["no plain fit"] = True
        return None
    return found if found.record.convergence.converged else None


def coefficient_gaps(fit: Fit, beta: Floats) -> Floats:
    """(k,) from the fit's estimates, in its standard errors; zero where it has none."""
    return np.nan_to_num(np.abs(beta - fit.record.beta) / fit.errors[: len(beta)])


def _beyond_chance(fit: Fit, gaps: Floats, error_ratios: Floats | float = 1.0) -> Ints:
    """Where gaps in robust standard errors matter, the largest first. The ratios are the plain errors over those."""
    limits: Floats | float = AGREEMENT
    if not fit.method.reweights:
        excess = np.fmax(1 - error_ratios**2, _LEAST_EXCESS)
        limits = np.maximum(AGREEMENT, -ndtri(_CHANCE / 2 / max(len(gaps), 1)) * np.sqrt(excess))
    places = np.flatnonzero(gaps > limits)
    return places[np.argsort(-gaps[places], kind="stable")]


def differing_coefficients(fit: Fit) -> Ints:
    """Those on which the plain fit gives another answer: the largest gap first, and the intercept last."""
    plain = second_fit(fit)
    if plain is None:
        return np.zeros(0, dtype=int)
    k = len(fit.record.beta)
    places = _beyond_chance(fit, coefficient_gaps(fit, plain.record.beta), plain.errors[:k] / fit.errors[:k])
    return intercept_last(fit, places)


def intercept_last(fit: Fit, places: Ints) -> Ints:
    return places[np.argsort(np.array(fit.problem.names.fixed)[places] == "Intercept", kind="stable")]


def side_by_side(labels: Sequence[str], ours: Floats, theirs: Floats, errors: Floats, places: Ints) -> str:
    """Such as '1.9 for Days (here 1.2), 3.0 for age (here 2.1)'."""
    parts = []
    for place in places[:_MOST_QUOTED]:
        there, here = (shown_beside(values[place], errors[place]) for values in (theirs, ours))
        parts.append(f"{there} for {labels[place]} (here {here})")
    more = f", and differs on {len(places) - _MOST_QUOTED} more" if len(places) > _MOST_QUOTED else ""
    return ", ".join(parts) + more


def brief_notes(fit: Fit) -> list[str]:
    """For a table whose own numbers are not compared."""
    places = differing_coefficients(fit)
    if not places.size:
        return []
    names = listing(np.array(fit.problem.names.fixed)[places], _MOST_QUOTED)
    return [f"{plain_fit(fit).method.title} gives another answer for {names}. summary() says why."]


def opinion_on_table(fit: Fit, ours: pd.DataFrame, theirs: pd.DataFrame | None) -> list[str]:
    """For tables of `estimate` and `std_err` with the same rows."""
    if theirs is None or len(theirs) != len(ours):
        return brief_notes(fit)
    labels = [", ".join(map(spelled, label if isinstance(label, tuple) else [label])) for label in ours.index]
    columns = (ours["estimate"], theirs["estimate"], ours["std_err"])
    return with_reason(fit, second_opinion(fit, labels, *(column.to_numpy() for column in columns)))


def second_opinion(
    fit: Fit, labels: Sequence[str], ours: Floats, theirs: Floats, errors: Floats, least: float = 0.0
) -> list[str]:
    """A note with the plain fit's numbers that differ from ours by more than these errors allow, and than `least`."""
    differences = np.abs(theirs - ours)
    with np.errstate(all="ignore"):
        places = _beyond_chance(fit, np.where(differences > least, np.nan_to_num(differences / errors), 0))
    if not places.size:
        return []
    quoted = side_by_side(labels, ours, theirs, np.fmax(errors, least), places)
    return [f"{plain_fit(fit).method.title} gives another answer: {quoted}."]


def with_reason(fit: Fit, notes: list[str]) -> list[str]:
    """For notes that stand outside the summary."""
    return [f"{note} summary() says why." if differing_coefficients(fit).size else note for note in notes]
