"""Derivatives by finite differences, along steps that the caller makes to suit each parameter's own scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ._arrays import Bools, Floats


def forward_slopes(function: Callable[[Floats], Floats], point: Floats, value: Floats, steps: Floats) -> Floats:
    """(P, m) the D with steps D = f(point + step) - `value`, for the rows of (P, P) steps."""
    changes = [function(point + step) - value for step in steps]
    return np.linalg.solve(steps, np.reshape(changes, (len(steps), len(value))))


def central_slopes(function: Callable[[Floats], Floats], point: Floats, sizes: Floats) -> Floats:
    """(P, m) (f(point + h) - f(point - h)) / 2h, for a step h of each of these sizes along its own axis."""
    changes = [function(point + step) - function(point - step) for step in np.diag(sizes)]
    return np.array(changes) / (2 * sizes[:, None])


def semidefinite_steps(sizes: Floats, is_variance: Bools, is_covariance: Bools) -> Floats:
    """(P, P) a step of each size, in which a covariance takes all variances along. So none leaves a boundary's side."""
    return (np.eye(len(sizes)) + np.outer(is_covariance, is_variance)) * sizes[:, None]
