"""From `correlation`, `time`, `scale_formula` and `weights` to the design's residual model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, pair_codes
from .._typing import Unchecked
from ..design.correlations import ByLevel, Correlation
from ..design.groupings import Grouping
from ..design.limits import check_variance_parameters
from ..exceptions import DataError, IdentifiabilityError, OptionError, listing
from .rows import Arguments, Rows, correlation_class
from .times import Clock, type_of_times
from .values import as_numbers, factorise

# A column of scale_formula whose values lie this many of their ranges from zero is counted from its least value.
_FAR_FROM_ZERO = 50


def correlation_columns(given: Arguments) -> list[str]:
    """The columns of the data that `coordinates` and `correlation_by` name."""
    names = coordinate_names(given.coordinates)
    if given.correlation_by is None:
        return names
    if not isinstance(given.correlation_by, str):
        raise OptionError(f"correlation_by must be the name of a column, not {given.correlation_by!r:.60}.")
    return [*names, given.correlation_by]


def coordinate_names(coordinates: Unchecked) -> list[str]:
    if coordinates is None:
        return []
    names = [coordinates] if isinstance(coordinates, str) else coordinates
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise OptionError("coordinates must be a list of column names, such as ['row', 'column'].")
    if len(set(names)) < len(names):
        raise OptionError(f"coordinates names a column twice: {listing(names)}.")
    return list(names)


def read_coordinates(table: pd.DataFrame, names: list[str], index: pd.Index) -> Floats:
    return np.column_stack([as_numbers(table[name], name, index, "Coordinates are numbers.") for name in names])


def read_correlation(
    given: Arguments, rows: Rows, series: Ints, table: pd.DataFrame | None
) -> tuple[Correlation | None, Clock | None]:
    """The structure on these rows, and the clock of its times. `table` holds the `correlation_columns`."""
    kind = correlation_class(given)
    if kind is None:
        return None, None
    codes = pair_codes(rows.groups.codes, series)
    clock = None
    if kind.needs == "coordinates":
        assert table is not None
        times = read_coordinates(table, coordinate_names(given.coordinates), rows.index)
        if not given.nugget:
            _require_distinct_points(codes, times, rows.index)
    elif kind.needs == "nothing":
        times = np.zeros(len(codes))
    else:
        times, clock = _times(kind, rows, codes)
    correlation = kind.on(series, rows.groups.codes, times)
    if given.nugget:
        correlation = replace(correlation, has_nugget=True)  # type: ignore[call-arg]
    if not len(correlation.start):
        raise IdentifiabilityError(f"correlation={kind.name!r} needs two occasions or more. Check time=.")
    levels = np.zeros(len(codes), dtype=np.int64)
    if given.correlation_by is not None:
        assert table is not None
        levels, labels = _levels_of_series(table[given.correlation_by], codes)
        check_variance_parameters(len(labels) * len(correlation.start))
        correlation = ByLevel.of(correlation, levels, [f"{given.correlation_by}[{label}]" for label in labels])
    if kind.is_linear:
        _require_enough_series(kind, np.bincount(Grouping(codes).parents(levels)), int(times.max()) + 1)
    return correlation, clock


def _times(kind: type[Correlation], rows: Rows, series: Ints) -> tuple[Floats, Clock | None]:
    """Each row's occasion, or its position on the clock."""
    time = rows.time
    assert time is not None
    if kind.needs == "occasions":
        return time.codes, None
    if rows.time_order is None and type_of_times(time.labels) is None:
        raise DataError(
            f"correlation={kind.name!r} needs times in order, and {time.title!r} holds labels "
            f"({listing(time.labels, 3)}), which sort 'V10' before 'V2'. Give numbers, or "
            "pd.Categorical(..., categories=[...], ordered=True)."
        )
    if kind.needs == "ordered occasions":
        if rows.time_order is None and not time.labels.is_monotonic_increasing:
            raise DataError(f"The categories of {time.title!r} are out of order. Sort them, or declare them ordered.")
        return time.codes, None
    clock = Clock.of(time.labels, rows.time_order, series, time.codes)
    assert clock is not None
    return clock.positions(time.labels, time.labels)[time.codes], clock


def _require_distinct_points(series: Ints, points: Floats, index: pd.Index) -> None:
    repeats = np.flatnonzero(pd.DataFrame(np.column_stack([series, points])).duplicated())
    if repeats.size:
        raise DataError(
            f"The row labelled {listing(index[repeats[:1]])} has the coordinates of an earlier one, so that their "
            "residuals would have to be equal. Use nugget=True, or give groups= if they lie in different fields."
        )


def _levels_of_series(values: pd.Series, series: Ints) -> tuple[Ints, pd.Index]:
    levels, labels = factorise(values)
    if not Grouping(series).is_inside(Grouping(levels)):
        raise DataError(f"correlation_by={values.name!r} must be constant within each series, but it changes in some.")
    if len(labels) < 2:
        raise DataError(f"correlation_by={values.name!r} has one level in the rows used. Leave it out.")
    return levels, labels


def _require_enough_series(kind: type[Correlation], counts: Ints, n_occasions: int) -> None:
    if counts.min() <= n_occasions:
        where = " in each level of correlation_by" if len(counts) > 1 else ""
        raise IdentifiabilityError(
            f"correlation={kind.name!r} over {n_occasions} occasions needs more series than that{where}, and has "
            f"{counts.min()}. Try {kind.simpler}."
        )


def scale_origin(scale: Floats) -> Floats:
    """(m,) where the columns of scale_formula are taken to be zero.

    The residual variance is reported there. For a calendar year, that of the year 0 would be beyond floating point.
    """
    least = scale.min(axis=0, initial=np.inf)
    largest = scale.max(axis=0, initial=-np.inf)
    is_far = (np.maximum(least, -largest) > _FAR_FROM_ZERO * (largest - least)) & (largest > least)
    return np.where(is_far, least, 0.0)
