"""What an observation model must supply. `linear` is always a row's linear predictor, random effects included."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from .._arrays import Bools, Floats, Ints
from .regressors import Regressors
from .transformations import Transformation

Model = TypeVar("Model", bound="Observation")


class ShapeParameter(NamedTuple):
    """One parameter of a family, as it is reported."""

    name: str
    value: float
    kind: str  # "positive", "share", "location", "power" or "coefficient", which decides its interval


@dataclass(frozen=True)
class Observation:
    """The Gaussian model of a transformed response, whose noise is part of Sigma. It is the base of all others."""

    transformation: Transformation = field(default_factory=Transformation)

    name: ClassVar[str] = "gaussian"
    # Whether the estimators that are built on y - X beta apply.
    is_linear: ClassVar[bool] = True
    # Whether the response is Gaussian and uncensored, so that REML applies.
    is_gaussian: ClassVar[bool] = True
    # Whether the noise has a variance of its own, the fit's `scale`.
    has_scale: ClassVar[bool] = True
    has_known_variances: ClassVar[bool] = False
    # Whether thresholds stand in for the intercept.
    absorbs_intercept: ClassVar[bool] = False
    # The fields that hold one value for each row.
    by_row: ClassVar[tuple[str, ...]] = ()

    def take(self: Model, rows: Ints | slice) -> Model:
        taken = {name: value[rows] for name in self.by_row if np.ndim(value := getattr(self, name))}
        return replace(self, **taken) if taken else self

    def on_rows(self: Model, columns: Mapping[str, Floats], count: int) -> Model:
        """For means on other rows, given the columns of the formula's other sides, "scale" and "zeros"."""
        return self

    def for_responses(self: Model, y: Floats) -> Model:
        """With anything that it takes from the responses once and for all."""
        return self

    @property
    def regressors(self) -> dict[str, Regressors]:
        """By side, those that it has."""
        return {}

    @property
    def mean_needs_dispersion(self) -> bool:
        return False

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
        return True

    @property
    def has_free_scale(self) -> bool:
        """Whether a residual variance is estimated."""
        return self.has_scale and not self.has_known_variances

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
