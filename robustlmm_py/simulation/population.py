"""A model with known parameters, from which data are drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from ..design.structure import Structure, all_pairs
from ..estimators.options import number
from ..exceptions import OptionError, listing, silenced
from ..gaussian import Gaussian
from ..model import RobustMixedLM
from ..observation import Family
from ..reading.containers import Table
from ..reading.labelled import in_order, labels_of
from ..reading.problem import Problem
from ..reading.response_arguments import ResponseArguments
from ..reading.values import combine
from ..solver.space import Space
from .contamination import Contamination
from .truth import Truth, drawable


@dataclass(frozen=True)
class Sample:
    """One data set. The column `planted` marks its outliers."""

    data: pd.DataFrame
    population: Population

    @cached_property
    def model(self) -> RobustMixedLM:
        """The population's model on these data."""
        return self.population.model_of(self.data)


@dataclass(frozen=True, eq=False)
class Population:
    """A model and its true parameters, from which data are drawn.

    Parameters
    ----------
    layout : DataFrame or callable
        All columns but the response, or a function that draws them from a NumPy generator.
    model : dict
        The arguments of `mixedlm`. The formula has a plain name on the left, and `groups` is a column.
    fe_params, variances : sequence of float, dict or Series
        In the order of `to_frame()`, or under its labels. The variances are in data units, with the residual variance
        last. Under a family, its dispersion, share of zeros or thresholds come last instead, and after them the
        variances of the zeros' random terms.
    predictors : sequence of str
        The columns that leverage moves.
    dropout : float
        After each row with a positive error, a group leaves with this probability.
    metric : array, optional
        Replaces X' Sigma^-1 X per group in `smd`.
    kappa : dict, optional
        By grouping factor, the degrees of freedom of its levels' residual precisions, as in an adaptive fit's
        `noise`. {"subject": 4} makes subjects differ strongly in how noisy they are.

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> import pandas as pd
    >>> layout = pd.DataFrame({"g": [0, 0, 1, 1, 2, 2]})
    >>> list(simulation.Population(layout, {"formula": "y ~ 1 + (1 | g)"}, [5], [2, 1]).draw().data)
    ['g', 'y', 'planted']
    """

    layout: pd.DataFrame | Callable[[np.random.Generator], pd.DataFrame]
    model: Mapping[str, Any]
    fe_params: Sequence[float]
    variances: Sequence[float]
    predictors: Sequence[str] = ()
    dropout: float = 0.0
    metric: Floats | None = None
    kappa: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if all(labels_of(given) is None for given in (self.fe_params, self.variances, self.metric)):
            return
        problem = self._stand_in(self._first_layout)
        fixed = problem.names.fixed
        object.__setattr__(self, "fe_params", in_order(self.fe_params, fixed, "fe_params"))
        object.__setattr__(self, "variances", in_order(self.variances, _variance_names(problem), "variances"))
        if labels_of(self.metric) is not None:
            object.__setattr__(self, "metric", in_order(self.metric.loc[list(fixed)], fixed, "metric"))  # type: ignore[union-attr]

    @property
    def response(self) -> str:
        """The name of the column that is drawn."""
        return str(self.model["formula"]).partition("~")[0].strip()

    def model_of(self, data: pd.DataFrame) -> RobustMixedLM:
        """Make the population's model on any data with its columns.

        Parameters
        ----------
        data : DataFrame
            Such as a draw that you have changed.

        Returns
        -------
        RobustMixedLM

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> population = simulation.growth(10)
        >>> population.model_of(population.draw().data).n_groups
        10
        """
        return RobustMixedLM.from_formula(data=data, **{"eval_env": -1, **self.model})

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return (self.layout(rng) if callable(self.layout) else self.layout).reset_index(drop=True)

    @property
    def _first_layout(self) -> pd.DataFrame:
        return self._frame(np.random.default_rng(0))

    @property
    def _kind(self) -> ResponseArguments:
        names = [entry.name for entry in fields(ResponseArguments)]
        return ResponseArguments(**{name: self.model[name] for name in names if name in self.model}).checked()

    def _read(self, frame: pd.DataFrame, y: Floats, without: Sequence[str]) -> Problem:
        model = {name: value for name, value in self.model.items() if name not in without}
        with silenced():
            problem = RobustMixedLM.from_formula(
                data=frame.assign(**{self.response: y}), **{"eval_env": -1, **model}
            )._problem
        if len(problem.y) < len(frame):
            raise OptionError("The layout has missing values. Drop those rows.")
        return problem

    def _stand_in(self, frame: pd.DataFrame) -> Problem:
        """The model on a made-up response. It is without `boxcox` and limits, which say how draws are analysed."""
        kind = self._kind
        places = np.arange(len(frame), dtype=float)
        if kind.censored is not None:
            raise OptionError("A population cannot say which draws a column would censor. Give limits in its place.")
        if kind.family == "gaussian":
            return drawable(self._read(frame, places, () if kind.hurdle else ("boxcox", "limits")))
        problem = drawable(self._read(frame, kind.family_model().stand_in(places), ()))
        if not problem.observation.categories:
            return problem
        return self._read(frame, 1 + places % max(len(self.variances) - problem.structure.n_params + 1, 2), ())

    def _problem_to_fit(self, layout: pd.DataFrame, truth: Truth) -> Problem:
        """The model that is fitted to draws of this layout, with any limits."""
        if self._kind.boxcox is not None:
            raise OptionError("Describe the population on the transformed scale, without boxcox.")
        if self._kind.limits is None:
            return truth.problem
        return self._read(layout, truth.responses(np.random.default_rng(0)), ())

    def _truth_on(self, frame: pd.DataFrame) -> Truth:
        problem = self._stand_in(frame)
        variances = np.asarray(self.variances, dtype=float)
        wanted = (
            ("fe_params", self.fe_params, problem.names.fixed),
            ("variances", variances, _variance_names(problem)),
        )
        for what, given, names in wanted:
            if len(given) != len(names):
                raise OptionError(f"{what} needs {len(names)} values: {listing(names, 20)}.")
        zero_gamma = None
        if problem.zeros is not None:
            variances, of_zeros = np.split(variances, [-problem.zeros.structure.n_params])
            zero_gamma = _scaled_variances(problem.zeros, of_zeros)[0]
        family = None
        if isinstance(problem.observation, Family):
            with np.errstate(all="ignore"):
                family = problem.observation.with_parameters(variances[problem.structure.n_params :])
            if not np.isfinite(family.shape).all():
                raise OptionError("A dispersion must be positive, a share between 0 and 1, and thresholds rising.")
        gamma, eta = _scaled_variances(problem, variances)
        return Truth(problem, np.asarray(self.fe_params, dtype=float), gamma, eta, family, self.kappa, zero_gamma)

    def draw(self, contamination: Contamination | None = None, seed: int | Sequence[int] = 0) -> Sample:
        """Draw one data set.

        Parameters
        ----------
        contamination : Contamination, optional
            By default the data are clean.
        seed : int or sequence of int
            With one seed, all contaminations share the same clean data.

        Returns
        -------
        Sample
            With `data` and `model`.

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> simulation.growth(10).draw(seed=1).model.nobs
        60
        """
        rng = np.random.default_rng(seed)
        frame = self._frame(rng)
        noise = rng.standard_normal((2, len(frame)))
        leaves = rng.random(len(frame)) < self.dropout
        truth = self._truth_on(frame) if callable(self.layout) else self._truth
        groups = truth.problem.groups
        units = groups
        if contamination is not None and contamination.factor is not None:
            units = combine(Table.of(frame).labels(contamination.factor, "factor"))[0]
        planted = np.zeros(len(frame), dtype=bool) if contamination is None else contamination.choose(units, rng)
        if contamination is not None and contamination.leverage is not None:
            if not self.predictors:
                raise OptionError("Leverage needs the population's continuous `predictors`.")
            for name in self.predictors:
                far = rng.normal(contamination.leverage, 0.005, len(frame))
                frame = frame.assign(**{name: np.where(planted, far, frame[name])})
            truth = self._truth_on(frame)
        # A stream of their own for the effects, which the contamination's draws do not shift.
        effects = np.random.default_rng(noise[0, :2].view(np.uint64))
        shift = contamination.shift if contamination else 0
        if truth.family is None:
            clean, fresh = truth.errors(noise, effects)
            y = truth.fixed_part + np.where(planted, fresh + shift, clean)
        else:
            clean, family = truth.random_part(effects)
            ordinary, shifted = (family.draw(truth.fixed_part + clean + move, effects) for move in (0, shift))
            y = np.where(planted, shifted, ordinary).astype(np.int64 if family.is_discrete else float) + bool(
                family.categories
            )
        for limit, pull_in in zip(self._kind.limits or (), (np.fmax, np.fmin), strict=False):
            y = y if limit is None else pull_in(y, frame[limit].to_numpy() if isinstance(limit, str) else limit)
        frame = frame.assign(**{self.response: y, "planted": planted})
        leaves &= clean > 0
        stays = pd.Series(leaves).groupby(groups).cumsum().to_numpy() == leaves
        return Sample(frame[stays].reset_index(drop=True), self)

    @cached_property
    def _truth(self) -> Truth:
        return self._truth_on(self._first_layout)

    @cached_property
    def _largest_group(self) -> Structure:
        """At most 200 rows of it."""
        problem = self._truth.problem
        return problem.structure.take(np.flatnonzero(problem.groups == np.bincount(problem.groups).argmax())[:200])

    @cached_property
    def yardsticks(self) -> tuple[Floats, Floats]:
        """The matrix of the SMD, and the V_j and I of the group that `covariance` describes."""
        problem = self._truth.problem
        gamma = self._truth.gamma
        eta = self._truth.eta
        structure = self._largest_group
        metric = self.metric
        if metric is None:
            to_scaled = problem.design.beta_inverse
            metric = (
                to_scaled.T
                @ Gaussian(problem.design).at(gamma).precision
                @ to_scaled
                / (len(problem.group_labels) * eta)
            )
        matrices = structure.matrices(np.arange(structure.n_rows), structure.with_ratios(0))[1]
        return metric, np.concatenate([matrices, np.eye(structure.n_rows)[None]])

    def covariance(self, variances: ArrayLike) -> Floats:
        """Compute the covariance matrix of one large group, for `kld`.

        Parameters
        ----------
        variances : array
            In the order of `variances`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> population = simulation.growth(10)
        >>> float(population.covariance(population.variances)[0, 0])
        2.0
        """
        problem = self._truth.problem
        structure = self._largest_group
        values = _with_residual(
            problem, np.asarray(in_order(variances, _variance_names(problem), "variances"), dtype=float)
        )
        a, b = all_pairs(structure.n_rows)
        return values[-1] * structure.covariances(a, b, _gamma(problem, values)).reshape(structure.n_rows, -1)


def _gamma(problem: Problem, variances: Floats) -> Floats:
    return problem.from_reported(variances[:-1] / np.where(problem.structure.is_over_eta, variances[-1], 1))


def _scaled_variances(problem: Problem, variances: Floats) -> tuple[Floats, float]:
    """Gamma for the scaled columns, and eta. Those from which nothing can be drawn are refused."""
    design = problem.design
    variances = _with_residual(problem, variances)
    number("The residual variance", variances[-1])
    gamma, eta = design.scaling.to_scaled(_gamma(problem, variances), variances[-1])
    space = Space(design)
    needs_effects = not design.has_independent_groups or isinstance(problem.observation, Family)
    space.semidefinite = needs_effects and np.allclose(space.project(gamma), gamma)
    if not space.contains(gamma) or (needs_effects and not space.semidefinite):
        raise OptionError("These variances do not give a positive definite covariance.")
    return gamma, eta


def _variance_names(problem: Problem) -> list[str]:
    """The rows of `to_frame` after the fixed effects."""
    if problem.observation.has_scale:
        return list(problem.names.variances)
    of_zeros = [f"zero: {name}" for name in problem.zeros.names.gamma] if problem.zeros else []
    return [*problem.names.gamma, *(parameter.name for parameter in problem.observation.parameters()), *of_zeros]


def _with_residual(problem: Problem, variances: Floats) -> Floats:
    """The residual variance 1 in place of a family's own parameters."""
    return variances if problem.observation.has_scale else np.append(variances[: problem.structure.n_params], 1)
