"""The findings that every summary of a robust fit carries."""

from __future__ import annotations

from ...results.fit import Fit
from ...results.other_answer import other_answer
from ...results.second_solution import second_solution
from ..outliers import Outliers

# More flagged rows than this are more often the model's fault than the data's.
_MANY_FLAGGED = 0.1


def summary_notes(fit: Fit, outliers: Outliers) -> list[str]:
    """The usual answer where it differs, a second solution, and whether very many rows are flagged."""
    other = other_answer(fit)
    notes = [] if other is None else [other.full]
    if second := second_solution(fit):
        notes.append(second)
    share = len(outliers.cells) / len(fit.problem.y)
    if fit.method.reweights:
        share = max(share, (fit.record.weights < 0.5).mean())
    if share > _MANY_FLAGGED:
        notes.append(
            f"{share:.0%} of the rows are flagged as outliers. So many suggest a fault of the model. See check()."
        )
    return notes
