"""A fit's model, estimated again on some of its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Bools, Floats, dots, eigen
from ..design.core import Design
from ..estimators import estimate, guarded
from ..estimators.base import Estimate, Options, Start
from ..exceptions import RobustLMMError


@dataclass(frozen=True)
class Refit:
    found: Estimate
    beta: Floats  # (K,) the user's coefficients; NaN for one that these rows cannot estimate

    @property
    def model_errors(self) -> Floats:
        """(K,) the standard errors of a likelihood fit."""
        model = self.found.solution.evidence.model()
        assert model is not None
        to_user = self.found.design.beta_map
        return self.found.unit * np.sqrt(dots(to_user @ model.beta_covariance, to_user))


def refit(design: Design, keep: Bools, options: Options, start: Start | None) -> Refit | None:
    """On the rows kept, which are in the design's order. None if they give no fit, or it does not converge."""
    part = design.take_rows(np.flatnonzero(keep))
    sizes, axes = eigen(part.x.T @ part.x)
    seen = sizes > 1e-12 * sizes[-1]
    unknown = design.is_dropped | moves_along(design.beta_map, axes[:, ~seen])
    if len(part.y) <= seen.sum() + 1 or not part.is_replicated:
        return None
    if not seen.all():
        basis = axes[:, seen]
        part = replace(part, x=np.asfortranarray(part.x @ basis), beta_map=design.beta_map @ basis)
        part = part if part.intercept is None else replace(part, intercept=part.intercept @ basis)
        start = start and replace(start, beta=start.beta @ basis)
    try:
        with guarded():
            found = estimate(part, options, start)
    except RobustLMMError:
        return None
    if not found.solution.convergence.converged:
        return None
    return Refit(found, np.where(unknown, np.nan, part.beta_map @ found.beta))


def moves_along(rows: Floats, directions: Floats) -> Bools:
    """Whether each row's contrast changes along any of these directions, which are the columns."""
    unit = directions / np.abs(directions).max(axis=0, initial=1e-300)
    return np.abs(rows @ unit).sum(axis=1) > 1e-6 * np.abs(rows).sum(axis=1)
