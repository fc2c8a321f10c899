"""The equations of the variances, which are REML's with each cell and level weighted by its probability."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats
from ..likelihood import Deviance, Likelihood
from ..likelihood.deviance import restricted_traces
from ..starts import has_full_rank
from .update import Update

# However many strays a step admits, eta rests on at least this share of the residual degrees of freedom.
_LEAST_DOF_SHARE = 0.3


def tilted_deviance(update: Update, cells: Floats) -> Deviance:
    """The weighted model's -2 log L, tilted so that its gradient here is that of the adaptive equations.

    The two differ little, so Newton's step on it solves those equations, within the parameters' bounds.
    """
    model = update.model
    sigma = model.sigma
    structure = model.design.structure
    gamma = model.state.gamma
    eta = model.state.eta
    to_residual = np.append(-update.regression.beta, 1)
    distance = to_residual @ sigma.gram @ to_residual / eta
    squares = sigma.gram_slopes @ to_residual @ to_residual / eta
    restricted = bool(model.keep.all() or has_full_rank(model.design.x, model.keep))
    traces = restricted_traces(sigma) if restricted else sigma.traces

    cell_scores = update.cell_scores(cells)
    wanted = traces - squares / update.cells.trimming.consistency
    for number in update.levels:
        wanted[model.factors[number].params] = update.level_scores(number).sum(axis=0)
    if count := structure.residual.scale.shape[1]:
        wanted[-count:] = cell_scores @ structure.residual.scale
    ratios = slice(structure.n_ratios)
    of_eta = cell_scores.sum() + gamma[ratios] @ wanted[ratios]

    dof = max(of_eta + distance, _LEAST_DOF_SHARE * (cells @ update.cell_predictions.dof), 0.5)
    likelihood = Likelihood(sigma.gaussian, restricted, tilt=wanted - (traces - squares), given_dof=float(dof))
    return Deviance(likelihood, update.regression.beta, sigma)
