"""What the adaptive loop iterates on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._arrays import Floats
from .constants import TUNING
from .factors import GroupingFactor

State = TypeVar("State", bound="Weights")
Levels = tuple[Floats, ...]


@dataclass(frozen=True)
class Weights(ABC):
    """Each tuple has an entry for each grouping factor. A subclass adds what else its passes hand on."""

    cells: Floats  # (N,) a, each cell's probability of not being a stray
    levels: tuple[Floats, ...]  # b, that a level's effects are from the law of the others
    log_precisions: tuple[Floats, ...]  # log h

    @abstractmethod
    def others(self) -> list[Floats]:
        """What else must settle, each on a scale on which 1 is large."""

    @abstractmethod
    def parameters(self) -> Floats:
        """What moves with the weights, but whose step a pass measures by itself."""

    @abstractmethod
    def _with_parts(self: State, shared: tuple[Floats, Levels, Levels], others: list[Floats], last: Floats) -> State:
        """From the three fields here, the `others` and the `parameters`."""

    def parts(self) -> list[Floats]:
        return [self.cells, *self.levels, *self.log_precisions, *self.others(), self.parameters()]

    def as_vector(self) -> Floats:
        return np.concatenate(self.parts(), axis=-1)

    def from_vector(self: State, vector: Floats) -> State:
        """Weights of this one's shape, with the probabilities put back in their range."""
        pieces = []
        first = 0
        for part in self.parts():
            # A copy, since a view would keep the whole vector in memory.
            pieces.append(vector[..., first : first + part.shape[-1]].copy())
            first += part.shape[-1]
        count = 1 + len(self.levels)
        cells, *levels = (piece.clip(0, 1, out=piece) for piece in pieces[:count])
        log_precisions = tuple(pieces[count : 2 * count - 1])
        return self._with_parts((cells, tuple(levels), log_precisions), pieces[2 * count - 1 : -1], pieces[-1])

    def odds(self) -> list[Floats]:
        """That each level is a stray."""
        return [1 / np.maximum(levels, TUNING.least_level) - 1 for levels in self.levels]

    def log_precisions_of_rows(self, factors: list[GroupingFactor]) -> Floats:
        """(N,) the sum of the log h of each row's levels."""
        total = np.zeros(self.cells.shape)
        for factor, log_precisions in zip(factors, self.log_precisions, strict=True):
            total += log_precisions.take(factor.codes, axis=-1)
        return total
