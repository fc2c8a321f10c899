"""Each level's residual precision h, drawn from a gamma law of mean 1 on kappa degrees of freedom.

A level has m residual degrees of freedom and the sum of squares S, in units of the typical residual variance. The code
works with 1 / kappa, which is zero where all levels are equally noisy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from ..._arrays import Floats, Ints
from ..._threads import chunks, each
from ..base import FactorNoise
from .constants import TUNING
from .factors import GroupingFactor

# Beyond this kappa is infinite. The spreads then differ by under 1%, and the score is lost in rounding.
_LARGEST_KAPPA = 1e4


@dataclass(frozen=True)
class Spreads:
    """Of one factor's levels."""

    inverse_kappa: float
    dof: Floats  # m
    log_precisions: Floats  # log h

    @property
    def log_variances(self) -> Floats:
        """The variance of each log h given its level's rows, 2 / (kappa + m)."""
        return 2 * self.inverse_kappa / (1 + self.inverse_kappa * self.dof)

    def as_noise(self, stray_share: float, probabilities: Floats) -> FactorNoise:
        kappa = 1 / self.inverse_kappa if self.inverse_kappa else np.inf
        return FactorNoise(kappa, stray_share, np.exp(self.log_precisions), self.dof, probabilities)


def kappa_score(kappa: float, dof: Floats, squares: Floats) -> float:
    """The derivative in kappa of sum log Gamma((k + m)/2) - log Gamma(k/2) + (k/2) log k - ((k + m)/2) log(k + S)."""
    by_level = digamma((kappa + dof) / 2) - np.log1p(squares / kappa) + (squares - dof) / (kappa + squares)
    return float(by_level.sum() - len(dof) * digamma(kappa / 2)) / 2


def inverse_kappa(dof: Floats, squares: Floats) -> float:
    """The 1 / kappa that maximises the levels' marginal likelihood, times its prior."""

    def score(inverse: float) -> float:
        return -kappa_score(1 / inverse, dof, squares) / inverse**2 - TUNING.kappa_prior

    if not score(1 / _LARGEST_KAPPA) > 0:
        return 0.0
    if score(1 / TUNING.least_kappa) >= 0:
        return 1 / TUNING.least_kappa
    return float(brentq(score, 1 / _LARGEST_KAPPA, 1 / TUNING.least_kappa, xtol=1e-10))


def posterior_precision(inverse: float, dof: Floats, squares: Floats) -> Floats:
    """h = (kappa + m) / (kappa + S)."""
    return (1 + inverse * dof) / (1 + inverse * squares)


def update_spreads(factors: list[GroupingFactor], last: tuple[Floats, ...], cells: CellTerms) -> list[Spreads]:
    """Each factor's kappa and h in turn, from its `last` log h. The h have a mean of 1, and `cells` follows them."""
    found = []
    for factor, log_precisions in zip(factors, last, strict=True):
        dof = np.maximum(factor.grouping.totals(cells.dof), 0)
        if not factor.has_spreads:
            found.append(Spreads(0.0, dof, log_precisions))
            continue
        old = np.exp(log_precisions)
        squares = np.maximum(factor.grouping.totals(cells.squares), 0) / old
        inverse = inverse_kappa(dof, squares)
        new = posterior_precision(inverse, dof, squares)
        found.append(Spreads(inverse, dof, np.log(new / new.mean())))
        if inverse or log_precisions.any():
            cells.allow_for(factor.codes, inverse, dof, squares, old)
    return found


@dataclass(frozen=True)
class CellTerms:
    """(N,) arrays, which change in place as the factors' spreads are updated one after the other."""

    dof: Floats  # each cell's term in m
    squares: Floats  # and in S
    # What the sums lose without the cell. In a correlated series, that is not its term in them.
    lost_dof: Floats
    lost_squares: Floats
    noise: Floats  # its variance, were it left out of m and S
    doubt: Floats  # 1 / df of that

    def allow_for(self, codes: Ints, inverse: float, dof: Floats, squares: Floats, old: Floats) -> None:
        """Replace one factor's `old` h by the new: without the cell in its own variance, and with it in its squares."""
        new = posterior_precision(inverse, dof, squares)
        mean = new.mean()
        change = new / mean / old

        def work(rows: slice) -> None:
            levels = codes[rows]
            old_by_row = old.take(levels)
            other_dof = np.maximum(dof.take(levels) - self.lost_dof[rows], 0)
            other_squares = np.maximum(squares.take(levels) - self.lost_squares[rows] / old_by_row, 0)
            self.noise[rows] *= old_by_row * mean / posterior_precision(inverse, other_dof, other_squares)
            self.doubt[rows] += inverse / (1 + inverse * other_dof)
            self.squares[rows] *= change.take(levels)
            if self.lost_squares is not self.squares:
                self.lost_squares[rows] *= change.take(levels)

        each(work, chunks(len(codes)))
