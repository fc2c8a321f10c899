"""A fit as the modules of this package see it: problem, options and record, with no pandas wrapping."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats
from ..design.core import Design
from ..estimators import ESTIMATORS, Estimator
from ..estimators.base import Options
from ..estimators.options import number
from ..reading.problem import Problem
from .record import Record


@dataclass(frozen=True)
class Fit:
    problem: Problem
    options: Options
    record: Record

    @property
    def method(self) -> Estimator:
        return ESTIMATORS[self.options.estimator]

    @cached_property
    def design(self) -> Design:
        return self.problem.design.detached()

    @cached_property
    def working(self) -> tuple[Floats, Floats]:
        """beta and gamma for the design's columns."""
        return self.design.to_working(self.record.beta, self.record.gamma)

    @cached_property
    def standardised(self) -> Floats:
        """(N,) in the design's order: residuals from the fixed part, over the residual standard deviation."""
        return ((self.design.y - self.design.x @ self.working[0]) / np.sqrt(self.record.eta)).clip(-1e100, 1e100)

    @cached_property
    def group_codes(self) -> Floats:
        """(n,) the position in the problem's labels of each of the design's groups."""
        return self.problem.groups[self.design.order[self.design.offsets[:-1]]]

    @property
    def variances(self) -> Floats:
        """(J + 1,) in data units, the residual variance last."""
        return np.append(self.record.gamma, 1) * self.record.eta

    def quantile(self, alpha: float) -> float:
        """The t quantile of a two-sided interval."""
        return float(stdtrit(self.record.df, 1 - number("alpha", alpha, high=1) / 2))
