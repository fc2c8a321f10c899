"""Estimating equations in (beta, gamma, log eta), solved along the boundary where a fit sits on one."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, contract
from ..solver.space import Coordinates


@dataclass(frozen=True)
class Equations:
    """Q = k + J + 1 equations, linearised at the estimate."""

    bread: Floats  # (Q, Q) their derivative
    scores: Floats  # (n, Q) their derivative in each group's case weight
    groups: Ints  # (n,) the groups that take part
    gradient: Floats  # (J,) the value of gamma's equations, which is not zero on a boundary

    def inverse(self, local: Coordinates, noiseless: bool) -> tuple[Floats, Floats]:
        """The inverse of the bread within the free directions, and the (Q, r) directions where it has none."""
        k = len(self.bread) - len(local.gamma) - 1
        lift = np.eye(len(self.bread))
        free = np.ones(len(self.bread), dtype=bool)
        lift[k:-1, k:-1] = local.jacobian
        free[k:-1] = ~local.on_edge
        if noiseless and local.noise_axis is not None:
            free[k + local.noise_axis] = False
        bread = lift.T @ self.bread @ lift
        bread[k:-1, k:-1] += contract(self.gradient, local.second)
        sizes = np.abs(np.diag(bread))
        scale = 1 / np.sqrt(np.maximum(sizes, 1e-14 * statistics.median(sizes[free].tolist())) + 1e-300)
        lift = (lift * scale)[:, free]
        left, values, right = np.linalg.svd((bread * scale * scale[:, None])[np.ix_(free, free)])
        seen = values > 1e-12 * values[0]
        return lift @ (right[seen].T / values[seen]) @ left[:, seen].T @ lift.T, lift @ right[~seen].T
