"""The smoothed Huber function, and the constants that go with it for blocks of each size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import exp, lgamma, log

import numpy as np

from ..._arrays import Floats

# Of the smoothing, for s = 10: the tail is bound - (|x| - knee + shift)^-10.
_SHIFT = 10 ** (1 / 11)
# By block size, for 95% efficiency.
_BOUNDS = {1: 1.345, 2: 5.14, 3: 5.55, 4: 5.91, 5: 6.25, 6: 6.55, 7: 6.84}


def psi(x: Floats, bound: float) -> Floats:
    """x up to the knee, and from there a smooth approach to the bound."""
    if bound == np.inf:
        return x
    size = np.abs(x)
    knee = bound - _SHIFT**-10
    tail = 1 / (np.maximum(size, knee) + (_SHIFT - knee))
    tail *= tail
    eighth = tail * tail
    eighth *= eighth
    return np.copysign(np.minimum(size, bound - eighth * tail), x)


def weight(x: Floats, bound: float) -> Floats:
    size = np.maximum(np.abs(x), 1e-30)
    return psi(size, bound) / size


@dataclass(frozen=True)
class Huber:
    """For blocks of `size` entries. Methods take a squared length d."""

    size: int
    bound: float
    slope: float = 1.0  # lambda
    square: float = 1.0  # gamma
    kappa: float = 1.0

    @property
    def variance(self) -> float:
        """v, the variance factor of the estimated effects."""
        return self.square / self.slope**2

    def effect_weight(self, d: Floats) -> Floats:
        return weight(np.sqrt(d) if self.size == 1 else d, self.bound)

    def scale_weights(self, d: Floats) -> tuple[Floats, Floats]:
        """The weights of u u' and of T in the scale equation."""
        w = self.effect_weight(d)
        if self.size == 1:
            w *= w
            return w, self.kappa * w
        return w, (w * d - psi(d - self.size * self.kappa, self.bound)) / self.size


def _expect(function: Callable[[Floats], Floats], size: int) -> float:
    """E f(D) for D chi-square, integrating over its root."""
    from scipy.integrate import quad

    constant = (1 - size / 2) * log(2) - lgamma(size / 2)

    def integrand(root: float) -> float:
        return float(function(np.array(root**2))) * exp(constant + (size - 1) * log(root) - root**2 / 2)

    return float(quad(integrand, 0, size**0.5 + 9, epsabs=1e-8, epsrel=1e-8, limit=200)[0])


def _kappa(size: int, bound: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(lambda kappa: _expect(lambda d: psi(d - size * kappa, bound), size), 0.5, 1, xtol=1e-9))


def _bound(size: int) -> float:
    """The bound that makes the block's scale as efficient as the fixed effects."""
    if size in _BOUNDS:
        return _BOUNDS[size]
    from scipy.optimize import brentq

    def gap(bound: float) -> float:
        centre = size * _kappa(size, bound)
        square = _expect(lambda d: psi(d - centre, bound) ** 2, size)
        slope = _expect(lambda d: (d - size) * psi(d - centre, bound), size)
        return 2 * size * square / slope**2 - huber(1).variance

    return float(brentq(gap, 6, 12, xtol=1e-4))


@cache
def huber(size: int) -> Huber:
    bound = _bound(size)
    w = Huber(size, bound).effect_weight
    slope = _expect(lambda d: w(d) * d, size) / size
    square = _expect(lambda d: w(d) ** 2 * d, size) / size
    kappa = square / _expect(lambda d: w(d) ** 2, 1) if size == 1 else _kappa(size, bound)
    return Huber(size, bound, slope, square, kappa)
