"""The two findings that every summary of a robust fit carries."""

from __future__ import annotations

from ..._threads import threads
from ...estimators import guarded
from ...exceptions import RobustLMMError
from ...results.fit import Fit
from ..outliers import Outliers
from .agreement import agreement
from .baseline import ALPHA, Baseline

# More flagged rows than this are more often the model's fault than the data's.
_MANY_FLAGGED = 0.1


def summary_notes(fit: Fit, outliers: Outliers) -> list[str]:
    """For a robust fit: whether the composite and reweighted fits disagree, and whether very many rows are flagged."""
    notes = []
    try:
        with threads(None), guarded():
            found = agreement(Baseline(fit)) if fit.method.n_rhos and fit.record.convergence.converged else None
    except RobustLMMError:
        found = None
    if found is not None and found.pvalue < ALPHA:
        notes.append(f"{found.advice.partition(', so the model')[0]}, so the model misses something. See check().")
    share = len(outliers.cells) / len(fit.problem.y)
    if fit.method.reweights:
        share = max(share, (fit.record.weights < 0.5).mean())
    if share > _MANY_FLAGGED:
        notes.append(
            f"{share:.0%} of the rows are flagged as outliers. So many suggest a fault of the model. See check()."
        )
    return notes
