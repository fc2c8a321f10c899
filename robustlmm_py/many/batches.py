"""Which batch, if any, fits many responses of a model at once."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._arrays import Bools, Floats
from ..estimators.base import Options
from ..reading.problem import Problem
from .adaptive_batch import AdaptiveBatch
from .reml_batch import RemlBatch

# Of one task. Each lasts about a second.
_REML_RESPONSES = 500
_ADAPTIVE_RESPONSES = 250


class ManyFits(Protocol):
    """The fits of R responses. One that is not settled has no numbers to rely on, and needs a single fit."""

    is_settled: Bools
    on_boundary: Bools
    variances: Floats  # (R, J + 1) in data units
    stray_shares: Floats  # of the rows

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """(R, k) the user's estimates, their errors and their degrees of freedom."""

    def tests(self, contrasts: Floats) -> Floats:
        """(R, 4) F, its degrees of freedom and its p-value."""


def batch_of(problem: Problem, options: Options, responses: Floats) -> ManyFits | None:
    """Of (R, N) responses, NaN where missing. None if the model or the options need single fits."""
    try:
        if RemlBatch.applies(problem, options, len(responses), bool(np.isnan(responses).any())):
            return RemlBatch(problem, responses)
        if AdaptiveBatch.applies(problem, options):
            return AdaptiveBatch(problem, options, responses)
    except np.linalg.LinAlgError:
        pass
    return None


def batch_size(problem: Problem, options: Options) -> int | None:
    """The responses that one task should hold, if they are fitted as a batch."""
    if RemlBatch.applies(problem, options, _REML_RESPONSES):
        return _REML_RESPONSES
    return _ADAPTIVE_RESPONSES if AdaptiveBatch.applies(problem, options) else None
