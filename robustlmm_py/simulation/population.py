"""A model with known parameters, from which data are drawn."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from ..design.core import Design
from ..design.groupings import groupings_of
from ..design.limits import MAX_EFFECTS_PER_GROUP, MAX_ENTRIES
from ..design.structure import Structure, all_pairs
from ..estimators.options import choice, number
from ..exceptions import OptionError, RobustLMMWarning, listing
from ..gaussian import Gaussian
from ..gaussian.layout import effects_per_group
from ..gaussian.sampling import correlate
from ..model import RobustMixedLM
from ..reading.containers import Table
from ..reading.problem import Problem
from ..reading.values import combine
from ..solver.space import Space
from .contamination import Contamination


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
    fe_params, variances : sequence of float
        In the order of `to_frame()`: the variances are in data units, with the residual variance last.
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

    def _blank(self, frame: pd.DataFrame) -> tuple[Problem, Floats, float]:
        """The model on a stand-in response, with the true gamma and eta for its scaled columns."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobustLMMWarning)
            model = self.model_of(frame.assign(**{self.response: np.arange(len(frame), dtype=float)}))
        names = model._problem.names
        design = model._problem.design
        variances = np.asarray(self.variances, dtype=float)
        if model.nobs < len(frame):
            raise OptionError("The layout has missing values. Drop those rows.")
        for what, given, wanted in (
            ("fe_params", self.fe_params, names.fixed),
            ("variances", variances, names.variances),
        ):
            if len(given) != len(wanted):
                raise OptionError(f"{what} needs {len(wanted)} values: {listing(wanted, 20)}.")
        number("The residual variance", variances[-1])
        gamma, eta = design.scaling.to_scaled(_gamma(model._problem, variances), variances[-1])
        space = Space(design)
        space.semidefinite = design.crossed and np.allclose(space.project(gamma), gamma)
        if not space.contains(gamma) or (design.crossed and not space.semidefinite):
            raise OptionError("These variances do not give a positive definite covariance.")
        return model._problem, gamma, eta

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
        blank = self._blank(frame) if callable(self.layout) else self._reference[:3]
        groups = blank[0].groups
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
            blank = self._blank(frame)
        problem, gamma, eta = blank
        # A stream of their own for the effects, which the contamination's draws do not shift.
        effects = np.random.default_rng(noise[0, :2].view(np.uint64))
        design = _for_drawing(self._with_spreads(problem, effects))
        clean, fresh = (
            eta**0.5 * design.to_user_order(correlate(design, gamma, white[design.order], effects)) for white in noise
        )
        errors = np.where(planted, fresh + (contamination.shift if contamination else 0), clean)
        frame = frame.assign(
            **{self.response: problem.mean(np.asarray(self.fe_params, dtype=float)) + errors, "planted": planted}
        )
        leaves &= clean > 0
        stays = pd.Series(leaves).groupby(groups).cumsum().to_numpy() == leaves
        return Sample(frame[stays].reset_index(drop=True), self)

    def _with_spreads(self, problem: Problem, rng: np.random.Generator) -> Design:
        """The design, with a residual precision for each level drawn from the gamma law of mean 1."""
        if not self.kappa:
            return problem.design
        precisions = np.ones(len(problem.y))
        for name, kappa in self.kappa.items():
            codes, labels = problem.all_groupings[choice("kappa's grouping", name, problem.all_groupings)]
            if kappa != np.inf:
                precisions *= (rng.chisquare(number("kappa", kappa), len(labels)) / kappa)[codes]
        return problem.design.with_precisions(precisions[problem.design.order])

    @cached_property
    def _reference(self) -> tuple[Problem, Floats, float, Structure]:
        """The model on one layout, and the structure of at most 200 rows of its largest group."""
        problem, gamma, eta = self._blank(self._frame(np.random.default_rng(0)))
        rows = np.flatnonzero(problem.groups == np.bincount(problem.groups).argmax())[:200]
        return problem, gamma, eta, problem.structure.take(rows)

    @cached_property
    def yardsticks(self) -> tuple[Floats, Floats]:
        """The matrix of the SMD, and the V_j and I of the group that `covariance` describes."""
        problem, gamma, eta, structure = self._reference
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
        problem, _, _, structure = self._reference
        values = np.asarray(variances, dtype=float)
        a, b = all_pairs(structure.n_rows)
        return values[-1] * structure.covariances(a, b, _gamma(problem, values)).reshape(structure.n_rows, -1)


def _gamma(problem: Problem, variances: Floats) -> Floats:
    return problem.from_reported(variances[:-1] / np.where(problem.structure.is_over_eta, variances[-1], 1))


def _for_drawing(design: Design) -> Design:
    """By whole groups where they are small enough. Study logs recognise their population by those draws."""
    if design.crossed or not design.structure.residual.is_plain:
        return design
    widths = effects_per_group(design, groupings_of(design))
    if widths.max() <= MAX_EFFECTS_PER_GROUP and widths @ design.sizes <= MAX_ENTRIES:
        return design.by_whole_groups()
    return design
