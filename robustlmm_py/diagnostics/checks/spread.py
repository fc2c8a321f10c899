"""Whether the residual variance changes with time, a variable or the fitted value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...hypotheses.likelihood_ratio import chi_square_tail
from ..symptoms import ALPHA, FITTED, widening
from ..verdict import scale_formula_with
from .baseline import MOST_CANDIDATES, Baseline, Candidate, Finding, new_directions

# A number with so few values may also act as a factor.
_FEW_VALUES = 12
# Rows that a variance of their own needs.
_ROWS_PER_VARIANCE = 5


def spread(baseline: Baseline) -> Finding | None:
    """Does the residual variance change with time, a variable or the fitted value? Adds terms one by one."""
    structure = baseline.design.structure
    deviance, start = baseline.plain_fit
    candidates = _spread_candidates(baseline)
    chosen = []
    first = None
    while True:
        scale = structure.residual.scale
        trials = []
        for variable in candidates:
            if count := (added := new_directions(_with_constant(scale), variable.columns)).shape[1]:
                larger = replace(structure, residual=replace(structure.residual, scale=np.hstack([scale, added])))
                lowered = baseline.deviance(
                    larger, np.append(start.gamma, np.zeros(larger.n_params - len(start.gamma)))
                )
                trials.append((chi_square_tail(deviance - lowered, count, False), lowered, variable.code, larger))
        if not trials:
            break
        if first is None:
            first = min(min(trial[0] for trial in trials) * len(trials), 1)
        # A formula cannot name the fitted value, so any variable that explains the spread comes before it.
        named = [trial for trial in trials if trial[2] != FITTED and trial[0] * len(trials) < ALPHA]
        pvalue, deviance, code, structure = min(named or trials, key=lambda trial: trial[:2])
        # The advice goes a little further than the flag, so that following it leaves nothing to flag.
        if first >= ALPHA or pvalue * len(trials) >= 5 * ALPHA:
            break
        chosen.append(code)
    if first is None:
        return None
    terms = [code for code in chosen if code != FITTED]
    if not terms:
        terms = [name for name in baseline.problem.names.terms if name != "Intercept"]
    transform = " Or transform the response, by its logarithm say." if FITTED in chosen else ""
    return Finding(first, _advice(baseline, " and ".join(chosen), terms) + transform)


def spread_of_family(baseline: Baseline) -> Finding | None:
    """The same question of the quantile residuals."""
    if not baseline.fit.family.has_spreads:
        return None
    pvalue, name, _ = widening(baseline.fit)
    left_out = ("Intercept", *(smooth.term for smooth in baseline.problem.smooths))
    terms = [term for term in baseline.problem.names.terms if term not in left_out] if name == FITTED else [name]
    return Finding(pvalue, _advice(baseline, name, terms))


def _advice(baseline: Baseline, cause: str, terms: list[str]) -> str:
    return (
        f"The spread changes with {cause}. Add scale_formula={scale_formula_with(baseline.fit, terms)!r}. That gives "
        "the quiet rows more weight, so where effects vary, the coefficients lean towards theirs."
    )


def _with_constant(columns: Floats) -> Floats:
    return np.column_stack([np.ones(len(columns)), columns])


def _spread_candidates(baseline: Baseline) -> list[Candidate]:
    """Time, the variables (those of few values also as factors), and the fitted value."""
    design = baseline.design
    time = baseline.time
    correlation = baseline.design.structure.residual.correlation
    found = {variable.code: variable for variable in (*([time] if time else []), *baseline.variables)}
    for variable in list(found.values()):
        if not variable.is_factor and 2 < len(np.unique(variable.values)) <= _FEW_VALUES:
            found.setdefault(f"C({variable.code})", Candidate(f"C({variable.code})", variable.values, True))
    by_time = time is not None and correlation is not None and correlation.is_variance.any()

    def is_useful(variable: Candidate) -> bool:
        if (
            by_time
            and time is not None
            and len(np.unique(np.column_stack([time.values, variable.values]), axis=0)) == len(np.unique(time.values))
        ):
            return False
        counts = np.unique(variable.values[baseline.keep], return_counts=True)[1]
        return not variable.is_factor or (len(counts) <= _FEW_VALUES and counts.min() >= _ROWS_PER_VARIANCE)

    useful = [variable for variable in found.values() if is_useful(variable)][:MOST_CANDIDATES]
    fitted = baseline.problem.mean(design.beta_map @ baseline.reweighted.beta)[design.order]
    if design.x.shape[1] > 2:
        useful.append(Candidate(FITTED, fitted, False))
    return useful
