"""Why a robust fit's answer is not the only one. It is worked out once, and every text reads it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Bools, Floats
from .._threads import default_threads, threads
from ..estimators import guarded
from ..exceptions import RobustLMMError
from ..prediction.effects import effects_of
from ..results.fit import Fit
from ..results.noise import rows_in_stray_levels, rows_set_aside
from ..results.other_answer import AGREEMENT, coefficient_gaps, differing_coefficients, second_fit
from ..results.refits import refit
from . import symptoms
from .culprits import LONGEST_LIST
from .symptoms import ALPHA
from .wider_models import lacks_of

# Values stand alone, as typing errors do, if they are so many times as far out as any other.
_DETACHED = 2.0
# So many levels on one side, all in one arm, are a minority of it. Three lie in one of two arms once in four times.
_FEWEST_OF_A_MINORITY = 3
# In standard deviations between a minority and the rest of its arm. The best split of a Gaussian arm gives up to 2.
_APART = 2.25
# Levels that differ by chance move a coefficient too, since they were picked for being far. So theirs must move more.
_MOVED_BY_A_MINORITY = 1.5


@dataclass(frozen=True)
class Diagnosis:
    """With a `beta`, the fits agree, and the other answer is the one without values that both keep."""

    cause: str | None = None
    where: str = ""  # the arm of a minority, or what the spread changes with
    beta: Floats | None = None


def diagnosis_of(fit: Fit) -> Diagnosis:
    if "diagnosis" not in fit.derived:
        try:
            with threads(default_threads(len(fit.problem.y))), guarded():
                fit.derived["diagnosis"] = _diagnosed(fit)
        except RobustLMMError:
            fit.derived["diagnosis"] = Diagnosis("covariance" if differing_coefficients(fit).size else None)
    found: Diagnosis = fit.derived["diagnosis"]
    return found


def _diagnosed(fit: Fit) -> Diagnosis:
    plain = second_fit(fit)
    if plain is None:
        return Diagnosis()
    gap = coefficient_gaps(fit, plain.record.beta).max()
    if gap <= AGREEMENT:
        return _kept_values(fit, plain) if fit.is_judged_widely else Diagnosis()
    aside = rows_set_aside(fit)
    fault = _fault_of_the_model(fit, aside)
    if fault and _gap_without(fit, plain, _detached(fit, aside)) > AGREEMENT:
        return fault
    if _gap_without(fit, plain, aside) < max(AGREEMENT, gap / 2):
        return _of_the_values(fit, aside)
    if fit.precisions is not None and np.ptp(fit.precisions) > 0:
        return Diagnosis("dispersion")
    return Diagnosis("covariance" if differing_coefficients(fit).size else None)


def _beta_without(plain: Fit, rows: Bools) -> Floats | None:
    options = replace(plain.options, tol=1e-4)
    found = refit(plain.design, ~rows[plain.design.order], options, None) if rows.any() else None
    return None if found is None else found.beta


def _gap_without(fit: Fit, plain: Fit, rows: Bools) -> float:
    beta = _beta_without(plain, rows)
    return np.inf if beta is None else float(coefficient_gaps(fit, beta).max())


def _fault_of_the_model(fit: Fit, aside: Bools) -> Diagnosis | None:
    """An honest account of the values set aside. A wide judge has allowed for these already."""
    if fit.is_judged_widely:
        return None
    if not fit.observation.has_scale:
        lacks = lacks_of(fit)
        if 2 * fit.family.in_honest_pile(fit.problem.y)[aside].sum() > aside.sum():
            return Diagnosis("zeros")
        return Diagnosis("dispersion") if lacks.dispersion < ALPHA else None
    if symptoms.own_skewness_pvalue(fit) < ALPHA:
        return Diagnosis("skewness")
    pvalue, name, ranks = symptoms.widening(fit)
    # A level that is set aside as a whole takes its ordinary rows with it.
    far = aside & symptoms.far_values(fit)
    return Diagnosis("dispersion", name) if pvalue < ALPHA and symptoms.lie_high(far, ranks) else None


def _detached(fit: Fit, aside: Bools) -> Bools:
    """The few values set aside that lie far beyond all others."""
    sizes = np.abs(symptoms.residuals_of(fit))
    largest = np.sort(sizes)[::-1][: LONGEST_LIST + 1]
    breaks = np.flatnonzero(largest[:-1] > _DETACHED * largest[1:])
    return aside & (sizes >= largest[breaks[-1]]) if breaks.size else np.zeros(len(aside), dtype=bool)


def _of_the_values(fit: Fit, aside: Bools) -> Diagnosis:
    """Whether they are single values or whole levels, and whether they gather in one arm."""
    errors = _errors(fit)
    for codes, _ in fit.problem.all_groupings.values():
        sizes = np.bincount(codes)
        is_whole = (2 * np.bincount(codes, aside) > sizes) & (sizes > 1)
        if 2 * (aside & is_whole[codes]).sum() > aside.sum():
            arm = _shared_arm(fit, codes, is_whole, np.bincount(codes, errors))
            return Diagnosis("minority", arm) if arm else Diagnosis("levels")
    where = symptoms.gathering(fit, aside & ~rows_in_stray_levels(fit))
    return Diagnosis("minority", where) if where else Diagnosis("values")


def _errors(fit: Fit) -> Floats:
    """(N,) whose signs say on which side of the fixed part each row lies."""
    return fit.design.to_user_order(np.sign(fit.standardised))


def _shared_arm(fit: Fit, codes: Floats, levels: Bools, sides: Floats) -> str:
    """The smallest arm that holds all these levels, if there are enough and they all lie on one side."""
    if levels.sum() < _FEWEST_OF_A_MINORITY or np.ptp(np.sign(sides[levels])):
        return ""
    sizes = {text: rows.sum() for text, rows in symptoms.arms_of(fit).items() if rows[levels[codes]].all()}
    return min(sizes, key=sizes.__getitem__, default="")


def _kept_values(fit: Fit, plain: Fit) -> Diagnosis:
    """Extra zeros, and a minority of an arm, may be true or false. They stay, but the answer may rest on them."""
    lacks = lacks_of(fit)
    beta = lacks.beta_without_zeros
    if lacks.zeros < ALPHA and beta is not None and coefficient_gaps(fit, beta).max() > AGREEMENT:
        return Diagnosis("zeros", "", beta)
    arm, rows = _minority(fit)
    beta = _beta_without(plain, rows | rows_set_aside(fit)) if arm else None
    if beta is not None and coefficient_gaps(fit, beta).max() > _MOVED_BY_A_MINORITY:
        return Diagnosis("minority", f"{len(np.unique(fit.problem.groups[rows]))} groups where {arm}", beta)
    return Diagnosis()


def _minority(fit: Fit) -> tuple[str, Bools]:
    """The groups of one arm whose effects lie most clearly apart from its others, on one side; and their rows."""
    codes = fit.problem.groups
    sizes = np.bincount(codes)
    effects = np.bincount(codes, effects_of(fit).fitted - fit.problem.mean(fit.record.beta)) / sizes
    # Predicted effects come in lumps where each rests on little, as on a few yeses and noes. The true ones do not.
    doubt = 0.0 if fit.record.family is None else float(fit.record.family.cavity_variance.mean())
    best = (_APART, "", np.zeros(len(sizes), dtype=bool))
    for text, rows in symptoms.arms_of(fit).items():
        inside = np.bincount(codes, rows) == sizes
        is_between_groups = np.array_equal(inside[codes], rows)
        if not is_between_groups or inside.sum() <= 2 * _FEWEST_OF_A_MINORITY or inside.all():
            continue
        for values in (effects, -effects):
            distance, cut = _best_split(values[inside], values[~inside], doubt)
            if distance > best[0]:
                best = (distance, text, inside & (values <= cut))
    return best[1], best[2][codes]


def _best_split(values: Floats, others: Floats, doubt: float) -> tuple[float, float]:
    """Part the lowest few values from the rest so that the least squares are left within the parts and the `others`.

    It gives the distance between the two means in the deviation that is left, less two of its standard errors; and the
    highest of the few. Each value is itself uncertain, with the variance `doubt`.
    """
    ordered = np.sort(values - values.mean())
    counts = np.arange(_FEWEST_OF_A_MINORITY, (len(values) + 1) // 2)
    gaps = -np.cumsum(ordered)[counts - 1] * len(values) / (counts * (len(values) - counts))
    explained = gaps**2 * counts * (len(values) - counts) / len(values)
    best = explained.argmax()
    left = ordered @ ordered - explained[best] + len(others) * others.var()
    deviation = np.sqrt(max(left, 1e-300) / (len(values) + len(others) - 3) + doubt)
    error = np.sqrt(1 / counts[best] + 1 / (len(values) - counts[best]))
    return float(gaps[best] / deviation - 2 * error), float(np.sort(values)[counts[best] - 1])
