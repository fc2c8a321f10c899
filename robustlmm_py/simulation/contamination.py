"""Which observations are replaced by outliers, and how far off those are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Ints
from ..estimators.options import choice, number


@dataclass(frozen=True)
class Contamination:
    """Replace a `share` of the cells (kind="cellwise") or whole groups ("rowwise") by fresh draws plus `shift`.

    With `leverage`, their continuous predictors are first moved to that value, give or take 0.005. With crossed
    or nested factors, `factor` names the column whose levels "rowwise" replaces.
    """

    kind: str
    share: float
    shift: float
    leverage: float | None = None
    factor: str | None = None

    def __post_init__(self) -> None:
        choice("kind", self.kind, ("cellwise", "rowwise"))
        number("share", self.share, -1e-12, 1)
        number("shift", self.shift, -np.inf)
        if self.leverage is not None:
            number("leverage", self.leverage, -np.inf)
        if self.factor is not None:
            choice("kind", self.kind, ("rowwise",), " with factor=")

    def choose(self, groups: Ints, rng: np.random.Generator) -> Bools:
        """The rows to replace, given each one's group."""
        units = np.arange(len(groups)) if self.kind == "cellwise" else groups
        count = int(units.max()) + 1
        return rng.permutation(count)[units] < round(self.share * count)
