"""What inference needs of many solutions: the terms of `gaussian/evidence.py`, with a leading axis."""

from __future__ import annotations

from typing import cast

import numpy as np

from ...._arrays import Floats, as_column, dots, transposed
from ....gaussian.grouped import group_grams
from ....gaussian.layer import paired_traces
from ..gaussian.sensitivity import cell_responses, less_lost
from ..gaussian.update import Update
from .algebra import GroupedModel


class BatchEvidence:
    """For the standardised responses, in units of eta.

    `covariance` is Phi = (X' Sigma^-1 X)^-1, and `slopes` are its derivatives in (gamma, log eta). `slope` is H. Each
    group has its `precisions` X_i' Sigma^-1 X_i, and its `scores` X_i' Sigma^-1 e_i.
    """

    def __init__(self, update: Update) -> None:
        model = cast(GroupedModel, update.model)
        regression = model.regression
        self._update = update
        self._model = model
        solved = as_column(model.sigma.precisions) * regression.columns
        self.precisions = group_grams(model.design, solved, model.design.x)
        solved_errors = as_column(model.sigma.precisions * regression.residuals)
        self.scores = group_grams(model.design, solved_errors, model.design.x)[:, :, 0]
        self.covariance = regression.covariance
        self.slope = less_lost(update, self._lost_to_cells() + self._lost_to_spreads(solved))
        totals = regression.totals[..., :-1]
        # (R, J, B, q, k) G_j Z' Sigma^-1 X
        self._moved = model.factors[0].basis[:, None] @ totals[:, None]
        self._changes = self.covariance[:, None] @ (transposed(totals)[:, None] @ self._moved).sum(axis=2)
        self.slopes = np.concatenate([self._changes @ self.covariance[:, None], self.covariance[:, None]], axis=1)

    def _lost_to_cells(self) -> Floats:
        errors = self._model.regression.columns / as_column(self._model.sigma.residual_shares)
        return transposed(errors * as_column(cell_responses(self._update, slice(None)))) @ errors

    def _lost_to_spreads(self, solved: Floats) -> Floats:
        model = self._model
        pulls = group_grams(model.design, solved, as_column(model.regression.residuals))[..., 0]
        variances = self._update.spreads[0].log_variances / as_column(model.state.eta)
        return transposed(pulls * as_column(variances)) @ pulls

    def information(self) -> Floats:
        """(R, J + 1, J + 1) on (gamma, log eta): REML's expected one, less what the strays and the spreads take."""
        model = self._model
        state = model.state
        information = self._expected_information()
        information[:, -1, -1] -= dots((1 - state.cells) * model.keep, model.sigma.residual_shares**2) / 2
        direction = np.column_stack([-state.gamma, np.ones(len(information))])
        on_noise = np.maximum(np.einsum("ra,rab,rb->r", direction, information, direction), 0)
        spreads = self._update.spreads[0]
        absorbed = dots(spreads.absorbed_shares, spreads.dof * (spreads.dof + 2))
        information[:, -1, -1] -= on_noise * absorbed / np.maximum(spreads.dof.sum(axis=1), 1)
        return information

    def _expected_information(self) -> Floats:
        """Half of trace(P V_j P V_l), for REML's projection P."""
        model = self._model
        basis = model.factors[0].basis
        k = model.sigma.information
        bent = (k[:, None] @ self._moved @ self.covariance[:, None, None]).reshape(len(k), len(basis), -1)
        information = np.empty((len(k), len(basis) + 1, len(basis) + 1))
        information[:, :-1, :-1] = paired_traces(k, k, basis) - 2 * bent @ transposed(self._moved.reshape(bent.shape))
        information[:, :-1, :-1] += np.einsum("rjab,rlba->rjl", self._changes, self._changes)
        traces = np.tensordot(k.sum(axis=1), basis, ((1, 2), (1, 2))) - np.einsum("rjaa->rj", self._changes)
        information[:, -1, :-1] = traces
        information[:, :-1, -1] = traces
        information[:, -1, -1] = model.keep.sum(axis=1) - model.design.x.shape[1]
        return information / 2
