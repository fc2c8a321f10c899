"""The noise that the adaptive estimator found, as tables and in words."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from .._arrays import Bools
from ..exceptions import NotAvailableError, listing
from .by_grouping import ByGrouping
from .fit import Fit

# Spreads that all lie within this factor of each other are not worth a reader's attention.
_SAME_SPREAD = 1.25


def _require_noise(fit: Fit) -> float:
    if fit.record.robustness.stray_share is None:
        raise NotAvailableError(
            f"estimator={fit.options.estimator!r} gives all levels one spread, and no share of strays. "
            "Fit with estimator='adaptive'."
        )
    return fit.record.robustness.stray_share


def spreads_by_grouping(fit: Fit) -> ByGrouping:
    """h^(-1/2): each level's residual standard deviation over the typical one."""
    _require_noise(fit)
    found = ByGrouping()
    for name, noise in fit.record.robustness.factor_noise.items():
        found[name] = pd.Series(noise.precisions**-0.5, fit.problem.all_groupings[name][1], name="spread")
    return found


def noise_parameters(fit: Fit) -> pd.Series:
    """Each grouping's kappa, then the shares of strays among the cells and among each grouping's levels."""
    shares = {"stray share: cells": _require_noise(fit)}
    kappas = {}
    for name, noise in fit.record.robustness.factor_noise.items():
        kappas[f"kappa: {name}"] = noise.kappa
        if not np.isnan(noise.stray_share):
            shares[f"stray share: {name}"] = noise.stray_share
    return pd.Series(kappas | shares)


def stray_levels(fit: Fit) -> dict[str, pd.Index]:
    """By grouping, the labels of the levels that are more likely strays than not."""
    found = {}
    for name, noise in fit.record.robustness.factor_noise.items():
        if (noise.probabilities < 0.5).any():
            found[name] = fit.problem.all_groupings[name][1][noise.probabilities < 0.5]
    return found


def stray_cells(fit: Fit) -> Bools:
    """(N,) the rows with under half their weight. One that took no part has no weight, and is not among them."""
    return fit.record.robustness.weights < 0.5


def rows_in_stray_levels(fit: Fit) -> Bools:
    """(N,) the rows of any level that is more likely a stray than not."""
    rows = np.zeros(len(fit.problem.y), dtype=bool)
    for name, noise in fit.record.robustness.factor_noise.items():
        rows |= (noise.probabilities < 0.5)[fit.problem.all_groupings[name][0]]
    return rows


def rows_set_aside(fit: Fit) -> Bools:
    """(N,) the rows that the fit set aside, alone or with their level. Every text that gives a count gives this one."""
    return stray_cells(fit) | rows_in_stray_levels(fit)


def rows_that_belong(fit: Fit) -> Bools:
    return ~rows_set_aside(fit)


def set_aside_in_words(fit: Fit) -> str:
    rows = rows_set_aside(fit)
    return f"{rows.sum():,} of {len(rows):,} rows {'was' if rows.sum() == 1 else 'were'} set aside."


def noise_in_words(fit: Fit) -> str:
    """What the summary says of the spreads and the strays."""
    sentences = []
    observation = fit.observation
    spread_name = "Residual standard deviations" if observation.has_scale else "The roots of the overdispersions"
    for name, noise in fit.modelled_spreads.items():
        spreads = noise.precisions**-0.5
        if spreads.max() > _SAME_SPREAD * spreads.min():
            sentences.append(
                f"{spread_name} differ by {name}, from {spreads.min():.2g} to {spreads.max():.2g} "
                "times the typical one."
            )
    if not sentences and getattr(observation, "has_spreads", True) and not fit.is_judged_widely:
        sentences.append("All groups are about equally noisy.")
    return " ".join(sentences + _strays_in_words(fit))


def _strays_in_words(fit: Fit) -> list[str]:
    sentences = []
    observation = fit.observation
    if not np.any(getattr(observation, "can_stray", True)):
        sentences.append("One yes or no cannot be a stray; whole levels, and rows far out in a predictor, can.")
    elif fit.is_judged_widely and observation.categories:
        sentences.append("One rating is never a stray; whole levels, and rows far out in a predictor, can be.")
    elif not rows_set_aside(fit).any():
        sentences.append("No value looks like a stray.")
    if rows_set_aside(fit).any():
        sentences.append(set_aside_in_words(fit))
    for name, labels in stray_levels(fit).items():
        is_one = len(labels) == 1
        fate = f"only what varies within {'it' if is_one else 'them'} counts"
        if getattr(observation, "is_bounded", False):
            fate = "far from the others, or not following the model"
        if is_one:
            sentences.append(f"{name} {listing(labels)} is a stray as a whole: {fate}.")
        else:
            sentences.append(f"{len(labels):,} levels of {name} are strays as a whole ({listing(labels, 4)}): {fate}.")
    return sentences


def contested_coefficients(fit: Fit) -> list[str]:
    """Those that move most along the directions of beta in which an adaptive fit's strays hold half of X'X or more.

    Rows that were kept out for their leverage have a note of their own.
    """
    design = fit.design
    if fit.record.robustness.stray_share is None or fit.record.robustness.n_leverage:
        return []
    strays = design.x[stray_cells(fit)[design.order]]
    if not len(strays):
        return []
    whole = design.x.T @ design.x
    lengths = np.sqrt(whole.diagonal())
    sizes, axes = np.linalg.eigh(whole / lengths / lengths[:, None])
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-14)) / lengths[:, None]
    shares, directions = np.linalg.eigh(whiten.T @ (strays.T @ strays) @ whiten)
    moved = (design.beta_map @ whiten @ directions) ** 2
    of_variance = moved[:, shares > 0.5 - 1e-9].sum(axis=1) / (moved.sum(axis=1) + 1e-300)
    return list(compress(fit.problem.names.fixed, of_variance > of_variance.max() / 2))
