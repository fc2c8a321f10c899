"""A model with known parameters, from which data are drawn."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.batches import is_positive_definite
from ..estimators.likelihood import Deviance, Likelihood
from ..estimators.options import number
from ..exceptions import OptionError, RobustLMMWarning, listing
from ..gaussian.sampling import correlate
from ..gaussian.woodbury import slabs_of
from ..model import RobustMixedLM
from ..reading.values import combine, labels_from
from .contamination import Contamination


@dataclass(frozen=True)
class Sample:
    """One data set. The column `planted` marks its outliers."""

    data: pd.DataFrame
    population: Population

    @cached_property
    def model(self) -> RobustMixedLM:
        return self.population.model_of(self.data)


@dataclass(frozen=True, eq=False)
class Population:
    """A model and its true parameters.

    `layout` is a frame of all columns but the response, or a function that draws one from a NumPy generator.
    `model` holds the arguments of `mixedlm`; its formula has a plain name on the left, and `groups` is a column.
    `variances` are in data units, in the order of `params`, with the residual variance last.
    `predictors` are the columns that leverage moves. With `dropout`, after each row with a positive error a group
    leaves with that probability. `metric` replaces X' Sigma^-1 X per group in the SMD.
    """

    layout: pd.DataFrame | Callable[[np.random.Generator], pd.DataFrame]
    model: Mapping[str, Any]
    fe_params: Sequence[float]
    variances: Sequence[float]
    predictors: Sequence[str] = ()
    dropout: float = 0.0
    metric: Floats | None = None

    @property
    def response(self) -> str:
        return str(self.model["formula"]).partition("~")[0].strip()

    def model_of(self, data: pd.DataFrame) -> RobustMixedLM:
        return RobustMixedLM.from_formula(data=data, **{"eval_env": -1, **self.model})

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return (self.layout(rng) if callable(self.layout) else self.layout).reset_index(drop=True)

    def _blank(self, frame: pd.DataFrame) -> tuple[RobustMixedLM, Floats, Floats]:
        """The model on a stand-in response, with the true parameters for its working columns."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobustLMMWarning)
            model = self.model_of(frame.assign(**{self.response: np.arange(len(frame), dtype=float)}))
        names, design, variances = (
            model._problem.names,
            model._problem.design,
            np.asarray(self.variances, dtype=float),
        )
        if model.nobs < len(frame):
            raise OptionError("The layout has missing values. Drop those rows.")
        for what, given, wanted in (
            ("fe_params", self.fe_params, names.fixed),
            ("variances", variances, names.variances),
        ):
            if len(given) != len(wanted):
                raise OptionError(f"{what} needs {len(wanted)} values: {listing(wanted, 20)}.")
        ratios = variances[:-1] / number("The residual variance", variances[-1])
        beta, gamma = design.to_working(np.asarray(self.fe_params, dtype=float), ratios)
        if not is_positive_definite(design, gamma):
            raise OptionError("These variances do not give a positive definite covariance.")
        return model, beta, gamma

    def draw(self, contamination: Contamination | None = None, seed: Any = 0) -> Sample:
        """With one seed, all contaminations share the same clean data."""
        rng = np.random.default_rng(seed)
        frame = self._frame(rng)
        noise, leaves = rng.standard_normal((2, len(frame))), rng.random(len(frame)) < self.dropout
        groups = combine(labels_from(frame, self.model["groups"], "groups"))[0]
        planted = np.zeros(len(frame), dtype=bool) if contamination is None else contamination.choose(groups, rng)
        if contamination is not None and contamination.leverage is not None:
            if not self.predictors:
                raise OptionError("Leverage needs the population's continuous `predictors`.")
            moved = {
                name: np.where(planted, rng.normal(contamination.leverage, 0.005, len(frame)), frame[name])
                for name in self.predictors
            }
            frame = frame.assign(**moved)
        model, _, gamma = self._blank(frame)
        design, deviation = model._problem.design, np.sqrt(np.asarray(self.variances)[-1])
        clean, fresh = (deviation * design.to_user_order(correlate(design, gamma, own[design.order])) for own in noise)
        errors = np.where(planted, fresh + (contamination.shift if contamination else 0), clean)
        frame = frame.assign(**{self.response: model.exog @ np.asarray(self.fe_params) + errors, "planted": planted})
        leaves &= clean > 0
        stays = pd.Series(leaves).groupby(groups).cumsum().to_numpy() == leaves
        return Sample(frame[stays].reset_index(drop=True), self)

    @cached_property
    def yardsticks(self) -> tuple[Floats, Floats]:
        """The matrix of the SMD, and the V_j and I of one large group (at most 200 rows of it) for the KLD."""
        model, beta, gamma = self._blank(self._frame(np.random.default_rng(0)))
        problem, metric = model._problem, self.metric
        if metric is None:
            to_working = np.linalg.inv(problem.design.beta_map)
            precision = Deviance(Likelihood(slabs_of(problem.design), False), beta, gamma).precision
            metric = to_working.T @ precision @ to_working / (model.n_groups * np.asarray(self.variances)[-1])
        rows = np.flatnonzero(problem.groups == np.bincount(problem.groups).argmax())[:200]
        matrices = problem.structure.matrices_of(rows)
        return metric, np.concatenate([matrices, np.eye(len(rows))[None]])
