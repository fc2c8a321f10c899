"""Bounded loss functions of a squared distance u, rising from 0 to 1. W is the derivative of rho."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import chdtri

from .._arrays import Floats


@dataclass(frozen=True)
class Rho(ABC):
    """A family is a frozen dataclass that gives its curve in v = u / c**2."""

    c: float = 1.0
    # The default c2 / c1 for tau and MM; None if the family has no second function.
    widening: ClassVar[float | None] = None

    @property
    def peak(self) -> float:
        """Where the weight is greatest."""
        return 0.0

    @abstractmethod
    def curve(self, v: Floats) -> tuple[Floats, Floats]:
        """rho and its first derivative at c = 1."""

    @abstractmethod
    def bend(self, v: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives at c = 1."""

    def for_dimension(self, dimension: Floats) -> Rho:
        """The member for distances with these degrees of freedom."""
        return self

    def level(self, dimension: float, n_groups: int) -> float:
        """b, the mean loss that defines the M-scale of whole groups."""
        return 0.5

    def __call__(self, u: Floats) -> Floats:
        """rho(u)."""
        return self.evaluate(np.asarray(u, dtype=float))[0]

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        """rho(u) and W(u)."""
        if self.c == 1:
            return self.curve(u)
        factor = self.c**-2
        loss, weight = self.curve(u * factor)
        return loss, weight * factor

    def derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """W(u) and W'(u)."""
        if self.c == 1:
            return self.bend(u)
        factor = self.c**-2
        weight, slope = self.bend(u * factor)
        return weight * factor, slope * factor**2


@dataclass(frozen=True)
class Optimal(Rho):
    """Muler and Yohai's polynomial. Its weight is flat up to v = 4 and a cubic step down to v = 9."""

    widening: ClassVar[float | None] = 2.7**0.5

    def curve(self, v: Floats) -> tuple[Floats, Floats]:
        """With t = (v - 4) / 5 within [0, 1]: rho = (min(v, 9) - 5 t^3 + 2.5 t^4) / 6.5, and its derivative."""
        capped = v.clip(0, 9)
        t = capped.clip(4, 9)
        t -= 4
        t /= 5
        square = t * t
        loss = t * 2.5
        loss -= 5
        loss *= square
        loss *= t
        loss += capped
        loss *= 1 / 6.5
        return loss, self._weight(t, square)

    def bend(self, v: Floats) -> tuple[Floats, Floats]:
        """W = (1 - 3 t^2 + 2 t^3) / 6.5, and its derivative."""
        t = v.clip(4, 9)
        t -= 4
        t /= 5
        square = t * t
        slope = square - t
        slope *= 1.2 / 6.5
        return self._weight(t, square), slope

    @staticmethod
    def _weight(t: Floats, square: Floats) -> Floats:
        # In place, and exactly zero at t = 1: far outliers multiply this by enormous numbers.
        weight = t + t
        weight -= 3
        weight *= square
        weight += 1
        weight *= 1 / 6.5
        return weight


@dataclass(frozen=True)
class Bisquare(Rho):
    """Tukey's biweight."""

    c: float = 2.66
    widening: ClassVar[float | None] = 3.51 / 2.66

    def curve(self, v: Floats) -> tuple[Floats, Floats]:
        """rho = 1 - (1 - v)^3 up to v = 1, and its derivative."""
        rest = 1 - v.clip(0, 1)
        square = rest * rest
        return 1 - square * rest, 3 * square

    def bend(self, v: Floats) -> tuple[Floats, Floats]:
        """W = 3 (1 - v)^2, and its derivative."""
        rest = 1 - v.clip(0, 1)
        return 3 * rest * rest, -6 * rest


@dataclass(frozen=True)
class Rocke(Rho):
    """Rocke's band around v = 1, narrowed so that about `alpha` of clean groups fall beyond it."""

    alpha: float = 0.01
    half_width: float | Floats = 1.0

    @property
    def peak(self) -> float:
        """The middle of the band."""
        return self.c**2

    def for_dimension(self, dimension: Floats) -> Rho:
        """The band whose upper end is the chi-square's 1 - alpha quantile over its mean, and at most 2."""
        return replace(self, half_width=np.minimum(chdtri(dimension, self.alpha) / dimension - 1, 1))

    def level(self, dimension: float, n_groups: int) -> float:
        """b = (1 - p / n) / 2, which gives the highest breakdown point."""
        return 0.5 * (1 - dimension / n_groups)

    def curve(self, v: Floats) -> tuple[Floats, Floats]:
        """With t = (v - 1) / half_width within [-1, 1]: rho = 1/2 + t (3 - t^2) / 4, and its derivative."""
        t = ((v - 1) / self.half_width).clip(-1, 1)
        return 0.5 + t * (3 - t * t) / 4, 0.75 * (1 - t * t) / self.half_width

    def bend(self, v: Floats) -> tuple[Floats, Floats]:
        """W = 3 (1 - t^2) / (4 half_width), and its derivative."""
        t = ((v - 1) / self.half_width).clip(-1, 1)
        return 0.75 * (1 - t * t) / self.half_width, -1.5 * t * (np.abs(t) < 1) / self.half_width**2


FAMILIES: dict[str, type[Rho]] = {"optimal": Optimal, "bisquare": Bisquare, "rocke": Rocke}
