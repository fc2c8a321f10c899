"""From the formula's left side and the response's arguments to the stored response and its observation model."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._typing import Unchecked
from ..design.limits import MAX_COUNT
from ..exceptions import DataError, OptionError, ResponseWarning, SizeLimitError, listing, warn
from ..observation import Censored, Family, Hurdle, KnownNormal, Normal, Observation
from ..observation.transformations import BoxCox, Transformation, Unknown
from .containers import Table
from .factors import Levels
from .formulas import Factors, quoted
from .left_side import column_named, confirmed_transformation, spelled_transformation
from .limits import limits_under, on_limits, upper_limits
from .parts import with_regressors
from .ranges import as_events, refuse_out_of_range, refuse_rows
from .recipe import Recipe
from .response_arguments import ResponseArguments
from .values import as_numbers, is_missing

# Each has a threshold, and a response with more is as good as continuous.
MOST_CATEGORIES = 30
_BOUND = re.compile(r"\s*[<>≤≥]")


@dataclass(frozen=True)
class Response:
    name: str
    y: Floats  # on the scale that is modelled
    observation: Observation
    measured: Floats | None = None  # before Box and Cox's transformation
    remarks: tuple[str, ...] = ()


class ResponseReader:
    """`table` is the user's with the columns that the arguments bring, and `columns` are those that no row may lack."""

    def __init__(self, arguments: ResponseArguments, code: str, table: Table) -> None:
        self.arguments = arguments.checked()
        self.table = table
        self.columns: list[str] = []
        self._code = code
        for what in ("trials", "exposure", "censored", "variances"):
            if getattr(self.arguments, what) is not None:
                self.arguments = replace(self.arguments, **{what: self._column(getattr(self.arguments, what), what)})  # type: ignore[arg-type]
        self._refuse_bounds_as_text()
        if self.arguments.limits is not None:
            low, high = self.arguments.limits
            limits = (self._limit(low, "low limit", -np.inf), self._limit(high, "high limit", np.inf))
            self.arguments = replace(self.arguments, limits=limits)
        if self.arguments.is_censored:
            self._pull_in()

    def _with(self, name: str, values: pd.Series | Floats) -> None:
        self.table = replace(self.table, frame=self.table.frame.assign(**{name: pd.Series(values).array}))

    def _column(self, given: Unchecked, what: str) -> str:
        """The name of the column that an argument means. Values, or one number, become a column."""
        if isinstance(given, Real):
            given = np.full(len(self.table), given)
        values = self.table.vector(given, what)
        name = given if isinstance(given, str) else what if what not in self.table else f"the {what}"
        if not isinstance(given, str):
            self._with(name, values)
        self.columns.append(name)
        return name

    def _numbers(self, name: str) -> Floats:
        """A whole column, with NaN where it is missing."""
        column = self.table.column(name)
        known = ~is_missing(column)
        out = np.full(len(column), np.nan)
        if column.dtype.kind == "f":
            return np.where(known, column.to_numpy(dtype=float, na_value=np.nan), out)
        out[known] = as_numbers(column[known], name, self.table.index[known], "Give numbers.")
        return out

    def _limit(self, given: Unchecked, what: str, absent: float) -> float | str | None:
        """A row whose limit is missing has none, and is kept."""
        if isinstance(given, Real) and float(given) == -absent:
            raise OptionError(f"A {what} of {given} would censor every value. Give None for no limit.")
        if given is None or (isinstance(given, Real) and not np.isfinite(float(given))):
            return None
        if isinstance(given, Real):
            return float(given)
        name = self._column(given, what)
        values = self._numbers(name)
        self._with(name, np.where(np.isnan(values), absent, values))
        return name

    def _refuse_bounds_as_text(self) -> None:
        name = column_named(spelled_transformation(self._code).response)
        if name not in self.table or self.arguments.family != "gaussian":
            return
        column = self.table.column(name)
        if column.dtype.kind == "O" and (
            bounds := [v for v in column.unique() if isinstance(v, str) and _BOUND.match(v)]
        ):
            text = f"data[{name!r}].astype(str).str.strip()"
            raise DataError(
                f"The column {name!r} holds text such as {listing(bounds, 3)}. Give the side and the number apart: "
                f"data['side'] = {text}.str[0].map({{'<': -1, '>': 1}}).fillna(0), then data[{name!r}] = "
                f"pd.to_numeric({text}.str.lstrip('<>=')), and fit with censored='side'."
            )

    def _limits_in(self, column: Callable[[str], Floats], length: int) -> list[Floats]:
        found = []
        for limit, absent in zip(self.arguments.limits, (-np.inf, np.inf), strict=True):
            found.append(
                column(limit) if isinstance(limit, str) else np.full(length, absent if limit is None else limit)
            )
        return found

    def _pull_in(self) -> None:
        """Put each censored value at its limit before the left side sees it, so that a zero there has a logarithm."""
        spelled = spelled_transformation(self._code)
        name = column_named(spelled.response)
        if isinstance(spelled, Unknown) or name not in self.table:
            raise OptionError(
                "limits and censored are in the units of one column, so the left side must be a column of the data, "
                f"or its logarithm, root or reciprocal, and not {self._code!r}. Make that a column."
            )
        assert name is not None
        values = self._numbers(name)
        if self.arguments.limits is not None:
            low, high = self._limits_in(self._numbers, len(values))
            refuse_rows(low >= high, self.table.index, low, "The low limit must be below the high", "Give (low, high).")
            values = on_limits(values, low, high)
        else:
            self._warn_of_blank_bounds(name, np.isnan(values) & (np.abs(self._numbers(self.arguments.censored)) == 1))
            # "At most zero" has no logarithm. It says as much as "at most the least value seen".
            floor = -getattr(spelled, "shift", 0.0)
            needs_positive = self.arguments.boxcox is not None or spelled.log_base is not None
            if needs_positive and (values > floor).any():
                is_covered = (self._numbers(self.arguments.censored) == -1) & (values == floor)
                values = np.where(is_covered, values[values > floor].min(), values)
        self._with(name, values)

    def _warn_of_blank_bounds(self, name: str, is_blank: Bools) -> None:
        if is_blank.any():
            warn(
                f"{is_blank.sum():,} rows are marked as censored but have no value of {name!r}, and are dropped. That "
                "biases the fit. Enter the limit as their value.",
                ResponseWarning,
            )

    def with_exposure(self, sides: dict[str, tuple[Factors, ...]]) -> dict[str, tuple[Factors, ...]]:
        """Exposure is an offset of its logarithm, and so follows new rows as any offset does."""
        name = self.arguments.exposure
        if name is None:
            return sides
        return sides | {"offset": (*sides["offset"], (f"offset(np.log({quoted(name)}))",))}

    def read(self, recipe: Recipe) -> Response:
        """On the rows used."""
        arguments = self.arguments
        if arguments.exposure is not None:
            exposure = as_numbers(recipe.table[arguments.exposure], arguments.exposure, recipe.index, "Give numbers.")
            fault = f"The exposure {arguments.exposure!r} must be positive"
            refuse_rows(exposure <= 0, recipe.index, exposure, fault, "A row with none says nothing; leave it out.")
        value = recipe.factor(self._code).fitted
        if arguments.family == "gaussian":
            return self._read_numbers(recipe, value)
        response = self.read_family(recipe, value, arguments.family_model())
        self._require_zeros(response.y)
        if (
            getattr(response.observation, "has_spreads", False)
            and np.max(getattr(response.observation, "trials", 2)) == 1
        ):
            raise DataError("With one trial in each row there is no dispersion to estimate. Use family='binomial'.")
        if np.ptp(response.observation.observed(response.y)) == 0:
            raise DataError(f"The response {self._code!r} has the same value in every row, so nothing can be fitted.")
        family = with_regressors(response.observation, recipe).for_responses(response.y)
        started = family.started(response.y)  # type: ignore[attr-defined]
        return replace(response, observation=replace(started, transformation=Transformation(self._code)))

    def read_family(self, recipe: Recipe, value: Levels | Floats, family: Family) -> Response:
        readers = {"counts": self._read_counts, "events": self._read_events, "ratings": self._read_ratings}
        if family.reads in readers:
            return readers[family.reads](recipe, value, family)
        y = self._one_column(value)
        refuse_out_of_range(y, family, self._code, recipe.index)
        return Response(self._code, y, family)

    def _require_zeros(self, y: Floats) -> None:
        arguments = self.arguments
        if (arguments.zero_inflation or arguments.hurdle) and y.min() > 0:
            what = "hurdle" if arguments.hurdle else "zero_inflation"
            raise DataError(f"The response {self._code!r} is never zero. Leave {what} out.")
        if arguments.hurdle and len(np.unique(y[y > 0])) < 2:
            raise DataError(
                f"Above zero, {self._code!r} never varies. Model whether it is zero, with family='binomial'."
            )
        if arguments.family == "ordered-beta" and len(np.unique(y[(y > 0) & (y < 1)])) < 2:
            raise DataError(f"{self._code!r} hardly has a value between 0 and 1. Use family='binomial'.")

    def weights(self, recipe: Recipe) -> Floats:
        """From the known variances."""
        name = self.arguments.variances
        variances = as_numbers(recipe.table[name], name, recipe.index, "Give each row's squared standard error.")
        fault = f"The variance {name!r} must be positive"
        refuse_rows(variances < 1e-100, recipe.index, variances, fault, "Correct it, or set it to NaN to drop the row.")
        return 1 / variances

    def _one_column(self, value: Levels | Floats) -> Floats:
        name = self._code
        if isinstance(value, Levels):
            raise DataError(
                f"The response {name!r} is {'boolean' if value.labels.dtype == bool else 'text or categorical'}, and "
                "must be numeric. Convert it with pd.to_numeric; for yes or no use family='binomial', and for "
                "ratings family='ordinal'."
            )
        if value.shape[1] != 1:
            raise DataError(
                f"The response {name!r} has several columns. Fit one at a time; for events and non-events use "
                "family='binomial'."
            )
        return np.array(value[:, 0])

    def _whole(self, values: Floats, what: str, index: pd.Index, remedy: str) -> Floats:
        is_bad = (values < 0) | (np.abs(values - np.rint(values)) > 1e-8) | (values > 2**53)
        refuse_rows(is_bad, index, values, f"{what} must be a whole number of at least 0", remedy)
        if np.median(values) > MAX_COUNT:
            raise SizeLimitError(
                f"{what} has the median {np.median(values):.3g}; the limit is {MAX_COUNT:,}. Counts so large have next "
                "to no noise of their own, so model their logarithm, or a share's logit, as a Gaussian response."
            )
        return np.rint(values)

    def _read_counts(self, recipe: Recipe, value: Levels | Floats, family: Family) -> Response:
        remedy = (
            "Set a code for a missing value to NaN. For a rate, give the count with exposure=; for amounts, use "
            "family='tweedie' or 'gamma'."
        )
        y = self._whole(self._one_column(value), f"The count {self._code!r}", recipe.index, remedy)
        return Response(self._code, y, family)

    def _read_events(self, recipe: Recipe, value: Levels | Floats, family: Family) -> Response:
        """Events with their trials, events beside non-events, or yes and no."""
        name = self.arguments.trials
        index = recipe.index
        remedy = "Give the number of events with trials=, or write cbind(yes, no). For shares use family='beta'."
        remarks: tuple[str, ...] = ()
        if name is None and not isinstance(value, Levels) and value.shape[1] == 2:
            y, others = (self._whole(column, f"Each of {self._code!r}", index, remedy) for column in value.T)
            trials = y + others
        elif name is not None:
            trials = self._whole(as_numbers(recipe.table[name], name, index, "Give numbers."), repr(name), index, "")
            y, are_proportions, remarks = as_events(
                self._one_column(value), trials, self.arguments.proportions, self._code, index
            )
            self.arguments = replace(self.arguments, proportions=are_proportions)
            y = self._whole(y, f"The number of events {self._code!r}", index, remedy)
            refuse_rows(y > trials, index, y, f"{self._code!r} must be at most the trials {name!r}", "Correct either.")
        else:
            return self._read_yes_or_no(index, value, family, remedy)
        refuse_rows(trials == 0, index, trials, "The number of trials must be positive", "Leave those rows out.")
        return Response(self._code, y, replace(family, trials=trials), remarks=remarks)  # type: ignore[call-arg]

    def _read_yes_or_no(self, index: pd.Index, value: Levels | Floats, family: Family, remedy: str) -> Response:
        if family.has_spreads:
            raise OptionError(f"family={family.name!r} needs several trials in a row. {remedy}")
        if not isinstance(value, Levels):
            y = self._one_column(value)
            refuse_rows((y != 0) & (y != 1), index, y, f"Without trials, {self._code!r} must be 0 or 1", remedy)
            return Response(self._code, y, family)
        value = self._in_order(value)
        commonest = np.argsort(-np.bincount(value.codes), kind="stable")[:2]
        fault = f"{self._code!r} must be one of two labels, such as {listing(value.labels[np.sort(commonest)])}"
        labels = value.labels.to_numpy()[value.codes]
        refuse_rows(~np.isin(value.codes, commonest), index, labels, fault, "Correct those, or use family='ordinal'.")
        event = int(commonest.max())
        family = replace(family, event=listing(value.labels[[event]]))  # type: ignore[call-arg]
        return Response(self._code, (value.codes == event).astype(float), family)

    def _in_order(self, value: Levels) -> Levels:
        """Numbers, and False and True, have an order of their own, unless an ordered categorical gives another."""
        name = column_named(self._code)
        is_ordered = name in self.table and getattr(self.table.column(name).dtype, "ordered", False)
        if is_ordered or value.labels.dtype.kind not in "bif":
            return value
        order = np.argsort(value.labels.to_numpy())
        return Levels(np.argsort(order)[value.codes], value.labels[order])

    def _read_ratings(self, recipe: Recipe, value: Levels | Floats, family: Family) -> Response:
        """Whole numbers, or an ordered categorical. Categories that no row has are left out."""
        name = column_named(self._code)
        dtype = self.table.column(name).dtype if name in self.table else None
        if isinstance(value, Levels):
            if not getattr(dtype, "ordered", False) and value.labels.dtype.kind not in "bif":
                raise DataError(
                    f"The labels of {self._code!r} ({listing(value.labels)}) have no order. Give them one: "
                    f"data[{name or 'y'!r}] = pd.Categorical(data[{name or 'y'!r}], categories=[...], ordered=True)."
                )
            value = self._in_order(value)
            possible = getattr(dtype, "categories", value.labels).tolist()
            used, codes = np.unique(value.codes, return_inverse=True)
            labels = value.labels[used].tolist()
        else:
            y = self._one_column(value)
            remedy = "For other steps, use an ordered categorical."
            refuse_rows(y != np.rint(y), recipe.index, y, f"The rating {self._code!r} must be a whole number", remedy)
            used, codes = np.unique(y, return_inverse=True)
            labels = [int(label) for label in used]
            # Across a wider gap lies a code, or the scale has longer steps.
            possible = [label + 1 for label, above in zip(labels, labels[1:], strict=False) if above == label + 2]
        if len(labels) > MOST_CATEGORIES:
            raise DataError(
                f"{self._code!r} has {len(labels):,} categories; the limit is {MOST_CATEGORIES}. Fit it as a number, "
                "with limits= if values pile up at an end."
            )
        unused = [label for label in possible if label not in labels]
        remarks = (f"No row has the category {listing(unused)}, which is left out.",) if unused else ()
        places = tuple(place for place, label in enumerate(possible, 1) if label in labels)
        family = replace(family, labels=tuple(labels), places=places)  # type: ignore[call-arg]
        return Response(self._code, codes.astype(float), family, remarks=remarks)

    def _read_numbers(self, recipe: Recipe, value: Levels | Floats) -> Response:
        y = self._one_column(value)
        transformation = confirmed_transformation(self._code, y, lambda code: _first_column(recipe, code))
        measured = None
        is_zero = (y == 0) & bool(self.arguments.hurdle)
        if self.arguments.hurdle:
            self._require_zeros(np.abs(y))
            y = np.where(is_zero, np.median(np.abs(y[~is_zero])), y)
        if self.arguments.boxcox is not None:
            measured = y
            transformation = self._box_cox(y, transformation, recipe.index)
            y = transformation.apply(measured)
        observation = Observation(transformation) if self.arguments.variances is None else KnownNormal(transformation)
        if self.arguments.hurdle:
            observation = with_regressors(Hurdle(transformation, counts=Normal(), marked=is_zero), recipe)
        if self.arguments.is_censored:
            observation = self.censoring(recipe, transformation)
            if len(np.unique(y[observation.is_exact])) < 2:
                raise DataError(
                    "Nearly every value is censored. Check the limits; for two outcomes use family='binomial'."
                )
        return Response(self._code, y, observation, measured)

    def _box_cox(self, y: Floats, written: Transformation, index: pd.Index) -> BoxCox:
        if type(written) not in (Transformation, Unknown):
            raise OptionError(f"boxcox takes the place of {self._code!r}. Write {written.response} alone on the left.")
        fault = f"Under boxcox the response {self._code!r} must be positive"
        remedy = "Set a code for a missing value to NaN. For a change, model the later value; or leave boxcox out."
        refuse_rows(y < 0, index, y, fault, remedy)
        remedy = (
            f"If a zero means 'too small to measure', give that bound, as in "
            f"limits=({y[y > 0].min(initial=1e300):.3g}, "
            "None). If it means none, add hurdle=True. For counts use family='negative-binomial'."
        )
        refuse_rows(y == 0, index, y, fault, remedy)
        is_estimated = isinstance(self.arguments.boxcox, str)
        return BoxCox(
            self._code, float(np.median(y)), 1.0 if is_estimated else float(self.arguments.boxcox), is_estimated
        )

    def censoring(self, recipe: Recipe, transformation: Transformation) -> Censored:
        """Sides and limits on the scale that is modelled."""
        if isinstance(transformation, Unknown):
            raise OptionError(f"{self._code!r} is not the function that its name says. Make it a column.")
        raw = recipe.table[column_named(transformation.response)].to_numpy(dtype=float)
        name = self.arguments.censored
        if name is None:
            low, high = self._limits_in(lambda column: recipe.table[column].to_numpy(dtype=float), len(raw))
            sides = (raw >= high).astype(int) - (raw <= low)
        else:
            if recipe.table[name].dtype.kind == "b":
                raise DataError(
                    f"{name!r} is True or False, which names no side. Use -1 for 'at most', 1 for 'at least'."
                )
            codes = as_numbers(recipe.table[name], name, recipe.index, "Use -1, 0 and 1.")
            remedy = "-1 means at most the value given, 1 at least, and 0 exactly."
            refuse_rows(~np.isin(codes, (-1, 0, 1)), recipe.index, codes, f"{name!r} must be -1, 0 or 1", remedy)
            sides = codes.astype(int)
            low = -upper_limits(-raw, -sides)
            high = upper_limits(raw, sides)
        if not transformation.is_increasing:
            sides = -sides
            low, high = high, low
        limits = limits_under(transformation, low, high)
        return Censored(transformation, sides=sides, **limits)  # type: ignore[arg-type]


def _first_column(recipe: Recipe, code: str) -> Floats | None:
    value = recipe.factor(code).fitted
    return np.full(len(recipe.table), np.nan) if isinstance(value, Levels) else value[:, 0]
