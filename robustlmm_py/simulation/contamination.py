"""Which observations are replaced by outliers, and how far off those are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Ints
from ..estimators.options import choice, number


@dataclass(frozen=True)
class Contamination:
    """Which observations are replaced by fresh draws plus a shift.

    Parameters
    ----------
    kind : {"cellwise", "rowwise"}
        Single values, or whole groups.
    share : float
        Of those.
    shift : float
        In the response's units, or under a family in those of its linear predictor.
    leverage : float, optional
        First move their continuous predictors to this value, give or take 0.005.
    factor : str, optional
        With crossed or nested factors, the column whose levels "rowwise" replaces.

    Examples
    --------
    >>> from robustlmm_py import simulation
    >>> bad = simulation.Contamination("cellwise", share=0.1, shift=8)
    >>> int(simulation.growth(10).draw(bad).data["planted"].sum())
    6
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
        """Choose the rows to replace.

        Parameters
        ----------
        groups : array of int
            Each row's group, from 0.
        rng : numpy Generator
            The source of the choice.

        Returns
        -------
        array of bool

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> import numpy as np
        >>> bad = simulation.Contamination("rowwise", 0.5, 8)
        >>> int(bad.choose(np.array([0, 0, 1, 1]), np.random.default_rng(0)).sum())
        2
        """
        units = np.arange(len(groups)) if self.kind == "cellwise" else groups
        count = int(units.max()) + 1
        return rng.permutation(count)[units] < round(self.share * count)
