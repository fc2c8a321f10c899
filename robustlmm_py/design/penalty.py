"""Gaussian priors on the coefficients: the roughness of smooths, and the weak prior that cures separation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints


@dataclass(frozen=True)
class Smooth:
    """One penalised curve. Its roughness, the integral of f''^2, is |root beta|^2 for the user's coefficients."""

    name: str
    term: str  # of the formula, which has a curve for each level of `by`
    span: tuple[int, int]  # its columns
    root: Floats  # (r, K) of full rank
    places: Floats  # (N,) each row's x; NaN in the other levels of `by`


@dataclass(frozen=True)
class Penalty:
    """b' P b is added to -2 log L, where b is the scaled beta plus `centre`."""

    smooths: tuple[Smooth, ...] = ()
    prior: float | None = None
    spreads: Floats | float = 0.0  # (K,) the standard deviations of the user's columns, for the prior
    # Within a fit: each smooth's lambda, and what was taken from beta when the response was standardised.
    smoothness: Floats | None = None
    centre: Floats | float = 0.0

    def take(self, rows: Ints) -> Penalty:
        return replace(self, smooths=tuple(replace(smooth, places=smooth.places[rows]) for smooth in self.smooths))

    def roots(self, beta_map: Floats) -> list[Floats]:
        return [smooth.root @ beta_map for smooth in self.smooths]

    def precision(self, beta_map: Floats) -> Floats:
        """(k, k) P."""
        total = np.zeros((beta_map.shape[1],) * 2)
        if self.prior is not None:
            root = (beta_map.T * self.spreads).T / self.prior
            total += root.T @ root
        if self.smoothness is not None:
            for smoothness, root in zip(self.smoothness, self.roots(beta_map), strict=True):
                total += smoothness * root.T @ root
        return total
