"""How the iteration moves on from a state and its image under the update."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...design.structure import Structure
from ...solver.anderson import Anderson
from ...solver.space import Space
from .constants import TUNING
from .gaussian.state import State
from .gaussian.steps import gamma_importance

# Steps are combined once the last one was shorter than this, where the iteration is nearly linear.
_NEARLY_LINEAR = 0.03


class Stepper:
    """Chooses the next state from a state and its image under the update: the image, a leap beyond it, or half way."""

    def __init__(self, structure: Structure, space: Space, first: State) -> None:
        self._structure = structure
        self._space = space
        self._accelerator = Anderson()
        self._residual = np.zeros(len(first.as_vector()), dtype=np.float32)
        self._swings = False
        self.gamma_has_swung = False
        self._last_step = np.inf
        # Whether the last step was short, and the update smooth.
        self.is_near = False

    def measure(self, state: State, image: State, of_gamma: float) -> float:
        """The length of the step to the image, given that of gamma's own step."""
        # Single precision is enough for a difference, and halves what is held from pass to pass.
        residual = (image.as_vector() - state.as_vector()).astype(np.float32)
        residual *= _importance(self._structure, state)
        others = residual[: -len(state.gamma)]
        step = float(np.sqrt(float(others @ others) + of_gamma**2))
        self._swings = step > _NEARLY_LINEAR and undoes(residual, self._residual)
        self.gamma_has_swung |= self._swings and undoes(residual[len(others) :], self._residual[len(others) :])
        self._residual = residual
        return step

    def rate(self, step: float) -> float:
        """By how much this step is shorter than the last. beta follows the weights, so its steps shrink alike."""
        return min(step / max(self._last_step, 1e-300), 1.0) if self.is_near else 1.0

    def next_state(self, state: State, image: State, step: float, noiseless: bool) -> State:
        """Anderson's leap needs a smooth and nearly linear update, so it starts afresh after any other.

        A leap that did harm is not forgotten: it is what the next one learns from.
        """
        jumped = self._structure.residual.correlation is not None and (image.cells != state.cells).any()
        self.is_near = not (jumped or step > _NEARLY_LINEAR or noiseless)
        if not self.is_near:
            self._accelerator.forget()
        self._last_step = step
        vector = image.as_vector()
        following = self._accelerator.next_point(vector, self._residual, _importance(self._structure, state))
        if self._swings and not jumped:
            following = (vector + state.as_vector()) / 2
        if following is vector:
            return image
        state = image.from_vector(following)
        return replace(state, gamma=self._space.project(state.gamma))


def undoes(step: Floats, last: Floats) -> bool:
    return bool(step @ last < -TUNING.swing * (last @ last))


def _importance(structure: Structure, state: State) -> Floats:
    """Weights for a state's vector, under which a change has about the size that it gives a row's residual."""
    by_length = [np.full(len(part), len(part) ** -0.5) for part in (state.cells, *state.levels, *state.log_precisions)]
    return np.concatenate([*by_length, [1.0, 0.5], gamma_importance(structure, state.gamma)])
