"""From the user's structure to an equivalent, well conditioned one, and from its parameters back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from .._arrays import Floats, Ints, block_diagonal, pair_codes
from .._caching import cached_property
from ..exceptions import DataError, IdentifiabilityError
from .columns import orthonormaliser
from .structure import Structure
from .terms import Rescaling

# Couples hardly see a scale column that has less than this share of its variance within levels.
_WITHIN_SHARE = 0.1
# The variances of the reported variances hold the square of e to this.
_LARGEST_EXPONENT = 250


@dataclass(frozen=True)
class Scaling:
    """The scaled residual variance is a central row's, so eta = unit x the scaled eta, and the ratios follow."""

    terms: tuple[Rescaling, ...]
    n_correlation: int
    usual_weight: float
    scale_centre: Floats  # (m,)
    scale_basis: Floats  # (m, m) from the scaled delta to the user's
    n_between: int  # the last scaled scale columns, which hardly vary within levels

    @classmethod
    def of(cls, structure: Structure, group: Ints, effects: Sequence[Sequence[str]], scale: Sequence[str]) -> Scaling:
        """`effects` and `scale` name the columns, for the error that dependent ones raise."""
        residual = structure.residual
        terms = tuple(term.rescaling(names) for term, names in zip(structure.terms, effects, strict=True))
        weight = 1.0 if residual.weights is None else float(np.median(residual.weights))
        if not residual.scale.shape[1]:
            return cls(terms, residual.n_correlation, weight, np.zeros(0), np.zeros((0, 0)), 0)
        centre = np.median(residual.scale, axis=0)
        try:
            with_constant = np.column_stack([np.ones(len(group)), residual.scale - centre])
            both = orthonormaliser(with_constant, ["Intercept", *scale])
        except IdentifiabilityError as error:
            raise IdentifiabilityError(f"In scale_formula: {error}") from None
        basis = both[1:, 1:]
        centre = centre - np.linalg.solve(basis.T, both[0, 1:])
        shares, rotation = _within_shares((residual.scale - centre) @ basis, _finest_levels(structure, group))
        return cls(terms, residual.n_correlation, weight, centre, basis @ rotation, int((shares < _WITHIN_SHARE).sum()))

    def apply(self, structure: Structure) -> Structure:
        residual = structure.residual
        scale = np.zeros_like(residual.scale)
        # Not a matrix product: equal rows must stay equal to the last bit, or strata would split.
        for column, centre, row in zip(residual.scale.T, self.scale_centre, self.scale_basis, strict=True):
            scale += (column - centre)[:, None] * row
        weights = None if residual.weights is None else residual.weights / self.usual_weight
        terms = tuple(term.rescaled(by) for term, by in zip(structure.terms, self.terms, strict=True))
        return Structure(terms, replace(residual, scale=scale, weights=weights), structure.occasions)

    @cached_property
    def gamma_map(self) -> Floats:
        """(J, J) from the scaled parameters to the user's, but for the ratios' division by `unit`."""
        return block_diagonal(*(term.params for term in self.terms), np.eye(self.n_correlation), self.scale_basis)

    @cached_property
    def effect_map(self) -> Floats:
        """(S, S) from the scaled to the user's values of the effects that a row touches."""
        return block_diagonal(*(term.effects for term in self.terms))

    @cached_property
    def _n_ratios(self) -> int:
        return sum(len(term.params) for term in self.terms)

    def _unit(self, user_gamma: Floats) -> float:
        delta = user_gamma[self._n_ratios + self.n_correlation :]
        exponent = float(-self.scale_centre @ delta)
        if abs(exponent) > _LARGEST_EXPONENT:
            raise DataError(
                "The residual variance where the columns of scale_formula are zero is too large or too small to be "
                "held in a number. Centre those columns."
            )
        return self.usual_weight * math.exp(exponent)

    def to_user(self, gamma: Floats, eta: float) -> tuple[Floats, float]:
        out = self.gamma_map @ gamma
        unit = self._unit(out)
        out[: self._n_ratios] /= unit
        return out, eta * unit

    def to_scaled(self, gamma: Floats, eta: float) -> tuple[Floats, float]:
        unit = self._unit(gamma)
        out = np.where(np.arange(len(gamma)) < self._n_ratios, gamma * unit, gamma)
        return np.linalg.solve(self.gamma_map, out), eta / unit

    def jacobian(self, gamma: Floats) -> Floats:
        """(J + 1, J + 1): the derivatives of the user's (gamma, log eta) in the scaled ones, at a scaled gamma."""
        user = self.to_user(gamma, 1.0)
        count = self._n_ratios
        out = block_diagonal(self.gamma_map, np.ones((1, 1)))
        out[-1, count + self.n_correlation : -1] = -self.scale_centre @ self.scale_basis
        out[:count] /= user[1]
        out[:count, :-1] -= np.outer(user[0][:count], out[-1, :-1])
        return out


def _finest_levels(structure: Structure, group: Ints) -> Ints:
    correlation = structure.residual.correlation
    inner = [term.levels for term in structure.terms] if correlation is None else [correlation.series]
    return max([group, *(pair_codes(group, levels) for levels in inner)], key=np.max)


def _within_shares(columns: Floats, levels: Ints) -> tuple[Floats, Floats]:
    """Combinations of the columns, and the share of each one's variance that lies within levels, largest first."""
    sizes = np.bincount(levels)
    within = columns - np.column_stack([np.bincount(levels, column) / sizes for column in columns.T])[levels]
    total = columns - columns.mean(axis=0)
    shares, rotation = eigh(within.T @ within, total.T @ total)
    return shares[::-1], (rotation / np.linalg.norm(rotation, axis=0))[:, ::-1]
