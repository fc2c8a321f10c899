"""Each level's residual precision h, drawn from a gamma law of mean 1 on kappa degrees of freedom.

A level has m residual degrees of freedom and the sum of squares S, in units of the typical residual variance. The code
works with 1 / kappa, which is zero where all levels are equally noisy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from ..._arrays import Bools, Floats, as_column
from ..._threads import chunks, each
from ...solver.roots import falling_root
from ..base import FactorNoise
from .constants import TUNING
from .factors import GroupingFactor

# Beyond this kappa is infinite. The spreads then differ by under 1%, and the score is lost in rounding.
_LARGEST_KAPPA = 1e4


@dataclass(frozen=True)
class Spreads:
    """Of one factor's levels."""

    inverse_kappa: Floats | float
    dof: Floats  # m
    log_precisions: Floats  # log h

    @property
    def log_variances(self) -> Floats:
        """The variance of each log h given its level's rows, 2 / (kappa + m)."""
        return 2 * as_column(self.inverse_kappa) / (1 + as_column(self.inverse_kappa) * self.dof)

    @property
    def absorbed_shares(self) -> Floats:
        """1 / (kappa + m + 2), by which each h takes from the information on its rows' dispersion."""
        return as_column(self.inverse_kappa) / (1 + as_column(self.inverse_kappa) * (self.dof + 2))

    def as_noise(self, stray_share: float, probabilities: Floats) -> FactorNoise:
        kappa = 1 / float(self.inverse_kappa) if self.inverse_kappa else np.inf
        return FactorNoise(kappa, stray_share, np.exp(self.log_precisions), self.dof, probabilities)


def kappa_score(kappa: Floats, dof: Floats, squares: Floats) -> Floats:
    """The derivative in kappa of sum log Gamma((k + m)/2) - log Gamma(k/2) + (k/2) log k - ((k + m)/2) log(k + S)."""
    k = as_column(kappa)
    by_level = digamma((k + dof) / 2) - np.log1p(squares / k) + (squares - dof) / (k + squares)
    return (by_level.sum(axis=-1) - dof.shape[-1] * digamma(kappa / 2)) / 2


def inverse_kappa(dof: Floats, squares: Floats) -> Floats:
    """The 1 / kappa that maximises the levels' marginal likelihood, times its prior."""

    def score(inverse: Floats, which: Bools | slice) -> Floats:
        return -kappa_score(1 / inverse, dof[which], squares[which]) / inverse**2 - TUNING.kappa_prior

    inverse = falling_root(score, 1 / _LARGEST_KAPPA, 1 / TUNING.least_kappa)
    return inverse * (inverse > 1 / _LARGEST_KAPPA)


def posterior_precision(inverse: Floats, dof: Floats, squares: Floats) -> Floats:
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
        if not (inverse.any() or log_precisions.any()):
            found.append(Spreads(inverse, dof, log_precisions))
            continue
        new = cells.allow_for(factor, as_column(inverse), dof, squares, old)
        found.append(Spreads(inverse, dof, np.log(new)))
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

    def allow_for(self, factor: GroupingFactor, inverse: Floats, dof: Floats, squares: Floats, old: Floats) -> Floats:
        """One factor's new h, which replaces the `old`: without the cell in its variance, with it in its squares."""
        new = posterior_precision(inverse, dof, squares)
        mean = as_column(new.sum(axis=-1, where=factor.present) / factor.n_present)
        change = new / mean / old

        def work(rows: slice) -> None:
            levels = factor.codes[rows]
            old_by_row = old.take(levels, axis=-1)
            other_dof = np.maximum(dof.take(levels, axis=-1) - self.lost_dof[..., rows], 0)
            other_squares = np.maximum(squares.take(levels, axis=-1) - self.lost_squares[..., rows] / old_by_row, 0)
            self.noise[..., rows] *= old_by_row * mean / posterior_precision(inverse, other_dof, other_squares)
            self.doubt[..., rows] += inverse / (1 + inverse * other_dof)
            self.squares[..., rows] *= change.take(levels, axis=-1)
            if self.lost_squares is not self.squares:
                self.lost_squares[..., rows] *= change.take(levels, axis=-1)

        each(work, chunks(len(factor.codes)))
        return new / mean
