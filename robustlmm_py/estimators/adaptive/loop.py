"""The adaptive estimator's one loop: judge, reweight and step, until the weights are those that their own fit gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from ..._arrays import Bools, Floats, column, dots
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
    step: Floats | float  # of the parameters, in standard deviations of one row
    importance: Floats | float  # of each of the image's `parameters`
    is_smooth: bool = True  # whether a slightly different state would have had a slightly different image
    has_jumped: bool = False  # whether weights that are 0 or 1 have changed


class Passes(Protocol[State]):
    """One kind of response's way to judge and to step. It keeps what the last pass found."""

    def make(self, state: State, pace: Pace) -> Pass[State]:
        """Fit under these weights, judge all cells and levels, and take one step in the parameters."""

    def is_settled(self, pace: Pace) -> Bools | bool:
        """Whether the pass just made may be the last."""

    def admissible(self, state: State) -> State:
        """A mixture of states, with its parameters back within their bounds."""


def iterate(passes: Passes[State], state: State, limit: int) -> tuple[State, Bools, int]:
    """The last state that a pass was made from, whether it had settled, and the number of passes.

    Of many responses, one that has settled stays where it is until all have.
    """
    pace = Pace()
    is_settled = np.zeros(state.cells.shape[:-1], dtype=bool)
    while True:
        made = passes.make(state, pace)
        pace.measure(state, made)
        is_settled = is_settled | passes.is_settled(pace)
        if is_settled.all() or pace.count == limit:
            return state, is_settled, pace.count
        state = pace.following(state, made, passes, is_settled)
        # On large data one pass holds most of the memory, so it must be gone before the next is made.
        del made


def convergence_of(is_settled: Bools, count: int, step: Floats | float) -> Convergence:
    message = "converged" if is_settled else f"the limit of {count} iterations was reached"
    return Convergence(bool(is_settled), count, float(step), message)


class Pace:
    """How the passes move, and so where the next one starts: at the last image, part of the way there, or beyond."""

    def __init__(self) -> None:
        self.count = 0
        self.length: Floats | float = np.inf  # of the last pass, in standard deviations of one row
        self.rate: Floats | float = 1.0  # by how much it was shorter than the one before, near the end
        self.is_near: Bools = np.False_  # whether the pass before was short and smooth
        self.parameters_have_swung: Bools = np.False_
        self._share: Floats | float = 1.0
        self._accelerator = Anderson()
        self._importance = np.zeros(0)
        self._residual = np.zeros(0)

    def measure(self, state: State, made: Pass[State]) -> None:
        """Take note of the step from a state to its image."""
        *weights, parameters = state.parts()
        if not self.count:
            # Each kind of weight counts by its root mean square.
            by_length = [np.full(part.shape, max(part.shape[-1], 1) ** -0.5, dtype=np.float32) for part in weights]
            self._importance = np.concatenate([*by_length, parameters], axis=-1, dtype=np.float32)
        n_weights = self._importance.shape[-1] - parameters.shape[-1]
        self._importance[..., n_weights:] = made.importance
        # Single precision is enough for a difference, and halves what is held from pass to pass.
        residual = (made.image.as_vector() - state.as_vector()).astype(np.float32)
        residual *= self._importance
        of_weights = dots(residual[..., :n_weights], residual[..., :n_weights]).astype(float)
        length = np.sqrt(of_weights + made.step**2)
        # Two cells that disagree would leave and return together for ever, if they moved all the way.
        swings = _undoes(residual, self._residual) if self.count and not made.has_jumped else np.False_
        if swings.any():
            of_parameters = _undoes(residual[..., n_weights:], self._residual[..., n_weights:])
            self.parameters_have_swung |= swings & of_parameters & (length > _NEARLY_LINEAR)
        self._share = np.where(swings, self._share / 2, np.minimum(_RECOVERY * self._share, 1))
        self.rate = np.where(self.is_near, np.minimum(length / np.maximum(self.length, 1e-300), 1), 1.0)
        self.length = length
        self._residual = residual
        self.count += 1

    def following(self, state: State, made: Pass[State], passes: Passes[State], stays: Bools) -> State:
        """Anderson's leap needs a smooth and nearly linear pass, so it starts afresh after any other.

        A leap that did harm is not forgotten: it is what the next one learns from.
        """
        self.is_near = np.less_equal(self.length, _NEARLY_LINEAR) & (made.is_smooth and not made.has_jumped)
        share = np.where(stays, 0.0, self._share)
        image = made.image.as_vector()
        self._accelerator.forget(~self.is_near | (share < 1))
        vector = self._accelerator.next_point(image, self._residual, self._importance)
        if (share < 1).any():
            old = state.as_vector()
            vector = np.where(column(share) < 1, old + column(share) * (image - old), vector)
        return made.image if vector is image else passes.admissible(state.from_vector(vector))


def _undoes(step: Floats, last: Floats) -> Bools:
    return np.less(dots(step, last), -TUNING.swing * dots(last, last))
