"""A fit as the modules of this package see it: problem, options and record, with no pandas wrapping."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._arrays import Bools, Floats, dots
from .._progress import Tick, silent
from ..design.columns import typical_size
from ..design.core import Design
from ..design.structure import Structure
from ..estimators import ESTIMATORS, MODEL_BASED, Estimator, estimate, guarded
from ..estimators.base import Options, Start
from ..estimators.options import number
from ..inference.covariance import covariance_of
from ..inference.freedom import Constant
from ..reading.problem import Problem
from .record import Record, record_of

# A contrast is estimable if its cosine with every alias is below this.
_ESTIMABLE = 1e-9


def t_quantile(alpha: float, df: Floats | float) -> Floats:
    """Of a two-sided interval."""
    return np.asarray(stdtrit(df, 1 - number("alpha", alpha, high=1) / 2))


class ScaledParameters(NamedTuple):
    """The estimates for the design's scaled columns."""

    beta: Floats
    gamma: Floats
    eta: float


@dataclass(frozen=True)
class Fit:
    """What was asked, and what was found. It is all that a saved file holds, and all else is derived from it."""

    problem: Problem
    options: Options
    record: Record

    @property
    def method(self) -> Estimator:
        return ESTIMATORS[self.options.estimator]

    @property
    def is_model_based(self) -> bool:
        """Whether the errors trust the random part of the model, and are no sandwich."""
        return self.record.cov_type in MODEL_BASED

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
    def scaled(self) -> ScaledParameters:
        beta = self.design.scaled_beta(self.record.beta)
        return ScaledParameters(beta, *self.design.scaling.to_scaled(self.record.gamma, self.record.eta))

    @property
    def as_start(self) -> Start:
        """For a refit that begins here, and tries no other start."""
        return Start(self.scaled.beta, self.scaled.gamma, given=True)

    @cached_property
    def standardised(self) -> Floats:
        """(N,) in the design's order: residuals from the fixed part, over the scaled residual standard deviation."""
        beta, _, eta = self.scaled
        return ((self.design.y - self.design.x @ beta) / np.sqrt(eta)).clip(-1e100, 1e100)

    @cached_property
    def params(self) -> Floats:
        """(k + J,) as reported; NaN for a column that was dropped."""
        beta = np.where(self.design.is_dropped, np.nan, self.record.beta)
        return np.concatenate([beta, self.problem.reported(self.record.gamma)[0]])

    @property
    def errors(self) -> Floats:
        """(k + J,) the standard errors of those."""
        return np.sqrt(self.record.cov_params.diagonal())

    @property
    def n_free_params(self) -> int:
        """The coefficients and variance parameters that were estimated, the residual variance included."""
        return int(self.design.x.shape[1]) + len(self.record.gamma) + 1

    @property
    def variances(self) -> Floats:
        """(J + 1,) in data units, the residual variance last."""
        return self.problem.in_data_units(self.record.gamma, self.record.eta)

    @cached_property
    def df_fe(self) -> Floats:
        return np.where(self.design.is_dropped, np.nan, self.record.freedom.each(np.eye(len(self.record.beta))))

    def variance_df(self, value: Floats, error: Floats) -> Floats:
        """For variance parameters: the groups less one, or under the model that of a chi-square as precise."""
        least = np.full(len(value), float(self.record.df))
        if not self.is_model_based or isinstance(self.record.freedom, Constant):
            return least
        return np.fmax(least, 2 * (value / error) ** 2)

    def is_estimable(self, contrasts: Floats) -> Bools:
        """(m,) whether each contrast of beta is the same whichever of the dependent columns had been dropped."""
        aliases = self.design.aliases
        if not aliases.size:
            return np.ones(len(contrasts), dtype=bool)
        units = np.array([typical_size(column) for column in self.problem.exog.T])
        sizes = np.outer(np.linalg.norm(contrasts / units, axis=1), np.linalg.norm(aliases * units[:, None], axis=0))
        return (np.abs(contrasts @ aliases) <= _ESTIMABLE * sizes).all(axis=1)

    @property
    def fixed_covariance(self) -> Floats:
        """(k, k) of beta, with zeros for a coefficient that has no standard error."""
        k = len(self.record.beta)
        return np.nan_to_num(self.record.cov_params[:k, :k])

    def fixed_values(self, contrasts: Floats) -> Floats:
        """(m,) of these contrasts of beta; NaN for one that is not estimable."""
        return np.where(self.is_estimable(contrasts), contrasts @ self.record.beta, np.nan)

    def fixed_variances(self, contrasts: Floats) -> Floats:
        """(m,) likewise; NaN also for one that needs a coefficient with no standard error."""
        k = len(self.record.beta)
        covariance = self.record.cov_params[:k, :k]
        sizes = np.abs(contrasts)
        has_no_error = np.isnan(np.diag(covariance)) & ~self.design.is_dropped
        unknown = (sizes[:, has_no_error] > 1e-10 * sizes.max(axis=1, keepdims=True)).any(axis=1)
        unknown |= ~self.is_estimable(contrasts)
        return np.where(unknown, np.nan, dots(contrasts @ np.nan_to_num(covariance), contrasts))


def fit_problem(problem: Problem, options: Options, start: Start | None = None, tick: Tick = silent) -> Fit:
    """The stages of every fit: the estimate, its covariance, and both in the user's units."""
    with guarded():
        found = estimate(problem.design.detached(), options, start, tick)
        covariance = covariance_of(found, options, problem.names.terms, bool(problem.rare_levels), tick)
        return Fit(problem, options, record_of(problem, found, covariance))
