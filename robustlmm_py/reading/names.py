"""The names of a model's columns and parameters, as statsmodels would give them."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from .._arrays import Floats, triangle

# What a random term is to statsmodels: cov_re, an entry of vcomp, or neither.
BLOCK = "block"
COMPONENT = "component"
OTHER_BLOCK = "other block"


@dataclass(frozen=True)
class TermNames:
    """For one random term."""

    role: str
    params: tuple[str, ...]
    grouping: str  # its key in varcorr and ranef
    columns: tuple[str, ...]  # of one level's effects, in varcorr and ranef
    effects: tuple[str, ...]  # in random_effects, by level and then by column; empty for another crossed factor
    levels: pd.Index | None = None  # the labels of its levels; None if those are the groups
    within_groups: bool = False  # a level is named by its group and its own label


def block_params(effects: tuple[str, ...]) -> tuple[str, ...]:
    """The names of a covariance matrix's lower triangle."""
    pairs = zip(*triangle(len(effects)), strict=True)
    return tuple(f"{effects[i]} Var" if i == j else f"{effects[j]} x {effects[i]} Cov" for i, j in pairs)


@dataclass(frozen=True)
class Names:
    response: str
    fixed: tuple[str, ...]
    terms: dict[str, tuple[int, int]]  # the columns of each fixed term
    factors: dict[str, tuple[tuple[str, ...], Floats]] = field(default_factory=dict)  # levels and their coding
    random: tuple[TermNames, ...] = ()  # the block comes first, if there is one
    correlation: tuple[str, ...] = ()
    scale: tuple[str, ...] = ()  # the columns of scale_formula
    groups: str = "Group"
    time: str = "time"

    @property
    def block(self) -> tuple[str, ...]:
        return next((term.effects for term in self.random if term.role == BLOCK), ())

    @property
    def residual(self) -> tuple[str, ...]:
        return (*self.correlation, *(f"scale: {name}" for name in self.scale))

    @property
    def gamma(self) -> tuple[str, ...]:
        return (*(name for term in self.random for name in term.params), *self.residual)

    @property
    def params(self) -> tuple[str, ...]:
        return (*self.fixed, *self.gamma)

    @property
    def variances(self) -> tuple[str, ...]:
        return (*self.gamma, "Residual Var")
