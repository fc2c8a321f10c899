"""A fit as the modules of this package see it: problem, options and record, with no pandas wrapping."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats, dots
from ..design.core import Design
from ..design.structure import Structure
from ..estimators import ESTIMATORS, Estimator
from ..estimators.base import Options
from ..estimators.options import number
from ..inference.freedom import Constant
from ..reading.problem import Problem
from .record import Record


def t_quantile(alpha: float, df: Floats | float) -> Floats:
    """Of a two-sided interval."""
    return np.asarray(stdtrit(df, 1 - number("alpha", alpha, high=1) / 2))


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
    def precisions(self) -> Floats | None:
        """(N,) in the user's order: the product of the h of each row's levels. None if no spreads were estimated."""
        if not self.record.factor_noise:
            return None
        product = np.ones(len(self.problem.y))
        for name, noise in self.record.factor_noise.items():
            product *= noise.precisions[self.problem.all_groupings[name][0]]
        return product

    @cached_property
    def design_with_spreads(self) -> Design:
        """The design by which rows are judged and predicted: each level has its own residual variance, if estimated."""
        if self.precisions is None:
            return self.design
        return self.design.with_precisions(self.precisions[self.design.order])

    @cached_property
    def structure_with_spreads(self) -> Structure:
        """Likewise, in the user's order and units."""
        if self.precisions is None:
            return self.problem.structure
        return self.problem.structure.with_precisions(self.precisions)

    @cached_property
    def working(self) -> tuple[Floats, Floats, float]:
        """beta, gamma and eta for the design's columns."""
        beta = np.linalg.solve(self.design.beta_map, self.record.beta)
        return beta, *self.design.scaling.to_working(self.record.gamma, self.record.eta)

    @cached_property
    def standardised(self) -> Floats:
        """(N,) in the design's order: residuals from the fixed part, over the working residual standard deviation."""
        beta, _, eta = self.working
        return ((self.design.y - self.design.x @ beta) / np.sqrt(eta)).clip(-1e100, 1e100)

    @property
    def params(self) -> Floats:
        """(k + J,) as reported."""
        return np.concatenate([self.record.beta, self.problem.reported(self.record.gamma)[0]])

    @property
    def variances(self) -> Floats:
        """(J + 1,) in data units, the residual variance last."""
        return self.problem.in_data_units(self.record.gamma, self.record.eta)

    @cached_property
    def df_fe(self) -> Floats:
        return self.record.freedom.each(np.eye(len(self.record.beta)))

    def variance_df(self, estimate: Floats, error: Floats) -> Floats:
        """For variance parameters: the groups less one, or under the model that of a chi-square as precise."""
        least = np.full(len(estimate), float(self.record.df))
        if self.record.cov_type != "model" or isinstance(self.record.freedom, Constant):
            return least
        return np.fmax(least, 2 * (estimate / error) ** 2)

    def fixed_variances(self, contrasts: Floats) -> Floats:
        """(m,) of these contrasts of beta; NaN for one that needs a coefficient with no standard error."""
        k = len(self.record.beta)
        covariance = self.record.cov_params[:k, :k]
        sizes = np.abs(contrasts)
        unknown = (sizes[:, np.isnan(np.diag(covariance))] > 1e-10 * sizes.max(axis=1, keepdims=True)).any(axis=1)
        return np.where(unknown, np.nan, dots(contrasts @ np.nan_to_num(covariance), contrasts))
