"""The first states of many responses, by the rules of `screening/` and `gaussian/start.py`."""

from __future__ import annotations

import numpy as np

from ...._arrays import Bools, Floats, as_column, symmetric
from ....design.core import Design
from ....design.groupings import groupings_of
from ....gaussian.grouped import GroupedSigma
from ...screening.cells import MARGINAL_CUTOFF, SCREEN_PASSES, SPARED_DOF
from ...screening.first_screen import CUTOFF
from ...screening.levels import groups_fit, is_within, keeps_half, score_distances
from ..constants import TUNING
from ..gaussian.start import FREE_RATIO
from ..gaussian.state import GaussianState


class Screen:
    """Of (R, N) residuals under (R, J) gamma and (R,) eta. It gives the rows to `keep`, and the first `state`."""

    def __init__(self, design: Design, residuals: Floats, present: Bools, gamma: Floats, eta: Floats) -> None:
        self._design = design
        self._groups = groupings_of(design)[0]
        self._present = present
        self._residuals = residuals / as_column(np.sqrt(eta))
        self._covariance = symmetric(gamma, design.structure.terms[0].width)[:, None]
        rows = np.arange(len(design.y))
        self._marginal = self._residuals**2 / (1 + gamma @ design.structure.entries(rows, rows))
        self._ordinary = present & (self._marginal <= MARGINAL_CUTOFF**2)
        self._cells = self._fitting_cells()
        self.keep = self._fitting_levels()
        self.state = GaussianState.of_rows(design, self.keep, gamma, eta)
        sizes = self._groups.totals(present)
        self.state.levels[0][sizes == 0] = 0
        self.is_lost = (self._groups.totals(self.keep) == 0) & (sizes > 1)
        if self.is_lost.any():
            self._free_lost_levels(sizes)

    def _sigma(self, keep: Bools) -> GroupedSigma:
        return GroupedSigma(self._design, 1.0 * keep, self._covariance)

    def _eliminate(self, residuals: Floats, keep: Bools, covariance: Floats) -> tuple[Bools, Floats]:
        """Drop each group's worst cell until all are within the cut-off. Also each cell's size given those kept."""
        design = self._design
        while True:
            sigma = GroupedSigma(design, 1.0 * keep, covariance)
            variances = np.where(keep, sigma.residual_shares, 1 + sigma.effect_variances)
            sizes = np.abs(sigma.less_effects(as_column(residuals))[0][..., 0]) / np.sqrt(variances)
            # When two cells only disagree with each other, the one further from the population goes.
            excess = np.where(keep & (sizes > CUTOFF), sizes * (1 + 1e-9 * np.minimum(np.abs(residuals), 1e3)), 0)
            if not excess.any():
                return keep, sizes
            worst = np.maximum.reduceat(excess, design.offsets[:-1], axis=1)[:, design.group]
            keep = keep & ((excess < worst) | (excess == 0))

    def _fitting_cells(self) -> Bools:
        keep, sizes = self._eliminate(self._residuals, self._ordinary, self._covariance)
        for _ in range(SCREEN_PASSES - 1):
            back = self._present & ~keep & (sizes <= CUTOFF)
            if not back.any():
                break
            keep, sizes = self._eliminate(self._residuals, keep | back, self._covariance)
        return keep

    def _fitting_levels(self) -> Bools:
        groups = self._groups
        keep = self._cells & keeps_half(groups, self._cells, self._present)[:, groups.codes]
        sigma = self._sigma(keep)
        left, scores = sigma.less_effects(np.stack([self._residuals, np.ones(keep.shape)], axis=-1))
        fits = is_within(*score_distances(scores[..., 0], sigma.information))
        fits &= groups_fit(groups, keep, self._residuals, keep * left[..., 0], keep * left[..., 1])
        return keep & fits[:, groups.codes]

    def _free_lost_levels(self, sizes: Floats) -> None:
        """A level that was dropped whole starts as a stray, with the cells that agree with each other."""
        groups = self._groups
        candidates = self.is_lost[:, groups.codes] & self._present & (self._marginal < TUNING.farthest**2)
        # Less their means, so that the free effects need not be far.
        centres = groups.totals(self._residuals * candidates) / np.maximum(groups.totals(candidates), 1)
        free = self._covariance + FREE_RATIO * np.eye(self._covariance.shape[-1])
        agreeing = self._eliminate(self._residuals - centres[:, groups.codes], candidates, free)[0]
        is_stray = 2 * groups.totals(agreeing) > sizes
        self.state.levels[0][is_stray] = 0
        self.state.cells[agreeing & is_stray[:, groups.codes]] = 1

    @property
    def spares_the_residuals(self) -> Bools:
        """(R,) whether `residual_variance_inflation` would leave the residual variance as it is."""
        before, after = (
            (self._sigma(keep).residual_shares * keep).sum(axis=1) for keep in (self._ordinary, self._cells)
        )
        return after >= SPARED_DOF * before
