"""F tests of whole terms that do not depend on how the factors are coded."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats
from ..display.frames import ResultTable
from ..exceptions import OptionError, listing
from ..reading.encoder import Encoder
from ..reading.formulas import Factors
from ..reading.new_rows import require_fitted_columns
from .fit import Fit
from .hypotheses import joint_tests


def anova(fit: Fit, kind: object) -> ResultTable:
    """Type 3 tests each term given all others, with effects that sum to zero; type 2, given those not containing it."""
    if isinstance(kind, bool) or kind not in (2, 3, "II", "III", "2", "3"):
        raise OptionError(f"type must be 2 or 3, not {kind!r}.")
    third, problem, notes = kind in (3, "III", "3"), fit.problem, []
    if problem.recipe is None:
        identity = np.eye(len(problem.names.fixed))
        hypotheses = [(name, identity[[j]]) for j, name in enumerate(problem.names.fixed) if np.ptp(problem.exog[:, j])]
    else:
        require_fitted_columns(problem, ["fixed"])
        encoder = problem.recipe.encoder("fixed")
        rows = _term_hypotheses(fit, encoder, third)
        hypotheses = [(":".join(term), rows[term]) for term in encoder.terms if term]
        if third and (held := _covariates_held(encoder)):
            notes.append(
                f"A term within an interaction with {listing(held)} is tested where that is 0. "
                "Centre it to test elsewhere."
            )
    table, untested = joint_tests(fit, hypotheses)
    return ResultTable.of(table, f"Type {'III' if third else 'II'} tests of {problem.names.response}", notes + untested)


def _term_hypotheses(fit: Fit, encoder: Encoder, third: bool) -> dict[Factors, Floats]:
    """For each term, contrasts of the user's coefficients.

    The sum-coded columns are S = X A for the working X, so their coefficients are A^-1 beta. Type 2 asks instead that
    X beta have no part along the term's columns once those of the terms not containing it are projected out.
    """
    coded, design = encoder.sum_coded(), fit.design
    gram = design.x.T @ design.x
    root = np.linalg.cholesky(gram).T
    columns = np.linalg.solve(root.T, design.x.T @ coded.matrix()[design.order])
    columns /= np.linalg.norm(columns, axis=0)
    to_working, spans, out = root @ np.linalg.inv(design.beta_map), coded.spans, {}
    positions = {term: np.arange(span.start, span.stop) for term, span in spans.items()}
    inverse = np.linalg.inv(columns)
    for term, own in positions.items():
        if third:
            rows = inverse[own]
        else:
            given = [places for other, places in positions.items() if not set(term) <= set(other)]
            rows = np.linalg.qr(columns[:, np.concatenate([*given, own])])[0][:, -len(own) :].T
        rows = np.linalg.qr(rows.T)[0].T @ to_working
        # Rounding must not bring in a coefficient that has no standard error.
        out[term] = rows * (np.abs(rows) > 1e-11 * np.linalg.norm(to_working, axis=0))
    return out


def _covariates_held(encoder: Encoder) -> list[str]:
    pairs = ((set(term), other) for term in encoder.terms for other in encoder.terms if term and set(term) < set(other))
    return list(dict.fromkeys(code for own, other in pairs for code in other if code not in own | set(encoder.factors)))
