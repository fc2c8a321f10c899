"""What an observation model must supply. `linear` is always a row's linear predictor, random effects included."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy.special import gammaln

from .._arrays import Bools, Floats, Ints
from .links import Derivatives
from .transformations import Transformation

Model = TypeVar("Model", bound="Observation")
# Of central differences in `shape` and in the log precisions, which are of order 1.
STEP = 3e-4
# Beyond this, Stirling's series is more exact than a difference of log Gamma.
_STIRLING = 50.0


class ShapeParameter(NamedTuple):
    """One parameter of a family, as it is reported."""

    name: str
    value: float
    kind: str  # "positive", "share" or "location", which decides its interval


@dataclass(frozen=True)
class Observation:
    """The Gaussian model of a transformed response, whose noise is part of Sigma. It is the base of all others."""

    transformation: Transformation = field(default_factory=Transformation)

    name: ClassVar[str] = "gaussian"
    # Whether the estimators that are built on y - X beta apply.
    is_linear: ClassVar[bool] = True
    # Whether the noise has a variance of its own, the fit's `scale`.
    has_scale: ClassVar[bool] = True
    # Whether thresholds stand in for the intercept.
    absorbs_intercept: ClassVar[bool] = False
    # The fields that hold one value for each row.
    by_row: ClassVar[tuple[str, ...]] = ()

    def take(self: Model, rows: Ints | slice) -> Model:
        taken = {name: value[rows] for name in self.by_row if np.ndim(value := getattr(self, name))}
        return replace(self, **taken) if taken else self

    def typical(self, linear: Floats) -> Floats:
        """The linear predictor, turned back to the response."""
        return self.transformation.undo(linear)

    def expected(self, linear: Floats) -> Floats:
        """What is averaged over `linear` to give the mean. With a scale, `linear` then includes the noise."""
        return self.typical(linear)

    def observed(self, y: Floats) -> Floats:
        """The stored responses on the scale of `expected`."""
        return self.transformation.undo(y)

    @property
    def ratios(self) -> tuple[str, float] | None:
        """If exp(c x a difference of linear predictors) is a ratio: its name, and c."""
        base = self.transformation.log_base
        return None if base is None else ("Ratio", base)

    @property
    def title(self) -> str:
        return self.name

    @property
    def is_typical_by_link(self) -> bool:
        """Whether `typical` needs nothing but the linear predictor."""
        return all(parameter.kind == "positive" for parameter in self.parameters())

    @property
    def has_known_noise(self) -> bool:
        """Whether a single row can be told from an effect of its own."""
        return False

    @property
    def reading(self) -> str:
        """How labels became numbers, if a sign or a mean rests on that."""
        return ""

    @property
    def is_exact(self) -> Bools | bool:
        """Which responses are values, and not bounds."""
        return True

    @property
    def categories(self) -> tuple[object, ...]:
        """The labels of a response whose `typical` value is a probability for each."""
        return ()

    def parameters(self) -> list[ShapeParameter]:
        """Those beside the coefficients, the variances and the scale."""
        return []


@dataclass(frozen=True)
class Family(Observation, ABC):
    """A law with a density that is not Gaussian in the linear predictor.

    A subclass needs `derivatives`, `cdf`, `draw`, `typical`, `rough_linear` and `log_stray_density`. All of them
    broadcast over leading axes of `linear`.
    """

    link: str = ""
    shape: Floats = field(default_factory=lambda: np.zeros(0))  # its own parameters, each free on the whole line
    log_precisions: Floats | float = 0.0  # (N,) log h, by which a row's level is less dispersed than the typical one

    is_linear = False
    has_scale = False
    by_row: ClassVar[tuple[str, ...]] = ("log_precisions",)
    links: ClassVar[tuple[str, ...]] = ()  # the first is the default
    reads: ClassVar[str] = "counts"  # which reader of `reading.responses` makes its response
    first_shape: ClassVar[tuple[float, ...]] = ()
    has_spreads: ClassVar[bool] = False  # whether `log_precisions` has any effect
    # Whether the responses have so few values that a whole level may have answered at random.
    is_bounded: ClassVar[bool] = False
    wider: ClassVar[str] = ""  # the family to use if this one is too narrow

    @abstractmethod
    def derivatives(self, y: Floats, linear: Floats) -> Derivatives:
        """Of the log density, less `constant`."""

    def constant(self, y: Floats) -> Floats:
        """The part of the log density that is free of `linear`."""
        return np.zeros(len(y))

    @abstractmethod
    def cdf(self, y: Floats, linear: Floats) -> Floats:
        """P(Y <= y)."""

    @abstractmethod
    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        """One response for each row."""

    @abstractmethod
    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        """A finite linear predictor that would suit each response alone, dithered so that none are tied."""

    @abstractmethod
    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """Of a wide law that ignores the predictors. `centre` is on the scale of `linear`, and `spread` up to 1."""

    @abstractmethod
    def noise_variance(self, linear: Floats) -> Floats:
        """The variance that a row's own noise has on the scale of `linear`, for R2 and the ICC."""

    def tails(self, y: Floats, linear: Floats) -> tuple[Floats, Floats]:
        """The probabilities of a lower and of a higher response."""
        return np.where(y > 0, self.cdf(np.maximum(y - 1, 0), linear), 0.0), 1 - self.cdf(y, linear)

    def drawn(self, linear: Floats, rng: np.random.Generator) -> tuple[Floats, Family]:
        """A draw, with the model that says how to read it."""
        return self.draw(linear, rng), self

    def observed(self, y: Floats) -> Floats:
        return y

    def widened(self, y: Floats) -> Family:
        """The widest honest law for such responses, under which strays are judged. It is yet to be `started`."""
        return self

    def in_honest_pile(self, y: Floats) -> Bools:
        """Which responses a process of its own may honestly give in any number, as it may a count of zero."""
        return np.zeros(len(y), dtype=bool)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        """-d log Var(Y) / d log h: the share of a row's variance that its level's dispersion governs."""
        return np.zeros(len(y))

    @property
    def can_stray(self) -> Bools | bool:
        """Which responses can be outliers by themselves."""
        return True

    @property
    def has_known_noise(self) -> bool:
        return not self.has_scale and not self.categories and bool(np.any(self.can_stray))

    @property
    def title(self) -> str:
        return f"{self.name} ({self.link})"

    def log_density(self, y: Floats, linear: Floats) -> Floats:
        return self.derivatives(y, linear).value + self.constant(y)

    def best_log_density(self, y: Floats) -> Floats:
        """At least the highest that any linear predictor gives each response. That of a probability is 0."""
        return np.zeros(len(y))

    def with_shape(self, shape: Floats) -> Family:
        return replace(self, shape=np.asarray(shape, dtype=float))

    def with_parameters(self, values: Floats) -> Family:
        """From the values that `parameters` reports."""
        kinds = [parameter.kind for parameter in self.parameters()]
        return self.with_shape(np.log(values) - np.log1p(-np.where(np.isin(kinds, "share"), values, 0)))

    def with_log_precisions(self, log_precisions: Floats | float) -> Family:
        return replace(self, log_precisions=log_precisions)

    def started(self, y: Floats) -> Family:
        """With a first guess of `shape`."""
        return self.with_shape(np.array(self.first_shape))

    def by_shape(self, y: Floats, linear: Floats, place: int) -> tuple[Floats, Floats, Floats]:
        """The derivatives, in one entry of `shape`, of the log density and of its first two derivatives."""
        step = STEP * np.eye(len(self.shape))[place]
        return _difference(self.with_shape(self.shape + step), self.with_shape(self.shape - step), y, linear)

    def by_precision(self, y: Floats, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """The same in log h."""
        above = self.with_log_precisions(self.log_precisions + STEP)
        return _difference(above, self.with_log_precisions(self.log_precisions - STEP), y, linear)


def _difference(above: Family, below: Family, y: Floats, linear: Floats) -> tuple[Floats, Floats, Floats]:
    high = above.derivatives(y, linear)
    low = below.derivatives(y, linear)
    value = high.value - low.value + (above.constant(y) - below.constant(y))
    return value / (2 * STEP), (high.first - low.first) / (2 * STEP), (high.second - low.second) / (2 * STEP)


def log_rising(size: Floats | float, count: Floats | float) -> Floats:
    """log Gamma(size + count) - log Gamma(size) - count log(size), which tends to zero as the size grows."""
    direct = gammaln(size + count) - gammaln(size) - count * np.log(size)
    if np.max(size) < _STIRLING:
        return direct
    total = size + count
    series = (total - 0.5) * np.log1p(count / size) - count + (1 / total - 1 / size) / 12
    series -= (total**-3.0 - size**-3.0) / 360
    return np.where(size < _STIRLING, direct, series)
