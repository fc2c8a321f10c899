"""The names of a model's columns and parameters, as statsmodels would give them."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._arrays import Floats
from .structure import triangle


@dataclass(frozen=True)
class Names:
    response: str
    fixed: tuple[str, ...]
    block: tuple[str, ...]
    components: tuple[str, ...] = ()
    effects: tuple[tuple[str, ...], ...] = ()  # of each component, by level and then by column
    matrices: tuple[str, ...] = ()  # with " Var" or " Cov" at the end
    groups: str = "Group"
    time: str = "time"
    terms: dict[str, tuple[int, int]] = field(default_factory=dict)  # the columns of each fixed term
    factors: dict[str, tuple[tuple[str, ...], Floats]] = field(default_factory=dict)  # levels and their coding

    @property
    def ratios(self) -> tuple[str, ...]:
        block = self.block
        pairs = zip(*triangle(len(block)), strict=True)
        entries = (f"{block[i]} Var" if i == j else f"{block[j]} x {block[i]} Cov" for i, j in pairs)
        return (*entries, *(f"{name} Var" for name in self.components), *self.matrices)

    @property
    def params(self) -> tuple[str, ...]:
        return (*self.fixed, *self.ratios)

    @property
    def variances(self) -> tuple[str, ...]:
        return (*self.ratios, "Residual Var")
