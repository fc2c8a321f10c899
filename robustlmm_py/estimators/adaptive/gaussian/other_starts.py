"""The search for a second solution of the adaptive equations."""

from __future__ import annotations

import numpy as np

from ...._arrays import Bools, Floats
from ...._progress import silent
from ....design.core import Design
from ....solver.space import Space
from ...base import Options, Solution
from ...screening.cells import screen
from ...screening.leverage import far_rows
from ..loop import Pace, iterate
from .factorised import with_group_shifts
from .fitting import solution_of
from .passes import GaussianPasses
from .state import GaussianState
from .steps import FactorisedAlgebra

# The search for a second solution starts without the cells beyond so many standard deviations.
_DOUBTFUL = 2.0
# Solutions differ if a coefficient does by so many standard errors. Any move takes a borderline p-value across.
LEAST_MOVE = 0.5


def solutions_from_other_starts(design: Design, gamma: Floats, keep: Bools, options: Options) -> list[Solution]:
    """For a fit's standardised residuals: any other solutions reached by believing every cell, or by doubting many."""
    shifted = with_group_shifts(design)
    space = Space(design, options.min_ratio)
    usable = keep | ~far_rows(design)
    believing = GaussianState.of_rows(shifted, usable, gamma, 1.0)
    doubting = GaussianState.of_rows(shifted, screen(design, design.y, keep, gamma, _DOUBTFUL), gamma, 0.5)
    solutions = []
    for state in (believing, doubting):
        if (state.cells != keep).any():
            passes = _UntilBack(shifted, space, usable, options.tol, keep)
            convergence = iterate(passes, state, options.newton_steps)
            if not passes.is_back:
                solutions.append(solution_of(passes, convergence))
    return solutions


class _UntilBack(GaussianPasses):
    """They also end on coming back near the fit's own solution, which keeps these rows and has beta = 0, eta = 1."""

    def __init__(self, design: Design, space: Space, usable: Bools, tol: float, keep: Bools) -> None:
        super().__init__(FactorisedAlgebra(design, space, tol, silent), usable, tol)
        self._keep = keep
        self.is_back = False

    def is_settled(self, pace: Pace[GaussianState]) -> bool:
        update = self.equations.update
        beta = update.predictions.beta
        is_near = max(beta @ update.predictions.precision @ beta, np.log(self.moved.eta) ** 2) < LEAST_MOVE**2
        self.is_back = bool(is_near) and np.array_equal(update.cells.probabilities > 0.5, self._keep)
        return super().is_settled(pace) or self.is_back
