"""From the response as it was measured, y, to the scale z on which it is modelled, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import boxcox, exprel

from .._arrays import Floats
from ..exceptions import OptionError

# exp of this is near the largest number whose square is finite.
_LARGEST_EXPONENT = 300


@dataclass(frozen=True)
class Transformation:
    """z = y. Subclasses are the other transformations."""

    response: str = ""  # y, as written

    kind: ClassVar[str] = "identity"

    def apply(self, values: Floats) -> Floats:
        return values

    def undo(self, values: Floats) -> Floats:
        return values

    @property
    def is_increasing(self) -> bool:
        return True

    @property
    def has_gaussian_mean(self) -> bool:
        """Whether y has a mean if z is Gaussian. It has none where a finite z stands for an infinite y."""
        return True

    @property
    def floor(self) -> float | None:
        """For a power: the z below which all stand for the least y. `undo` has a corner there."""
        return None

    @property
    def log_base(self) -> float | None:
        """The natural logarithm of the base, if differences of z stand for ratios."""
        return None


@dataclass(frozen=True)
class Unknown(Transformation):
    """A left side that is computed in some other way, and has no known inverse."""

    kind = "unknown"

    def apply(self, values: Floats) -> Floats:
        return self.undo(values)

    def undo(self, values: Floats) -> Floats:
        raise OptionError(
            "A scale other than 'link' undoes a logarithm, a square root, arcsinh, a reciprocal or boxcox=, and the "
            f"formula's left side is {self.response!r}. Use scale='link'."
        )


@dataclass(frozen=True)
class Logarithm(Transformation):
    """z = log(y + shift) / log(base)."""

    shift: float = 0.0
    base: float = np.e

    kind = "logarithm"

    def apply(self, values: Floats) -> Floats:
        return np.log(values + self.shift) / self.log_base

    def undo(self, values: Floats) -> Floats:
        return np.exp(np.minimum(self.log_base * values, _LARGEST_EXPONENT)) - self.shift

    @property
    def log_base(self) -> float:
        return float(np.log(self.base))


@dataclass(frozen=True)
class Root(Transformation):
    """z = sqrt(y + shift)."""

    shift: float = 0.0

    kind = "root"

    def apply(self, values: Floats) -> Floats:
        return np.sqrt(values + self.shift)

    def undo(self, values: Floats) -> Floats:
        return np.maximum(values, 0) ** 2 - self.shift

    @property
    def floor(self) -> float:
        return 0.0


@dataclass(frozen=True)
class InverseSine(Transformation):
    """z = arcsinh(y + shift)."""

    shift: float = 0.0

    kind = "arcsinh"

    def apply(self, values: Floats) -> Floats:
        return np.arcsinh(values + self.shift)

    def undo(self, values: Floats) -> Floats:
        return np.sinh(np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) - self.shift


@dataclass(frozen=True)
class Reciprocal(Transformation):
    """z = numerator / (y + shift), for a positive y + shift."""

    shift: float = 0.0
    numerator: float = 1.0

    kind = "reciprocal"

    def apply(self, values: Floats) -> Floats:
        return self.numerator / (values + self.shift)

    def undo(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / np.maximum(values / self.numerator, 0) - self.shift

    @property
    def is_increasing(self) -> bool:
        return self.numerator < 0

    @property
    def has_gaussian_mean(self) -> bool:
        return False


@dataclass(frozen=True)
class BoxCox(Transformation):
    """z = m + m ((y / m)^power - 1) / power, with m the median response. Near m, z has the units of y."""

    median: float = 1.0
    power: float = 1.0
    is_estimated: bool = False

    kind = "box-cox"

    def apply(self, values: Floats) -> Floats:
        return self.median * (1 + boxcox(values / self.median, self.power))

    def undo(self, values: Floats) -> Floats:
        relative = values / self.median - 1
        with np.errstate(divide="ignore", over="ignore"):
            exponent = np.log1p(np.maximum(self.power * relative, -1)) / self.power if self.power else relative
            return self.median * np.exp(exponent)

    def log_ratios(self, values: Floats) -> Floats:
        """log(y / m). The log of the Jacobian is power - 1 times this."""
        return np.log(values / self.median)

    def by_power(self, values: Floats) -> Floats:
        """dz / d power = m u^2 g'(power u), with u = log(y / m) and g(t) = (e^t - 1) / t."""
        logs = self.log_ratios(values)
        exponent = self.power * logs
        is_small = np.abs(exponent) < 1e-4
        safe = np.where(is_small, 1.0, exponent)
        slope = np.where(is_small, 1 / 2 + exponent / 3, (np.exp(safe) - exprel(safe)) / safe)
        return self.median * logs**2 * slope

    @property
    def has_gaussian_mean(self) -> bool:
        return self.power >= 0

    @property
    def floor(self) -> float:
        return self.median * (1 - 1 / self.power) if self.power > 0 else -np.inf


TRANSFORMATIONS = {
    kind.kind: kind for kind in (Transformation, Unknown, Logarithm, Root, InverseSine, Reciprocal, BoxCox)
}
