"""The diagnosis in words: the other answer, its cause, what to add, and which answer to report."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, Ints
from ..exceptions import listing
from ..observation.transformations import Transformation
from ..results.fit import Fit
from ..results.heterogeneity import study_names
from ..results.icc import icc_opinion
from ..results.noise import rows_set_aside
from ..results.other_answer import (
    AGREEMENT,
    coefficient_gaps,
    differing_coefficients,
    intercept_last,
    plain_fit,
    second_fit,
    side_by_side,
)
from ..results.second_solution import second_solution
from . import symptoms
from .diagnosis import diagnosis_of
from .symptoms import ALPHA
from .wider_models import lacks_of, zero_advice

# More rows set aside than this are more often the model's fault than the data's.
_MANY_ASIDE = 0.1
# The summary is read by those who asked for no check, so its advice needs more evidence than `check()` does.
_ADVICE_ALPHA = 0.001


def summary_notes(fit: Fit) -> list[str]:
    """The findings that end the summary of a robust fit."""
    notes = [second_solution(fit)]
    share = rows_set_aside(fit).mean()
    if share > _MANY_ASIDE:
        notes.append(
            f"{share:.0%} of the rows are flagged as outliers and set aside. So many suggest a fault of the model. "
            "See check()."
        )
    return [
        note
        for note in (
            *notes,
            _stray_studies(fit),
            stiff_curves(fit),
            what_to_add(fit),
            *icc_opinion(fit),
            other_answer(fit),
        )
        if note
    ]


def stiff_curves(fit: Fit) -> str:
    pvalue, name = symptoms.missed_shape(fit)
    if pvalue >= _ADVICE_ALPHA:
        return ""
    return (
        f"Neighbouring values lie on one side of {name}, so the curve misses some of their shape. Give it a larger k=."
    )


def _stray_studies(fit: Fit) -> str:
    """A stray study is a finding, so it is named, and both answers are given however close they are."""
    aside = rows_set_aside(fit)
    plain = second_fit(fit) if fit.observation.has_known_variances and aside.any() else None
    if plain is None:
        return ""
    text = f"Set aside: {listing(study_names(fit)[aside])}. Find out why they differ."
    is_given_below = differing_coefficients(fit).size
    return text if is_given_below else f"{text} With them, REML gives {_largest_gaps(fit, plain.record.beta)}."


def other_answer(fit: Fit) -> str:
    """With its cause, and which to report. Empty if there is none."""
    places = differing_coefficients(fit)
    if places.size:
        plain = plain_fit(fit)
        opening = f"{plain.method.title} gives {_quoted(fit, plain.record.beta, places)}."
        return f"{opening} {cause_in_words(fit)} See sensitivity(). {which_to_report(fit)}"
    if diagnosis_of(fit).beta is not None:
        return f"{cause_in_words(fit)} {which_to_report(fit)}"
    return ""


def _quoted(fit: Fit, beta: Floats, places: Ints) -> str:
    return side_by_side(fit.problem.names.fixed, fit.record.beta, beta, fit.errors, places)


def cause_in_words(fit: Fit, name: str = "this fit") -> str:
    """In a sentence or two, each of which holds the cause's own word."""
    diagnosis = diagnosis_of(fit)
    if diagnosis.cause is None:
        return ""
    if diagnosis.beta is not None:
        return _rests_on(fit, diagnosis.beta)
    title = plain_fit(fit).method.title
    aside = rows_set_aside(fit)
    counted = f"the {aside.sum():,} of {len(aside):,} rows that {name} sets aside"
    if diagnosis.cause == "dispersion" and not diagnosis.where and fit.observation.has_scale:
        return (
            f"The likely cause is dispersion. The effect goes with the spread: {name} gives the quiet groups more "
            f"weight than {title} does."
        )
    widest = f"the spread changes with {diagnosis.where}" if diagnosis.where else "the family is too narrow"
    texts = {
        "values": f"a few values: {counted}." if aside.sum() > 1 else f"the one value that {name} sets aside.",
        "levels": f"whole levels that are unlike the others, which hold most of {counted}.",
        "minority": f"a minority of one arm. The values set aside gather where {diagnosis.where}: if they are real, "
        "they may be the finding.",
        "skewness": f"skewness. With a skewed tail, {name} describes typical values and {title} their mean.",
        "zeros": f"zeros, which are most of {counted}.",
        "dispersion": f"dispersion: {widest}, so honest values pass for strays.",
        "covariance": "the model of the covariance. No values account for the gap, so the two weigh ordinary rows "
        "differently.",
    }
    return f"The likely cause is {texts[diagnosis.cause]}"


def _largest_gaps(fit: Fit, beta: Floats) -> str:
    """Those that matter, or else the largest."""
    gaps = coefficient_gaps(fit, beta)
    count = max(int((gaps > AGREEMENT).sum()), 1)
    return _quoted(fit, beta, intercept_last(fit, np.argsort(-gaps, kind="stable")[:count]))


def _rests_on(fit: Fit, beta: Floats) -> str:
    diagnosis = diagnosis_of(fit)
    quoted = _largest_gaps(fit, beta)
    if diagnosis.cause == "zeros":
        return f"The answer rests on zeros that the family does not expect. Without the extra ones, ML gives {quoted}."
    return f"The answer rests on a minority: {diagnosis.where} lie apart. Without them, ML gives {quoted}."


def which_to_report(fit: Fit) -> str:
    diagnosis = diagnosis_of(fit)
    title = plain_fit(fit).method.title
    if diagnosis.beta is not None:
        if diagnosis.cause == "zeros":
            return "If the zeros are real, report this fit. If they are lost counts, report fit(judge='model')."
        return "If those groups are real, report this fit, and say that the effect is not the same in all."
    if diagnosis.cause in ("zeros", "dispersion") and not fit.observation.has_scale:
        return "Unless you know those values to be false, report fit(judge='wide')."
    if diagnosis.cause == "skewness":
        remedy = ", or try boxcox='auto'" if takes_boxcox(fit) else ""
        return f"If the mean is your question, report {title}{remedy}; if the typical value, report this fit."
    if diagnosis.cause == "minority":
        return f"Unless you know those values to be false, report {title}, with this fit beside it."
    if diagnosis.cause in ("values", "levels"):
        return f"Report this fit, unless those values are real and the mean is your question: then report {title}."
    return f"Follow check() and fit again. Until the two agree, report both, {title} with cov_type='adjusted'."


def takes_boxcox(fit: Fit) -> bool:
    problem = fit.problem
    is_plain = problem.measured is None and type(problem.observation.transformation) is Transformation
    return bool(is_plain and problem.observation.has_free_scale and problem.y.min() > 0)


def what_to_add(fit: Fit) -> str:
    """Where the wide judge's model fits much better than the user's."""
    if not fit.is_judged_widely or not fit.record.convergence.converged:
        return ""
    changes = []
    other = ""
    if takes_boxcox(fit) and symptoms.own_skewness_pvalue(fit) < _ADVICE_ALPHA:
        changes.append("add boxcox='auto', since the residuals are skewed")
    elif fit.family.has_spreads and fit.problem.recipe is not None:
        pvalue, name, _ = symptoms.widening(fit)
        if pvalue < _ADVICE_ALPHA and name != symptoms.FITTED:
            changes.append(f"add scale_formula={scale_formula_with(fit, [name])!r}, since the spread changes")
    if not fit.observation.has_scale:
        lacks = lacks_of(fit)
        if lacks.dispersion < _ADVICE_ALPHA:
            changes.append(f"use family={fit.family.wider!r}")
        if lacks.zeros < (ALPHA if diagnosis_of(fit).cause == "zeros" else _ADVICE_ALPHA):
            changes.append(f"use {zero_advice(fit)}")
            if lacks.beta_without_zeros is not None and diagnosis_of(fit).cause != "zeros":
                other = f" With that, ML gives {_largest_gaps(fit, lacks.beta_without_zeros)}."
    return f"A wider model fits much better: {', and '.join(changes)}.{other}" if changes else ""


def scale_formula_with(fit: Fit, terms: list[str]) -> str:
    """The model's own, with these terms added."""
    recipe = fit.problem.recipe
    written = [] if recipe is None else [":".join(term) for term in recipe.sides["scale"] if term]
    return "~" + " + ".join(dict.fromkeys(written + terms))
