"""The deviances behind a likelihood-ratio test of fits of a family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Bools
from .._progress import silent
from ..design.core import Design
from ..estimators import guarded
from ..estimators.generalised.fitting import fit_family
from ..estimators.generalised.quadrature import count_effects
from ..estimators.options import check_options
from ..exceptions import ConvergenceWarning, OptionError, warn
from ..observation import ZeroInflated
from ..results.fit import Fit


def family_deviance(design: Design, keep: Bools, points: int | None, fixed: Bools | None = None) -> float:
    """The least -2 log L on the rows kept, which are in the design's order."""
    part = design if keep.all() else design.take_rows(np.flatnonzero(keep))
    with guarded():
        found = fit_family(part, replace(check_options("ml"), points=points), silent, fixed)
    if not found.solution.convergence.converged:
        warn("A fit in this test did not converge. Do not rely on it.", ConvergenceWarning)
    return found.solution.evidence.objective(found.unit)


def shared_points(*fits: Fit) -> int | None:
    """Laplace's approximation for all if any needs it. Its error must not pass for a difference between models."""
    if any(count_effects(fit.design) is None for fit in fits):
        return 1
    return fits[-1].options.points


def is_wider_family(smaller: Fit, larger: Fit) -> bool:
    """Whether the smaller holds a parameter of the larger on its boundary. Families that do not nest are refused."""
    one, other = (fit.problem.observation for fit in (smaller, larger))
    names = [model.counts.name if isinstance(model, ZeroInflated) else model.name for model in (one, other)]
    is_nested = names[1] in (names[0], getattr(one, "wider", "")) and getattr(one, "link", "") == getattr(
        other, "link", ""
    )
    is_nested &= isinstance(other, ZeroInflated) or not isinstance(one, ZeroInflated)
    for name in ("trials", "sides"):
        is_nested &= np.sum(getattr(one, name, 0)) == np.sum(getattr(other, name, 0))
    if not is_nested:
        raise OptionError(f"The models are not nested: one is {one.title}, and the other {other.title}.")
    return one.name != other.name
