"""The adaptive estimator's one loop: judge, reweight and step, until the weights are those that their own fit gives.

The loop and its rules are written for one response. Many responses add a leading axis to every array and number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from ..._arrays import Bools, Floats, as_column, dots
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
    step: Floats | float = 0.0  # of the image's `parameters`, in standard deviations of one row
    importance: Floats | float = 0.0  # by which a change of each of those has about that size
    is_smooth: bool = True  # whether a slightly different state would have had a slightly different image
    has_jumped: bool = False  # whether weights that are 0 or 1 have changed


class Passes(Protocol[State]):
    """One kind of response's way to judge and to step. It keeps what the last pass found."""

    distance: Floats | float  # that the parameters have still to go, in standard deviations of one row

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
        is_settled = passes.is_settled(pace)
        if is_settled or pace.count == limit:
            message = "converged" if is_settled else f"the limit of {limit} iterations was reached"
            return Convergence(is_settled, pace.count, float(np.max(passes.distance)), message)
        state = pace.following(state, made)
        if state is not made.image:
            state = passes.admissible(state)
        # On large data one pass holds most of the memory, so it must be gone before the next is made.
        del made


class Pace(Generic[State]):
    """How the passes move, and so where the next one starts: at the last image, part of the way there, or beyond."""

    def __init__(self, first: State) -> None:
        self.count = 0
        self.length: Floats | float = np.inf  # of the last pass, in standard deviations of one row
        self.rate: Floats | float = 1.0  # by how much that was shorter than the one before, near the end
        self.is_near: Bools = np.array(False)  # whether the pass before was short and smooth
        self.parameters_have_swung: Bools = np.array(False)
        self._share: Floats = np.array(1.0)
        self._accelerator = Anderson()
        sizes = [part.shape[-1] for part in first.parts()]
        self._weights = (..., slice(sum(sizes[:-1])))
        self._parameters = (..., slice(sum(sizes[:-1]), None))
        # Each kind of weight counts by its root mean square. Single precision halves what is held from pass to pass.
        self._residual = np.zeros((*first.cells.shape[:-1], sum(sizes)), dtype=np.float32)
        self._importance = self._residual + np.repeat(np.maximum(sizes, 1) ** -0.5, sizes).astype(np.float32)

    def measure(self, state: State, made: Pass[State]) -> None:
        """Take note of the step from a state to its image."""
        self._importance[self._parameters] = made.importance
        residual = (made.image.as_vector() - state.as_vector()).astype(np.float32)
        residual *= self._importance
        length = np.sqrt(dots(residual[self._weights], residual[self._weights]).astype(float) + made.step**2)
        # Two cells that disagree would leave and return together for ever, if they moved all the way.
        swings = _undoes(residual, self._residual) & (not made.has_jumped)
        if swings.any():
            of_parameters = _undoes(residual[self._parameters], self._residual[self._parameters])
            self.parameters_have_swung = self.parameters_have_swung | swings & of_parameters & (length > _NEARLY_LINEAR)
        self._share = np.where(swings, self._share / 2, np.minimum(_RECOVERY * self._share, 1))
        self.rate = np.where(self.is_near, np.minimum(length / (self.length + 1e-300), 1), 1.0)
        self.length = length
        self._residual = residual
        self.count += 1

    def following(self, state: State, made: Pass[State]) -> State:
        """Anderson's leap needs a smooth and nearly linear pass, so it starts afresh after any other.

        A leap that did harm is not forgotten: it is what the next one learns from.
        """
        self.is_near = np.less_equal(self.length, _NEARLY_LINEAR) & (made.is_smooth and not made.has_jumped)
        is_held_back = self._share < 1
        self._accelerator.forget(~self.is_near | is_held_back)
        image = made.image.as_vector()
        vector = self._accelerator.next_point(image, self._residual, self._importance)
        if is_held_back.any() and not made.has_jumped:
            # In this form a weight of 0 or 1 that has not changed stays exact.
            vector = vector - as_column(1 - self._share) * (image - state.as_vector())
        return made.image if vector is image else state.from_vector(vector)


def _undoes(step: Floats, last: Floats) -> Bools:
    return np.less(dots(step, last), -TUNING.swing * dots(last, last))
