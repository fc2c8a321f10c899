"""The root of a function of one number, for one function or for many at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arrays import Bools, Floats

# The search ends at a step this short. It converges faster than linearly, so far less is left.
_SETTLED = 1e-8
_MOST_STEPS = 50


def falling_root(function: Callable[[Floats, Bools | slice], Floats], low: float, high: float) -> Floats:
    """Where a function falls through zero, or the bound beyond which it does, by Anderson and Bjorck's regula falsi.

    `function(x, which)` gives the values of those functions that `which` selects.
    """
    at_low = function(np.array(low), slice(None))
    roots = np.full(at_low.shape, low)
    if not (at_low > 0).any():
        return roots
    at_high = function(np.array(high), slice(None))
    roots[at_low > 0] = high
    inside = (at_low > 0) & (at_high < 0)
    far: Floats | float = low
    near: Floats | float = high
    at_far = at_low[inside]
    at_near = at_high[inside]
    for _ in range(_MOST_STEPS):
        step = at_near * (far - near) / (at_near - at_far)
        if not (np.abs(step) > _SETTLED).any():
            break
        value = function(near + step, inside)
        # An end that stays is given a smaller value, or the steps would creep towards the root from one side.
        shrinkage = 1 - value / (at_near + 1e-300)
        has_crossed = shrinkage > 1
        at_far = np.where(has_crossed, at_near, at_far * np.where(shrinkage > 0, shrinkage, 0.5))
        far = np.where(has_crossed, near, far)
        near = near + step
        at_near = value
    roots[inside] = near + step
    return roots
