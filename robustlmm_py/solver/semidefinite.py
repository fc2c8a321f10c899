"""Steps for many small covariance matrices at once. Each is a row of `gamma`, which holds its lower triangle."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arrays import Floats, as_column, symmetric, symmetric_units, times, transposed, triangle

# Of projected gradient descent within one step. Where the steps end does not depend on their number.
_INNER_STEPS = 4


def raised_to(gamma: Floats, width: int, least: float = 0.0) -> Floats:
    """The nearest matrices that have no eigenvalue below the least."""
    matrices = _of_eigenvalues(symmetric(gamma, width), lambda sizes: np.maximum(sizes, least))
    return matrices[(..., *triangle(width))]


def scoring_step(gamma: Floats, gradient: Floats, information: Floats, precision: Floats) -> Floats:
    """gamma + d, for the least g'd + d'I d / 2 that leaves its matrix G semi-definite.

    Where Newton's step would not, it is projected gradient descent on P G P, for the root P of a (q, q) `precision`.
    If that is the one with which the groups show their effects, the quadratic is then nearly round.
    """
    width = precision.shape[-1]
    ridge = (1e-12 * information + 1e-300) * np.eye(gamma.shape[-1])
    moved = gamma - np.linalg.solve(information + ridge, as_column(gradient))[..., 0]
    outside = ~(np.linalg.eigvalsh(np.nan_to_num(symmetric(moved, width)))[:, 0] >= 0)
    if not outside.any():
        return moved
    root = _of_eigenvalues(precision[outside], lambda sizes: np.sqrt(np.maximum(sizes, 1e-12 * sizes[:, -1:]) + 1e-30))
    # With these lengths, the distance between two triangles is that between their matrices.
    lengths = np.sqrt(symmetric_units(width).sum(axis=(1, 2)))
    forward = transposed((root[:, None] @ symmetric_units(width) @ root[:, None])[(..., *triangle(width))] * lengths)
    back = np.linalg.inv(forward)
    curvature = transposed(back) @ information[outside] @ back
    slope = times(transposed(back), gradient[outside])
    size = 1 / (np.linalg.eigvalsh(np.nan_to_num(curvature))[:, -1:] + 1e-300)
    first = times(forward, gamma[outside])
    point = first
    for _ in range(_INNER_STEPS if width > 1 else 1):
        point = raised_to((point - size * (slope + times(curvature, point - first))) / lengths, width) * lengths
    moved[outside] = times(back, point)
    return moved


def _of_eigenvalues(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A matrix whose numbers have overflowed must not stop the others."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(matrices))
    return axes * function(sizes)[:, None] @ transposed(axes)
