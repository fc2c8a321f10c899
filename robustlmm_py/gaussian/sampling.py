"""Gaussian draws from a design's covariance."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, is_semidefinite, semidefinite_root, times, transposed
from ..design.core import Design
from .factor import ResidualFactor
from .layout import LayerLayout, batches_of_groups


def correlate(design: Design, gamma: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
    """(N,) errors with covariance Sigma(1, gamma), from (N,) white noise.

    A single layer over plain residuals takes Sigma's symmetric root, which exists for an indefinite G too, where there
    are no effects to draw. Otherwise the noise makes the residuals, and `rng` the effects.
    """
    out = np.empty(len(noise))
    for batch in batches_of_groups(design):
        white = noise[batch.rows]
        layouts = (*batch.layers, *batch.crossed)
        if len(layouts) == 1 and batch.residual.is_plain:
            out[batch.rows] = _symmetric_root(layouts[0], gamma, white)
            continue
        params = gamma[batch.n_ratios :]
        correlation = ResidualFactor(batch, None, params).correlation
        errors = batch.residual.deviations(params) * (white if correlation is None else correlation.correlate(white))
        out[batch.rows] = _with_effects(errors, layouts, gamma, rng)
    return out


def draw_effects(design: Design, gamma: Floats, rng: np.random.Generator) -> Floats:
    """(N,) Z b, for new effects b."""
    parts = []
    for batch in batches_of_groups(design):
        parts.append(_with_effects(np.zeros(len(batch.group)), (*batch.layers, *batch.crossed), gamma, rng))
        for one in () if batch.graph is None else batch.graph.linked:
            nodes = one.precision(gamma).factor.draw(rng.standard_normal(one.links.count))
            parts[-1] += np.sqrt(gamma[one.variance]) * one.column * nodes[one.nodes]
    return np.concatenate(parts)


def _with_effects(errors: Floats, layouts: tuple[LayerLayout, ...], gamma: Floats, rng: np.random.Generator) -> Floats:
    for layout in layouts:
        if not is_semidefinite(g := layout.covariance(gamma)):
            raise np.linalg.LinAlgError("effects with an indefinite covariance cannot be drawn")
        errors += layout.z.spread(rng.standard_normal((layout.z.count, len(g))) @ semidefinite_root(g).T)
    return errors


def _symmetric_root(layout: LayerLayout, gamma: Floats, white: Floats) -> Floats:
    """(I + Z G Z')^(1/2) times the noise. With Z = Q R' and Q orthonormal, it differs from I only in Q's span."""
    root = semidefinite_root(layout.z.cross(layout.z.columns))
    lengths = np.einsum("bqr,bqr->br", root, root)
    to_orthonormal = root / np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)[:, None, :]
    values, vectors = np.linalg.eigh(transposed(root) @ layout.covariance(gamma) @ root)
    axes = to_orthonormal @ vectors
    stretch = np.sqrt(np.maximum(1 + values, 0)) - 1
    return white + layout.z.spread(times(axes, stretch * times(transposed(axes), layout.z.cross(white))))
