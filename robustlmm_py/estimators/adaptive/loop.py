"""The adaptive estimator's one loop: judge, reweight and step, until the weights are those that their own fit gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from ..._arrays import Floats
from ...solver.anderson import Anderson
from ...solver.newton import Convergence
from .constants import TUNING
from .weights import State

# Passes are combined once the last one was shorter than this, where the loop is nearly linear.
_NEARLY_LINEAR = 0.03
# After a swing the share of a pass that is taken is halved. It then grows again by this factor.
_RECOVERY = 1.25


@dataclass(frozen=True)
class Pass(Generic[State]):
    """What one fit under some weights makes of them."""

    image: State
    step: float = 0.0  # of the image's `parameters`, in standard deviations of one row
    importance: Floats | float = 0.0  # by which a change of each of those has about that size
    is_smooth: bool = True  # whether a slightly different state would have had a slightly different image
    has_jumped: bool = False  # whether weights that are 0 or 1 have changed


class Passes(Protocol[State]):
    """One kind of response's way to judge and to step. It keeps what the last pass found."""

    distance: float  # that the parameters have still to go, in standard deviations of one row

    def make(self, state: State, pace: Pace[State]) -> Pass[State]:
        """Fit under these weights, take one step in the parameters, and judge all cells and levels."""

    def is_settled(self, pace: Pace[State]) -> bool:
        """Whether the pass just made may be the last."""

    def admissible(self, state: State) -> State:
        """A mixture of states, with its parameters back within their bounds."""


def iterate(passes: Passes[State], state: State, limit: int) -> Convergence:
    """Make passes from this state until one has settled, and at most so many."""
    pace = Pace(state)
    while True:
        made = passes.make(state, pace)
        pace.measure(state, made)
        if passes.is_settled(pace):
            return Convergence(True, pace.count, passes.distance, "converged")
        if pace.count == limit:
            return Convergence(False, limit, passes.distance, f"the limit of {limit} iterations was reached")
        state = pace.following(state, made)
        if state is not made.image:
            state = passes.admissible(state)
        # On large data one pass holds most of the memory, so it must be gone before the next is made.
        del made


class Pace(Generic[State]):
    """How the passes move, and so where the next one starts: at the last image, part of the way there, or beyond."""

    def __init__(self, first: State) -> None:
        self.count = 0
        self.length = math.inf  # of the last pass, in standard deviations of one row
        self.rate = 1.0  # by how much that was shorter than the one before, near the end
        self.is_near = False  # whether the pass before was short and smooth
        self.parameters_have_swung = False
        self._share = 1.0
        self._accelerator = Anderson()
        sizes = [len(part) for part in first.parts()]
        self._n_weights = sum(sizes[:-1])
        # Each kind of weight counts by its root mean square. Single precision halves what is held from pass to pass.
        self._importance = np.repeat(np.maximum(sizes, 1) ** -0.5, sizes).astype(np.float32)
        self._residual = np.zeros(sum(sizes), dtype=np.float32)

    def measure(self, state: State, made: Pass[State]) -> None:
        """Take note of the step from a state to its image."""
        parameters = slice(self._n_weights, None)
        self._importance[parameters] = made.importance
        residual = (made.image.as_vector() - state.as_vector()).astype(np.float32)
        residual *= self._importance
        of_weights = residual[: self._n_weights]
        length = math.sqrt(float(of_weights @ of_weights) + made.step**2)
        # Two cells that disagree would leave and return together for ever, if they moved all the way.
        if _undoes(residual, self._residual) and not made.has_jumped:
            self._share /= 2
            if length > _NEARLY_LINEAR and _undoes(residual[parameters], self._residual[parameters]):
                self.parameters_have_swung = True
        else:
            self._share = min(_RECOVERY * self._share, 1.0)
        self.rate = min(length / max(self.length, 1e-300), 1.0) if self.is_near else 1.0
        self.length = length
        self._residual = residual
        self.count += 1

    def following(self, state: State, made: Pass[State]) -> State:
        """Anderson's leap needs a smooth and nearly linear pass, so it starts afresh after any other.

        A leap that did harm is not forgotten: it is what the next one learns from.
        """
        self.is_near = self.length <= _NEARLY_LINEAR and made.is_smooth and not made.has_jumped
        if not self.is_near or self._share < 1:
            self._accelerator.forget()
        image = made.image.as_vector()
        vector = self._accelerator.next_point(image, self._residual, self._importance)
        if self._share < 1 and not made.has_jumped:
            # In this form a weight of 0 or 1 that has not changed stays exact.
            vector = image - (1 - self._share) * (image - state.as_vector())
        return made.image if vector is image else state.from_vector(vector)


def _undoes(step: Floats, last: Floats) -> bool:
    return bool(step @ last < -TUNING.swing * (last @ last))
