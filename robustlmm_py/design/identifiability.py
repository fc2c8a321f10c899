"""Checks, before any fit, that the data can tell the variance parameters apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, transposed
from ..exceptions import IdentifiabilityError, listing
from .batches import batches_of, structure_gram
from .core import Design
from .names import Names


def unidentified(information: Floats, to_user: Floats, names: Sequence[str]) -> list[str]:
    """The user's parameters that change along a direction with no information."""
    sizes = np.abs(np.diag(information))
    scale = 1 / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()) + 1e-300)
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    moved = np.abs((to_user * scale) @ vectors[:, values < 1e-11]).sum(axis=1)
    return [
        name for name, share in zip(names, moved / np.abs(to_user * scale).sum(axis=1), strict=True) if share > 1e-6
    ]


def check_identified(design: Design, names: Names) -> None:
    to_user = np.eye(design.structure.n_params + 1)
    to_user[1:, 1:] = design.gamma_map
    sample = [design.take_groups(np.arange(500))] if design.n_groups > 1000 else []
    for part in (*sample, design):
        # A wild predictor value would drown all other rows in rounding.
        tame = np.abs(part.structure.loadings()).max(axis=1) < 100
        lost = unidentified(structure_gram(part, tame), to_user, ("Residual Var", *names.ratios))
        if not lost:
            break
    else:
        raise IdentifiabilityError(
            f"The random structure is not identified: the data cannot separate {listing(lost)}. Remove a random "
            "term. A random slope needs three distinct values within groups, or values that differ between "
            "groups; a component needs levels that hold more than one row and less than the whole group."
        )
    if design.n_groups <= design.x.shape[1]:
        _check_confounding(design, names)


def _check_confounding(design: Design, names: Names) -> None:
    """Random effects that the fixed effects can reproduce in every group leave no trace in the residuals."""
    basis, size = np.linalg.qr(design.x)[0], design.structure.block_size
    block, components = np.zeros((2, size, size)), np.zeros((2, len(names.components)))
    for batch in batches_of(design):
        for side, columns in enumerate((batch.z, transposed(batch.gather(basis)) @ batch.z)):
            gram = np.einsum("bnq,bnr->qr", columns, columns)
            block[side] += gram[:size, :size]
            components[side] += [np.trace(gram[span, span]) for span in batch.spans]
    lost = [
        name for name, (total, seen) in zip(names.components, components.T, strict=True) if seen > total * (1 - 1e-9)
    ]
    if size:
        values, vectors = np.linalg.eigh(block[0] - block[1])
        to_user = design.scaling.basis
        moved = np.abs(to_user @ vectors[:, values < 1e-9 * np.trace(block[0])]).sum(axis=1)
        lost += [name for name, hit in zip(names.block, moved > 1e-6 * np.abs(to_user).sum(axis=1), strict=True) if hit]
    if lost:
        raise IdentifiabilityError(
            f"The variance of {listing(lost)} is not identified: the fixed effects already give every group its "
            "own coefficient. Take the grouping factor out of the fixed part, or drop that random term."
        )
