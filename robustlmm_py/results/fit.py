"""A fit as the modules of this package see it: problem, options and record, with no pandas wrapping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._arrays import Bools, Floats, block_diagonal
from .._progress import Tick, silent
from ..design.columns import typical_size
from ..design.core import Design
from ..design.structure import Structure
from ..estimators import ESTIMATORS, MODEL_BASED, Estimator, estimate, guarded, require_applicable
from ..estimators.base import Estimate, FactorNoise, Options, Start
from ..estimators.options import number
from ..estimators.power import LARGEST_POWER, estimate_power
from ..exceptions import DataError
from ..inference.covariance import covariance_of
from ..inference.freedom import Constant
from ..observation import Censored, Family, Hurdle, Observation
from ..observation.family import shape_neighbours
from ..observation.transformations import BoxCox
from ..reading.problem import Problem
from ..reading.refusals import refuse_constant_levels
from .random_zeros import joined_record, with_chances, with_zero_effects, zero_effects, zero_options
from .record import Record, record_of
from .uncertainty import Uncertainty

# A contrast is estimable if its cosine with every alias is below this.
_ESTIMABLE = 1e-9
# Of the central differences in a family's shape.
_STEP = 1e-6
# Extra zeros and counts are fitted in turn, until no zero's logit moves by more than this.
_ZEROS_SETTLED = 0.01
_MOST_TURNS = 30


def t_quantile(alpha: float, df: Floats | float) -> Floats:
    """Of a two-sided interval."""
    return np.asarray(-stdtrit(df, number("alpha", alpha, high=1) / 2))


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
    zeros: Fit | None = None  # of whether each response is zero, if that has random terms

    @property
    def method(self) -> Estimator:
        return ESTIMATORS[self.options.estimator]

    @property
    def is_model_based(self) -> bool:
        """Whether the errors trust the random part of the model, and are no sandwich."""
        return self.record.errors.cov_type in MODEL_BASED

    @cached_property
    def design(self) -> Design:
        return self.problem.design.detached()

    @property
    def is_judged_widely(self) -> bool:
        """Whether its strays were judged under a wider model than the one that it estimates."""
        return self.record.family is not None and self.method.reweights and self.options.judge == "wide"

    @property
    def modelled_spreads(self) -> dict[str, FactorNoise]:
        """By grouping, the levels' spreads that are part of the fitted model. Those of a wider judge are not."""
        return {} if self.is_judged_widely else self.record.robustness.factor_noise

    @cached_property
    def precisions(self) -> Floats | None:
        """(N,) in the user's order: the product of the h of each row's levels. None if no spreads were estimated."""
        if not self.modelled_spreads:
            return None
        product = np.ones(len(self.problem.y))
        for name, noise in self.modelled_spreads.items():
            product *= noise.precisions[self.problem.all_groupings[name][0]]
        return product

    @cached_property
    def design_with_spreads(self) -> Design:
        """The design by which rows are judged and predicted: each level has its own residual variance, if estimated."""
        design = self.design
        if self.record.family is not None:
            offset = 0 if self.problem.offset is None else self.problem.offset
            design = design.with_response((self.record.family.working - offset)[design.order])
        if self._row_precisions is None:
            return design
        return design.with_precisions(self._row_precisions[design.order])

    @property
    def _row_precisions(self) -> Floats | None:
        """Under a family, those of the Gaussian model that stands in for it."""
        return self.precisions if self.record.family is None else self.record.family.precisions

    @cached_property
    def observation(self) -> Observation:
        """The observation model at the estimates, with each row's dispersion. It is in the user's order."""
        observation = self.problem.observation
        if not isinstance(observation, Family) or self.record.family is None:
            return observation
        shape = self.record.family.shape
        if observation.has_scale:
            structure = self.problem.structure
            observation = observation.with_noise(structure.residual.scale, structure.residual.weights)
            shape = np.concatenate(
                [np.log([self.record.eta]), self.record.gamma[structure.correlation_span.stop :], shape]
            )
        return observation.with_shape(shape).with_log_precisions(
            0.0 if self.precisions is None else np.log(self.precisions)
        )

    @property
    def family(self) -> Family:
        """The same, for code that only a family reaches."""
        assert isinstance(self.observation, Family)
        return self.observation

    @cached_property
    def structure_with_spreads(self) -> Structure:
        """Likewise, in the user's order and units."""
        if self._row_precisions is None:
            return self.problem.structure
        return self.problem.structure.with_precisions(self._row_precisions)

    @cached_property
    def scaled(self) -> ScaledParameters:
        beta = self.design.scaled_beta(self.record.beta)
        gamma, eta = self.design.scaling.to_scaled(self.record.gamma, self.record.eta)
        return ScaledParameters(beta, gamma if self.record.scaled_gamma is None else self.record.scaled_gamma, eta)

    @property
    def as_start(self) -> Start:
        """For a refit that begins here, and tries no other start."""
        return Start(self.scaled.beta, self.scaled.gamma, given=True)

    @cached_property
    def standardised(self) -> Floats:
        """(N,) in the design's order: residuals from the fixed part, over the scaled residual standard deviation."""
        beta, _, eta = self.scaled
        design = self.design if self.record.family is None else self.design_with_spreads
        return ((design.y - design.x @ beta) / np.sqrt(eta)).clip(-1e100, 1e100)

    @cached_property
    def params(self) -> Floats:
        """(k + J + c,) as reported, with a family's other `coefficients` last; NaN for one that is blank."""
        values = self.fitted_params
        return np.where(np.pad(self.is_blank, (0, len(values) - len(self.is_blank))), np.nan, values)

    @property
    def fitted_params(self) -> Floats:
        """The same with the values that give the fit, which are zero for a column that was dropped."""
        others = list(self.coefficients.values())
        return np.concatenate([self.record.beta, self.problem.reported(self.record.gamma)[0], others])

    @cached_property
    def coefficients(self) -> dict[str, float]:
        """Those of a family's formulas for its dispersion and its zeros."""
        return {entry.name: entry.value for entry in self.observation.parameters() if entry.kind == "coefficient"}

    @property
    def param_names(self) -> tuple[str, ...]:
        return (*self.problem.names.params, *self.coefficients)

    @cached_property
    def shape_slopes(self) -> Floats:
        """(m, P) the derivatives of the observation model's `parameters` in those of `uncertainty`."""
        slopes = np.zeros((len(self.observation.parameters()), self.n_joint))
        for place, models in shape_neighbours(self.observation, _STEP).items():
            above, below = ([entry.value for entry in model.parameters()] for model in models)
            slopes[:, self.n_joint_before_shape + place] = np.subtract(above, below) / (2 * _STEP)
        return slopes

    @cached_property
    def cov_params(self) -> Floats:
        """Of `params`; NaN where one has no standard error."""
        recorded = self.record.errors.cov_params
        if not self.coefficients:
            return recorded
        k = len(self.record.beta)
        count = len(recorded)
        slopes = np.eye(count, self.n_joint)
        of_gamma = self.design.scaling.jacobian(self.scaled.gamma)[:-1]
        slopes[k:, k : count + 1] = of_gamma * self.problem.reported(self.record.gamma)[1][:, None]
        is_coefficient = [entry.name in self.coefficients for entry in self.observation.parameters()]
        slopes = np.vstack([slopes, self.shape_slopes[is_coefficient]])
        out = self.uncertainty.between(slopes)
        out[:count, :count] = recorded
        unknown = ~(np.diag(out) > 0) | np.pad(self.uncertainty.is_unknown(slopes[count:]), (count, 0))
        out[unknown] = out[:, unknown] = np.nan
        return out

    @cached_property
    def is_blank(self) -> Bools:
        return self.problem.is_blank

    @property
    def errors(self) -> Floats:
        """The standard errors of `params`."""
        return np.sqrt(self.cov_params.diagonal()) + 0 * self.params

    @property
    def n_free_params(self) -> int:
        """The coefficients and variance parameters that were estimated, with the residual variance, shape and power."""
        observation = self.observation
        others = observation.has_free_scale + len(observation.parameters()) - observation.absorbs_intercept
        others += 0 if self.zeros is None else len(self.zeros.record.gamma)
        # A smooth's penalised part is a random term with one variance.
        others += sum(1 - len(smooth.root) for smooth in self.problem.smooths)
        return int(self.design.x.shape[1]) + len(self.record.gamma) + others + (self.record.power is not None)

    @property
    def variances(self) -> Floats:
        """(J + 1,) in data units, the residual variance last."""
        return self.problem.in_data_units(self.record.gamma, self.record.eta)

    @cached_property
    def df_fe(self) -> Floats:
        return np.where(self.is_blank, np.nan, self.record.errors.freedom.each(np.eye(len(self.record.beta))))

    def df_of(self, gradient: Floats) -> Floats:
        """(m,) of quantities with these gradients: that of their part in beta, or without one the groups less one."""
        of_beta = gradient[:, : len(self.record.beta)]
        return np.where(of_beta.any(axis=1), self.record.errors.freedom.each(of_beta), max(self.record.errors.df, 1))

    def variance_df(self, value: Floats, error: Floats) -> Floats:
        """For variance parameters: the groups less one, or under the model that of a chi-square as precise."""
        least = np.full(len(value), float(self.record.errors.df))
        if not self.is_model_based or isinstance(self.record.errors.freedom, Constant):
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
        return np.nan_to_num(self.record.errors.cov_params[:k, :k])

    @property
    def n_joint_before_shape(self) -> int:
        return len(self.record.beta) + len(self.record.gamma) + 1

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Of the user's beta, the scaled gamma and log eta, any shape, and last the power, which moves the others."""
        record = self.record
        found = record.errors.uncertainty or self._older_uncertainty()
        if record.power is None:
            return found.with_parameter(np.zeros(len(found.to_user)), 0.0)
        slopes = self._to_scaled(len(record.power.slopes)) @ record.power.slopes
        slopes = np.pad(slopes, (0, len(found.to_user) - len(slopes)))
        return found.with_parameter(slopes, min(record.power.error, LARGEST_POWER) ** 2)

    @property
    def n_joint(self) -> int:
        return len(self.uncertainty.to_user)

    def _older_uncertainty(self) -> Uncertainty:
        joint = self.record.errors.cov_joint
        if joint is None:
            joint = block_diagonal(self.fixed_covariance, self._covariance_of_variances())
        return Uncertainty(self._to_scaled(len(joint)), joint, np.zeros((len(joint), 0)))

    def _to_scaled(self, count: int) -> Floats:
        """The derivatives of so many of those parameters in the same with the user's gamma and log eta."""
        out = np.eye(count)
        span = slice(len(self.record.beta), self.n_joint_before_shape)
        out[span, span] = np.linalg.inv(self.design.scaling.jacobian(self.scaled.gamma))
        return out

    def _covariance_of_variances(self) -> Floats:
        """That of gamma and log eta, from the variances in data units, which is all that an older file has."""
        record = self.record
        over_eta = self.problem.structure.is_over_eta
        slopes = np.diag(np.append(np.where(over_eta, 1 / record.eta, 1.0), 1 / record.eta))
        slopes[:-1, -1] = -record.gamma * over_eta / record.eta
        return slopes @ np.nan_to_num(record.errors.cov_variances) @ slopes.T

    @cached_property
    def derived(self) -> dict[str, Any]:
        """For what later stages work out from this fit, and need more than once."""
        return {}

    @property
    def cautions(self) -> list[str]:
        """What every table of means or predictions must say."""
        found = []
        if isinstance(self.observation, Censored):
            found.append("These are of the true values, which may lie beyond the limits, and not of those observed.")
        if self.observation.reading:
            found.append(self.observation.reading)
        if not self.record.convergence.converged:
            found.append("The fit did not converge. Do not rely on these numbers.")
        return found

    def fixed_values(self, contrasts: Floats) -> Floats:
        """(m,) of these contrasts of beta; NaN for one that is not estimable."""
        return np.where(self.is_estimable(contrasts), contrasts @ self.record.beta, np.nan)

    def lacks_error(self, contrasts: Floats) -> Bools:
        """(m,) whether each contrast of beta moves with something that has no standard error."""
        if self.record.family is not None and self.record.errors.uncertainty is not None:
            return self.uncertainty.is_unknown(contrasts)
        k = len(self.record.beta)
        sizes = np.abs(contrasts)
        has_no_error = np.isnan(np.diag(self.record.errors.cov_params)[:k]) & ~self.design.is_dropped
        return (sizes[:, has_no_error] > 1e-10 * sizes.max(axis=1, keepdims=True, initial=0)).any(axis=1)

    def fixed_variances(self, contrasts: Floats) -> Floats:
        """(m,) with any power taken as known; NaN for a contrast that is not estimable, or has no error."""
        variances = (self.record.errors.uncertainty or self._older_uncertainty()).variances(contrasts)
        return np.where(self.lacks_error(contrasts) | ~self.is_estimable(contrasts), np.nan, variances)

    def between_fixed(self, contrasts: Floats) -> Floats:
        """(m, m) likewise, whether or not they have errors."""
        return (self.record.errors.uncertainty or self._older_uncertainty()).between(contrasts)


def fit_problem(problem: Problem, options: Options, start: Start | None = None, tick: Tick = silent) -> Fit:
    """The stages of every fit: any power, the estimate, its covariance, and both in the user's units."""
    if problem.zeros is not None:
        return _with_random_zeros(problem, problem.zeros, options, tick)
    refuse_constant_levels(problem)
    with guarded():
        power = None
        transformation = problem.observation.transformation
        if isinstance(transformation, BoxCox) and transformation.is_estimated:
            require_applicable(problem.design, options)
            measured = np.asarray(problem.measured)[problem.design.order]
            power = estimate_power(problem.design_at_power, measured, transformation.median, options, tick)
            problem = problem.with_power(power.value)
        found = estimate(problem.design.detached(), options, start, tick)
        fit = fit_of_estimate(problem, options, found, tick)
        return Fit(problem, options, replace(fit.record, power=power))


def _with_random_zeros(problem: Problem, of_zeros: Problem, options: Options, tick: Tick) -> Fit:
    """A hurdle's two parts have nothing in common. Extra zeros and the counts are each fitted given the other."""
    is_hurdle = isinstance(problem.observation, Hurdle)
    # Which zeros are extra is not seen, so there is too little to judge a level by.
    for_zeros = zero_options(of_zeros, options if is_hurdle else replace(options, estimator="ml"))
    try:
        refuse_constant_levels(of_zeros)
    except DataError as error:
        raise DataError(f"In the formula of the zeros, whose response is whether a value is zero: {error}") from None
    effects = np.zeros(len(problem.y))
    main = None if is_hurdle else fit_problem(with_zero_effects(problem, effects), options, None, tick)
    for _ in range(_MOST_TURNS):
        given = of_zeros if main is None else with_chances(of_zeros, main.observation, main.record)
        zeros = fit_problem(given, for_zeros, None, tick)
        last = effects
        effects = zero_effects(zeros.problem, zeros.record)
        main = fit_problem(with_zero_effects(problem, effects), options, None, tick)
        is_settled = is_hurdle or np.abs(effects - last).max() < _ZEROS_SETTLED
        if is_settled or not (main.record.convergence.converged and zeros.record.convergence.converged):
            break
    assert main is not None
    record = joined_record(main.record, main.observation, zeros.problem, zeros.record, bool(is_settled))
    return Fit(replace(main.problem, zeros=zeros.problem), options, record, zeros)


def fit_of_estimate(problem: Problem, options: Options, found: Estimate, tick: Tick = silent) -> Fit:
    covariance = covariance_of(found, options, problem.names.terms, bool(problem.rare_levels), tick)
    return Fit(problem, options, record_of(problem, found, covariance))
