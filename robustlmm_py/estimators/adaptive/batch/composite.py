"""Composite tau of many responses, as roughly as a screen needs it. `estimators/composite/` defines the objective."""

from __future__ import annotations

import numpy as np

from ...._arrays import Floats, as_column, dots, invert, symmetric, times, transposed
from ....design.core import Design
from ....design.couples import couples_of
from ....design.groupings import groupings_of
from ....solver.semidefinite import scoring_step
from ...base import Options
from ...composite.couple_distances import Cholesky
from ...scales import consistency_constant, m_scales

# Each is shorter than Newton's, since the metric stands in for the Hessian.
_STEPS = 10
# In standard deviations of an observation. A short step keeps to the start's basin.
_LONGEST_STEP = 0.5


class RoughComposite:
    """From a start's (R, N) residuals and (R, J) gamma. Rows have `weights`, which are zero where a value is missing.

    It finds `residuals`, `gamma` and `eta`, and `step` is the length of its last step.
    """

    def __init__(self, design: Design, residuals: Floats, weights: Floats, gamma: Floats, options: Options) -> None:
        assert options.first is not None and options.second is not None
        self._design = design
        self._first = options.first
        self._second = options.second
        couples = couples_of(design, None, options.seed)
        self._strata = couples.strata
        (self._chunk,) = couples.strata.chunks
        self._rows = (couples.first, couples.second)
        corners = ((couples.first, couples.first), self._rows, (couples.second, couples.second))
        self._entries = np.array([design.structure.entries(*corner) for corner in corners])
        partners = groupings_of(design)[0].totals(weights > 0)[:, design.group[couples.first]] - 1
        self._weight = np.sqrt(weights[:, couples.first] * weights[:, couples.second]) / np.maximum(partners, 1)
        self._masses = self._chunk.sums(self._weight)
        self._shares = self._weight / self._chunk.spread(self._masses + 1e-300)
        self._scales = np.ones(self._masses.shape)
        self.residuals = residuals
        self.gamma = gamma
        for _ in range(_STEPS):
            self.step = self._take_step()
        z1, z2 = self._root().whiten(self.residuals[:, None], *self._rows)
        distances = (z1 * z1 + z2 * z2)[:, 0] / consistency_constant(self._first, 2, 0.5)
        shares = self._weight / self._weight.sum(axis=1, keepdims=True)
        self.eta = m_scales(distances, shares, self._strata.pooled(), [self._first], 0.5, self._scales[:, :1])[0][:, 0]

    def _root(self) -> Cholesky:
        """Of (R, 1, C) blocks."""
        covariances = (self.gamma @ self._entries)[:, :, None]
        covariances[::2] += 1
        return Cholesky.of(covariances)

    def _pulls(self, distances: Floats, sizes: Floats) -> Floats:
        """(R, C) omega pi psi / T, by which each couple's d counts in the gradient of log T. The pilot is here."""
        chunk = self._chunk
        shares = self._shares
        constant = consistency_constant(self._first, 2, 0.5)
        m = distances / constant + 1e-24
        self._scales, b1 = m_scales(m, shares, self._strata, [self._first], 0.5, self._scales)
        u = m / chunk.spread(self._scales)
        loss, weight = self._second.evaluate(u)
        mean_loss = chunk.sums(shares * loss)
        kappa = (mean_loss - chunk.sums(shares * weight * u)) / b1
        omega = self._masses * np.exp(chunk.sums(shares * np.log(sizes)))
        total = (omega * self._scales * mean_loss).sum(axis=1, keepdims=True)
        psi = chunk.spread(kappa) * self._first.evaluate(u)[1] + weight
        return shares * psi * chunk.spread(omega / (total * constant))

    def _take_step(self) -> Floats:
        """Scoring in beta and gamma, with the gradient and metric of `CouplePiece`."""
        x = self._design.x
        width = self._design.structure.terms[0].width
        root = self._root()
        z1, z2 = root.whiten(self.residuals[:, None], *self._rows)
        distances = z1 * z1 + z2 * z2
        pulls = self._pulls(distances[:, 0], 1 / (root.inverse_first * root.inverse_rest)[:, 0])[:, None]
        x1, x2 = root.whiten(np.broadcast_to(x.T, (len(z1), *x.T.shape)), *self._rows)
        of_beta = (x1 * pulls) @ transposed(x1) + (x2 * pulls) @ transposed(x2)
        of_beta += (1e-12 * of_beta + 1e-100) * np.eye(x.shape[1])
        beta = np.linalg.solve(of_beta, x1 @ transposed(pulls * z1) + x2 @ transposed(pulls * z2))[..., 0]
        _, tilt, twist = root.changes(self._entries)
        gradient = (tilt @ transposed(pulls * (z2 * z2 - z1 * z1)) - twist @ transposed(2 * pulls * z1 * z2))[..., 0]
        loaded = pulls * distances
        of_gamma = (tilt * loaded) @ transposed(tilt) + (twist * loaded) @ transposed(twist)
        precision = invert(symmetric(self.gamma, width) + np.eye(width))[0]
        gamma = scoring_step(self.gamma, gradient, of_gamma, precision) - self.gamma
        length = np.sqrt(np.abs(2 * dots(beta, times(of_beta, beta)) + dots(gamma, times(of_gamma, gamma))))
        share = as_column(np.nan_to_num(np.minimum(_LONGEST_STEP / length, 1)))
        self.residuals = self.residuals - np.nan_to_num(share * beta) @ x.T
        self.gamma = self.gamma + np.nan_to_num(share * gamma)
        return length
