"""What a family must supply, and what follows from that. `linear` is a row's linear predictor, effects included."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.special import logit

from .._arrays import Bools, Floats, Ints
from .base import Model, Observation, ShapeParameter
from .links import Expansion
from .regressors import Regressors

# Of central differences in `shape` and in the log precisions, which are of order 1.
STEP = 3e-4
# No count is sought beyond this, from where floats skip whole numbers.
_LARGEST_COUNT = 2.0**53
# Of Newton's method for the shape that has given parameters. Each is at most 1.
_INVERSION_STEPS = 100


@dataclass(frozen=True)
class Family(Observation, ABC):
    """A law with a density that is not Gaussian in the linear predictor.

    A subclass needs `derivatives`, `cdf`, `draw`, `typical`, `rough_linear` and `log_stray_density`. All of them
    broadcast over leading axes of `linear`.
    """

    link: str = ""
    shape: Floats = field(default_factory=lambda: np.zeros(0))  # its own parameters, each free on the whole line
    log_precisions: Floats | float = 0.0  # (N,) log h, by which a row's level is less dispersed than the typical one
    dispersion_by: Regressors | None = None  # whose slopes end the shape

    is_linear = False
    is_gaussian = False
    has_scale = False
    by_row: ClassVar[tuple[str, ...]] = ("log_precisions",)
    links: ClassVar[tuple[str, ...]] = ()  # the first is the default
    reads: ClassVar[str] = "counts"  # which reader of `reading.responses` makes its response
    first_shape: ClassVar[tuple[float, ...]] = ()
    # Whether `log_precisions` has any effect. Unless the family has a scale, shape[0] is then its log dispersion.
    has_spreads: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    is_quadratic: ClassVar[bool] = False  # whether its log density is, so that Laplace's approximation is exact
    # Whether the responses have so few values that a whole level may have answered at random.
    is_bounded: ClassVar[bool] = False
    wider: ClassVar[str] = ""  # the family to use if this one is too narrow

    @abstractmethod
    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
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
        up_to = self.cdf(y, linear)
        return np.where(y > 0, self.cdf(np.maximum(y - 1, 0), linear) if self.is_discrete else up_to, 0.0), 1 - up_to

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

    def unrounded(self, y: Floats, rng: np.random.Generator) -> Floats:
        """The responses as the judge sees them. A density would shrink to a spike on values that rounding has tied."""
        return y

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
        """About the highest that any linear predictor gives each response. That of a probability is at most 0."""
        return np.zeros(len(y))

    def with_shape(self, shape: Floats) -> Family:
        return replace(self, shape=np.asarray(shape, dtype=float))

    def with_parameters(self, values: Floats) -> Family:
        """From the values that `parameters` reports, by Newton's method. The shape is NaN if none has them."""
        kinds = [parameter.kind for parameter in self.parameters()]
        wanted = _freed(values, kinds)

        def at(shape: Floats) -> Floats:
            return _freed(np.array([parameter.value for parameter in self.with_shape(shape).parameters()]), kinds)

        shape = self.shape
        for _ in range(_INVERSION_STEPS if np.isfinite(wanted).all() and len(wanted) else 0):
            slopes = np.array([at(shape + STEP * unit) - at(shape) for unit in np.eye(len(kinds), len(shape))]) / STEP
            step = np.linalg.solve(slopes.T, wanted - at(shape))
            shape = shape + step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-11:
                return self.with_shape(shape)
        return self.with_shape(shape * np.nan)

    @property
    def n_pinned(self) -> int:
        """The first entries of the shape that are not estimated. A first threshold yields to the intercept."""
        return int(self.absorbs_intercept)

    @property
    def log_dispersion(self) -> Floats:
        if self.dispersion_by is None:
            return self.shape[0]  # type: ignore[no-any-return]
        return self.shape[0] + self.dispersion_by.columns @ self.shape[len(self.first_shape) :]

    def own_parameters(self) -> list[ShapeParameter]:
        """Those of the shape beside the dispersion."""
        return []

    def parameters(self) -> list[ShapeParameter]:
        if not self.has_spreads or self.has_scale:
            return self.own_parameters()
        values = self._dispersion_coefficients()
        if self.dispersion_by is None:
            return [ShapeParameter("Dispersion", float(np.exp(values[0])), "positive"), *self.own_parameters()]
        return [*self.own_parameters(), *coefficients("scale", self.dispersion_by, values)]

    def _dispersion_coefficients(self) -> Floats:
        if self.dispersion_by is None:
            return self.shape[:1]
        return self.dispersion_by.to_user @ np.append(self.shape[0], self.shape[len(self.first_shape) :])

    def shape_columns(self) -> list[tuple[int, Floats | None]]:
        """For each entry of the shape: the intercept whose slope it is, and its column; or else itself, and None."""
        columns = () if self.dispersion_by is None else self.dispersion_by.columns.T
        found: list[tuple[int, Floats | None]] = [(place, None) for place in range(len(self.shape) - len(columns))]
        return found + [(0, column) for column in columns]

    def dispersion_columns(self, count: int) -> dict[int, Floats]:
        """For each entry of the shape that moves the log dispersion of the `count` rows, by how much."""
        entries = enumerate(self.shape_columns())
        return {place: np.ones(count) if column is None else column for place, (of, column) in entries if of == 0}

    def take(self: Model, rows: Ints | slice) -> Model:
        taken = Observation.take(self, rows)
        regressors = getattr(self, "dispersion_by", None)
        return taken if regressors is None else replace(taken, dispersion_by=regressors.take(rows))  # type: ignore[call-arg]

    @property
    def regressors(self) -> dict[str, Regressors]:
        return {} if self.dispersion_by is None else {"scale": self.dispersion_by}

    def on_rows(self, columns: Mapping[str, Floats], count: int) -> Family:
        regressors = self.dispersion_by and self.dispersion_by.on_rows(columns.get("scale"), count)
        return replace(self, dispersion_by=regressors, log_precisions=0.0)

    def standardised_slopes(self) -> Floats:
        """(r, len(shape)) gives the slopes that a prior applies to, for predictors of deviation 1."""
        return np.zeros((0, len(self.shape)))

    @property
    def n_noise_shape(self) -> int:
        """The first entries of the shape that a fit reports as its scale and `scale_formula`."""
        return 0

    def with_noise(self, scale: Floats, weights: Floats | None) -> Family:
        """With the residual model of a family that has a scale."""
        return self

    def in_units(self, unit: float, variance: float) -> Family:
        """Such a family for its response over the `unit`. Where its noise is known, it has this variance."""
        return self

    def with_log_precisions(self, log_precisions: Floats | float) -> Family:
        return replace(self, log_precisions=log_precisions)

    def started(self, y: Floats) -> Family:
        """With a first guess of `shape`."""
        count = 0 if self.dispersion_by is None else self.dispersion_by.columns.shape[1]
        return self.with_shape(np.append(self.first_shape, np.zeros(count)))

    def stand_in(self, places: Floats) -> Floats:
        """Responses that the family takes, for reading a model that has none yet."""
        return places % 2

    def is_measured(self, y: Floats) -> Bools:
        """Which responses have a size. The others, such as a hurdle's zeros, are a yes or no, and never strays."""
        return np.ones(len(y), dtype=bool)

    def log_chance_measured(self, linear: Floats) -> Floats | float:
        """That of a response with a size. A stray has the same, so that only its size is judged."""
        return 0.0

    def by_shapes(self, y: Floats, linear: Floats) -> Floats:
        """(m, 3, ...) `by_shape` for each entry that is estimated."""
        entries = self.shape_columns()[self.n_pinned :]
        found = {place: np.array(self.by_shape(y, linear, place)) for place in {place for place, _ in entries}}
        parts = [found[place] if column is None else found[place] * column for place, column in entries]
        return np.reshape(parts, (len(entries), 3, *linear.shape))

    def shape_scores(self, y: Floats, linear: Floats, weights: Floats) -> Floats:
        """(N, m) the derivatives of the log density in those entries, summed over (K, N) weighted nodes."""
        entries = self.shape_columns()[self.n_pinned :]
        found = {}
        for place in {place for place, _ in entries}:
            step = STEP * np.eye(len(self.shape))[place]
            above, below = (self.with_shape(self.shape + move).log_density(y, linear) for move in (step, -step))
            found[place] = (weights * (above - below)).sum(axis=0) / (2 * STEP)
        columns = [found[place] if column is None else found[place] * column for place, column in entries]
        return np.reshape(columns, (len(entries), len(y))).T

    def by_shape(self, y: Floats, linear: Floats, place: int) -> tuple[Floats, Floats, Floats]:
        """The derivatives, in one entry of `shape`, of the log density and of its first two derivatives."""
        step = STEP * np.eye(len(self.shape))[place]
        return _difference(self.with_shape(self.shape + step), self.with_shape(self.shape - step), y, linear)

    def by_precision(self, y: Floats, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """The same in log h."""
        above = self.with_log_precisions(self.log_precisions + STEP)
        return _difference(above, self.with_log_precisions(self.log_precisions - STEP), y, linear)


def shape_neighbours(observation: Observation, step: float) -> dict[int, tuple[Observation, Observation]]:
    """The model a step either way in each entry of its shape that is not of a scale, by its place among those."""
    if not isinstance(observation, Family):
        return {}
    moves = step * np.eye(len(observation.shape))[observation.n_noise_shape :]
    shape = observation.shape
    return {
        place: (observation.with_shape(shape + move), observation.with_shape(shape - move))
        for place, move in enumerate(moves)
    }


def coefficients(side: str, regressors: Regressors, values: Floats) -> list[ShapeParameter]:
    pairs = zip(regressors.names, values, strict=True)
    return [ShapeParameter(f"{side}: {name}", float(value), "coefficient") for name, value in pairs]


def _freed(values: Floats, kinds: list[str]) -> Floats:
    """Each on a scale on which it may take any value."""
    scales = {"positive": np.log, "share": logit, "power": lambda power: logit(power - 1)}
    return np.array([scales.get(kind, float)(value) for kind, value in zip(kinds, values, strict=True)], dtype=float)


def least_count(reaches: Callable[[Floats], Bools], shape: tuple[int, ...]) -> Floats:
    """The least whole y, from 0, at which a rising condition holds: doubled until it does, and then bisected."""
    low = np.full(shape, -1.0)
    high = np.zeros(shape)
    while not (is_enough := reaches(high) | (high > _LARGEST_COUNT)).all():
        low = np.where(is_enough, low, high)
        high = np.where(is_enough, high, 2 * high + 1)
    while (high - low > np.maximum(1, 1e-9 * high)).any():
        middle = np.ceil((low + high) / 2)
        is_enough = reaches(middle) | (middle == high)
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    return high


def _difference(above: Family, below: Family, y: Floats, linear: Floats) -> tuple[Floats, Floats, Floats]:
    high = above.derivatives(y, linear)
    low = below.derivatives(y, linear)
    value = high.value - low.value + (above.constant(y) - below.constant(y))
    return value / (2 * STEP), (high.first - low.first) / (2 * STEP), (high.second - low.second) / (2 * STEP)
