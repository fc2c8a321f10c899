"""A correction for an objective whose Hessian is only approximate, learnt from the steps taken."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .newton import Derivatives, Point

# An update whose denominator is smaller than this, relatively, is mostly rounding.
_SMALLEST_COSINE = 1e-6


class SecantCorrected:
    """A `Point` with C added to its Hessian H.

    After a step s that changed the gradient by y, C gains r r' / (r's) with r = y - (H + C) s: the symmetric rank-one
    update, which makes the corrected Hessian agree with that step.
    """

    def __init__(self, inner: Point, before: tuple[Floats, Floats, Floats] | None = None) -> None:
        """`before` holds the last point's parameters, gradient and C."""
        self.inner = inner
        self.beta = inner.beta
        self.gamma = inner.gamma
        self.value = inner.value
        self._before = self._here = before

    def derivatives(self) -> Derivatives:
        plain = self.inner.derivatives()
        theta = np.append(self.beta, self.gamma)
        correction = np.zeros_like(plain.hessian)
        if self._before is not None:
            step = theta - self._before[0]
            correction = self._before[2]
            misfit = plain.gradient - self._before[1] - (plain.hessian + correction) @ step
            if abs(misfit @ step) > _SMALLEST_COSINE * np.linalg.norm(misfit) * np.linalg.norm(step):
                correction = correction + np.outer(misfit, misfit) / (misfit @ step)
        self._here = theta, plain.gradient, correction
        return replace(plain, hessian=plain.hessian + correction)

    def moved(self, beta: Floats, gamma: Floats) -> SecantCorrected:
        return SecantCorrected(self.inner.moved(beta, gamma), self._here)

    def repiloted(self, share: float) -> SecantCorrected:
        return self
