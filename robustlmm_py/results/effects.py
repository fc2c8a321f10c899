"""Each group's random effects, predicted from the cells that fit it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints, dots
from ..design.batches import batches_of
from ..estimators.reweighted.screening import conditional, noise_factor, screen_for_effects
from ..reading.problem import Problem
from .fit import Fit

# The two-sided 0.999 quantile: on clean data, one cell in a thousand is left out.
_CUTOFF = 3.2905


@dataclass(frozen=True)
class Effects:
    """In the user's row order and units."""

    used: Bools  # (N,) cells that inform their group's effects
    per_row: Floats  # (N, S) the effects that each row touches
    fitted: Floats  # (N,)
    conditional: Floats  # (N,) each cell given the other cells used, standardised
    eta: float  # the residual variance and working ratios behind these; see `noise_factor`
    gamma: Floats


def effects_of(fit: Fit) -> Effects:
    design, record, problem, length = fit.design, fit.record, fit.problem, len(fit.design.y)
    used, residuals = np.empty(length, dtype=bool), np.empty(length)
    per_row = np.empty((length, len(design.effect_map)))
    factor = noise_factor(design, fit.standardised, fit.working[1]) if fit.method.on_couples else 1.0
    eta, gamma = record.eta * factor, fit.working[1] / factor
    for batch in batches_of(design):
        r, covariance = batch.gather(fit.standardised) / np.sqrt(factor), batch.covariance(gamma)
        keep = batch.mask if fit.method.gaussian else screen_for_effects(batch.z, r, batch.mask, covariance, _CUTOFF)
        given = conditional(batch.z, r, keep, covariance)
        batch.scatter(used, keep)
        batch.scatter(residuals, given.residual)
        batch.scatter(per_row, batch.by_row(given.effects))
    effects = record.effects
    if effects is None:
        effects = design.to_user_order(np.sqrt(eta) * per_row @ design.effect_map.T)
    fitted = problem.exog @ record.beta + dots(problem.structure.loadings(), effects)
    return Effects(design.to_user_order(used), effects, fitted, design.to_user_order(residuals), eta, gamma)


def _effect_ids(problem: Problem) -> tuple[Ints, pd.Index]:
    """(N, S) the position of each row's effects among all names, and those names."""
    structure, names = problem.structure, list(problem.names.block)
    ids = [np.broadcast_to(np.arange(len(names)), structure.z.shape)]
    for part, labels in zip(structure.components, problem.names.effects, strict=True):
        width = part.values.shape[1]
        ids.append(len(names) + part.levels[:, None] * width + np.arange(width))
        names += labels
    if len(structure.matrices) and structure.occasions is not None and problem.time_labels is not None:
        ids.append(len(names) + structure.occasions[:, None])
        names += [f"{problem.names.time}[{label}]" for label in problem.time_labels]
    return np.hstack(ids), pd.Index(names)


def by_group(problem: Problem, per_row: Floats) -> dict[Any, pd.Series]:
    """One labelled Series for each group, from values held row by row."""
    ids, names = _effect_ids(problem)
    keys, first = np.unique(problem.groups[:, None] * len(names) + ids, return_index=True)
    bounds = np.searchsorted(keys, np.arange(1, len(problem.group_labels)) * len(names))
    parts = zip(
        problem.group_labels,
        np.split(per_row.ravel()[first], bounds),
        np.split(keys % len(names), bounds),
        strict=True,
    )
    return {label: pd.Series(values, names if len(own) == len(names) else names[own]) for label, values, own in parts}


def effect_covariances(fit: Fit, effects: Effects, labelled: dict[Any, pd.Series]) -> dict[Any, pd.DataFrame]:
    """Each group's effects given its cells used, with the parameters taken as known."""
    design, labels, found = fit.design, list(labelled), {}
    for batch in batches_of(design):
        keep, covariance = batch.gather(effects.used[design.order]), batch.covariance(effects.gamma)
        h = conditional(batch.z, batch.gather(fit.standardised), keep, covariance).h
        to_user = design.scaling.effect_map([span.stop - span.start for span in batch.spans], len(covariance))
        matrices = effects.eta * to_user @ h @ to_user.T
        for code, matrix, slots in zip(fit.group_codes[batch.groups], matrices, batch.slots, strict=True):
            own, names = np.unique(slots), labelled[labels[code]].index
            found[labels[code]] = pd.DataFrame(matrix[np.ix_(own, own)], names, names)
    return {label: found[label] for label in labels}
