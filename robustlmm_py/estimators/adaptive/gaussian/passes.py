"""One pass for a Gaussian response: judge the weighted model's cells and levels, and step in the variances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._arrays import Bools, Floats
from ....design.core import Design
from ....solver.space import Space
from ...base import Tick
from ...screening.cells import worst_cells
from ..constants import TUNING
from ..loop import Pace, Pass
from .state import GaussianState, WeightedModel
from .steps import VarianceStep, VarianceStepper, gamma_importance
from .update import Update
from .variances import VarianceEquations

# Single weights may settle long after the parameters have. Their change counts by this share towards `tol`.
_WEIGHTS_SHARE = 0.02
# After so many passes a cell of a correlated series may return but not leave, which ends any cycle.
_PASSES_WITH_DROPS = 12


class GaussianPasses:
    """See `loop.Passes`. The last pass leaves its `equations`, and the step by which they `moved` the variances."""

    equations: VarianceEquations
    moved: VarianceStep
    distance: float

    def __init__(self, design: Design, space: Space, usable: Bools, tol: float, tick: Tick) -> None:
        self._design = design
        self._space = space
        self._stepper = VarianceStepper(space, tol, tick)
        self._usable = usable
        self._tol = tol
        self._last_beta: Floats | float = 0.0

    def make(self, state: GaussianState, pace: Pace[GaussianState]) -> Pass[GaussianState]:
        """a and b move only part of the way to their new values."""
        if pace.count:
            self._last_beta = self.equations.update.beta
            # On large data one pass holds most of the memory, so it must be gone before the next is made.
            del self.equations
        model = WeightedModel(self._design, state)
        update = Update(model, self._usable)
        self.equations = VarianceEquations(update)
        self.moved = self._stepper.step(self.equations, pace.is_near, is_stiff=pace.parameters_have_swung)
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
        change = (equations.update.beta - self._last_beta) * pace.rate
        of_beta = float(change @ equations.update.precision @ change) / (equations.eta * len(self._usable))
        of_eta = np.log(self.moved.eta / equations.eta) / 2
        of_parameters = float(np.sqrt(max(of_beta, 0) + self.moved.length**2 + of_eta**2))
        self.distance = max(of_parameters, _WEIGHTS_SHARE * pace.length)
        return self.distance < self._tol

    def admissible(self, state: GaussianState) -> GaussianState:
        return replace(state, gamma=self._space.project(state.gamma))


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
        keep &= ~worst_cells(model.design, excess, update.cell_predictions.noise, model.state.gamma, False)
    return keep.astype(float)
