"""One pass for a Gaussian response: judge the weighted model's cells and levels, and step in the variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...._arrays import Bools, Floats, as_column, dots
from ....design.structure import Structure
from ...screening.cells import worst_cells
from ..constants import TUNING
from ..loop import Pace, Pass
from .predictions import WeightedModel
from .state import GaussianState
from .update import Update
from .variances import VarianceEquations

# Single weights may settle long after the parameters have. Their change counts by this share towards `tol`.
_WEIGHTS_SHARE = 0.02
# After so many passes a cell of a correlated series may return but not leave, which ends any cycle.
_PASSES_WITH_DROPS = 12


@dataclass(frozen=True)
class VarianceStep:
    gamma: Floats
    eta: Floats | float
    length: Floats | float  # of Newton's step, in standard deviations of one row
    noiseless: bool = False


class Algebra(Protocol):
    """How the weighted models of one response, or of many, are solved."""

    def model(self, state: GaussianState) -> WeightedModel:
        """Under these weights and variances."""

    def step(self, equations: VarianceEquations, pace: Pace[GaussianState]) -> VarianceStep:
        """Towards the solution of these equations, within the variances' bounds."""

    def project(self, gamma: Floats) -> Floats:
        """A nearby point within those bounds."""


class GaussianPasses:
    """See `loop.Passes`. The last pass leaves its `equations`, the step that they `moved`, and a `distance` to go."""

    equations: VarianceEquations
    moved: VarianceStep
    distance: Floats | float

    def __init__(self, algebra: Algebra, usable: Bools, tol: float) -> None:
        self._algebra = algebra
        self._usable = usable
        self._tol = tol
        self._last_beta: Floats | float = 0.0

    def make(self, state: GaussianState, pace: Pace[GaussianState]) -> Pass[GaussianState]:
        """a and b move only part of the way to their new values."""
        if pace.count:
            self._last_beta = self.equations.update.predictions.beta
            # On large data one pass holds most of the memory, so it must be gone before the next is made.
            del self.equations
        model = self._algebra.model(state)
        update = Update(model, self._usable)
        self.equations = VarianceEquations(update)
        self.moved = self._algebra.step(self.equations, pace)
        if model.is_serial:
            cells = _rounded(update, may_drop=pace.count < _PASSES_WITH_DROPS)
        else:
            cells = _damped(state.cells, update.cells.probabilities)
        levels = list(state.levels)
        for number, verdict in update.levels.items():
            levels[number] = _damped(levels[number], verdict.probabilities)
        log_precisions = tuple(spreads.log_precisions for spreads in update.spreads)
        consistency = update.cells.trimming.consistency
        image = GaussianState(cells, tuple(levels), log_precisions, consistency, self.moved.gamma, self.moved.eta)
        importance = gamma_importance(model.design.structure, state.gamma)
        has_jumped = model.is_serial and bool((cells != state.cells).any())
        return Pass(image, self.moved.length, importance, not self.moved.noiseless, has_jumped)

    def is_settled(self, pace: Pace[GaussianState]) -> bool:
        """By the next step in all parameters. beta follows the weights, so its steps shrink at their rate."""
        equations = self.equations
        predictions = equations.update.predictions
        change = (predictions.beta - self._last_beta) * as_column(pace.rate)
        of_beta = dots(change, (predictions.precision @ change[..., None])[..., 0])
        of_beta = np.maximum(of_beta, 0) / (equations.eta * self._usable.shape[-1])
        of_parameters = np.sqrt(of_beta + self.moved.length**2 + np.log(self.moved.eta / equations.eta) ** 2 / 4)
        self.distance = np.maximum(of_parameters, _WEIGHTS_SHARE * pace.length)
        return bool((self.distance < self._tol).all())

    def admissible(self, state: GaussianState) -> GaussianState:
        return replace(state, gamma=self._algebra.project(state.gamma))


def gamma_importance(structure: Structure, gamma: Floats) -> Floats:
    """(J,) weights under which a change of gamma has about the size that it gives a row's standard deviation."""
    is_ratio = structure.is_over_eta
    return np.where(is_ratio, 0.5 / (1 + np.abs(gamma * is_ratio).max(axis=-1, keepdims=True)), 0.5)


def _damped(old: Floats, new: Floats) -> Floats:
    return old + TUNING.damping * (new - old)


def _rounded(update: Update, may_drop: bool) -> Floats:
    """The next a of a correlated series, 0 or 1. Of neighbours that disagree only the worst goes."""
    model = update.model
    wanted = update.cells.probabilities
    keep = model.keep | (wanted > 0.5)
    doubted = model.keep & (wanted < 0.5)
    if may_drop and doubted.any():
        excess = doubted * np.sqrt(update.cells.distance)
        keep &= ~worst_cells(model.design, excess, update.predictions.cells.noise, model.state.gamma, False)
    return keep.astype(float)
