"""What a time is: its type, its unit, and the clock on which it is counted.

Numbers are their own unit. Durations and dates count in days; but dates that are whole months or years apart count in
those. Periods count in periods, and ordered categories in places. `design.time_grid` then finds the gaps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Floats, Ints
from ..design.time_grid import TimeGrid
from ..exceptions import DataError, listing
from .values import holds_numbers, lookup

# For dates, in the order of preference. The first on which they form a grid is taken, and otherwise elapsed time.
_DATE_CLOCKS = ("years", "months", "ends of months", "elapsed", "wall")
_SPANS = ((1.0, "day"), (1 / 24, "hour"), (1 / 1440, "minute"), (1 / 86400, "second"))


@dataclass(frozen=True)
class Clock:
    """`kind` is "number", "order", "period", "duration", or one of the clocks for dates."""

    kind: str
    order: pd.Index | None = None  # all the categories of an ordered time, used or not

    @classmethod
    def of(cls, labels: pd.Index, order: pd.Index | None, series: Ints, occasions: Ints) -> Clock | None:
        """For the rows' occasions, which are positions in `labels`. None if the labels have no order in time."""
        if order is not None:
            return cls("order", order)
        kind = type_of_times(labels)
        if kind != "date":
            return None if kind is None else cls(kind)
        for kind in _DATE_CLOCKS:
            positions = cls(kind).positions(labels, labels)
            is_faithful = kind == "elapsed" or (np.diff(positions) > 0).all()
            grid = TimeGrid.of(series, positions[occasions])
            fits = kind in ("elapsed", "wall") or (grid.step > 0.5 and abs(grid.step - round(grid.step)) < 1e-6)
            if is_faithful and grid.on_grid and fits:
                return cls(kind)
        return cls("elapsed")

    def positions(self, labels: pd.Index, fitted: pd.Index) -> Floats:
        """Where each label lies. Dates are counted from the first of the `fitted` labels, which keeps their digits."""
        if self.order is not None:
            if ((places := lookup(self.order, labels)) < 0).any():
                raise DataError(f"The time {listing(labels[places < 0])} is not among {listing(self.order)}.")
            return places.astype(float)
        if type_of_times(labels) != type_of_times(fitted):
            raise DataError(
                f"The times {listing(labels, 3)} are of another type than those fitted, {listing(fitted, 3)}."
            )
        if self.kind == "number":
            return labels.to_numpy(dtype=float)
        if self.kind == "period":
            if len({label.freqstr for label in (*labels, fitted[0])}) > 1:
                raise DataError(
                    f"The periods {listing(labels, 3)} differ in their frequency. Convert them with asfreq."
                )
            return np.array([label.ordinal for label in labels], dtype=float)
        if self.kind == "duration":
            return np.asarray(pd.to_timedelta(labels) / pd.Timedelta(days=1), dtype=float)
        return self._positions_of_dates(_dates(labels), _dates(fitted[:1]))

    def _positions_of_dates(self, dates: pd.DatetimeIndex, origin: pd.DatetimeIndex) -> Floats:
        if (dates.tz is None) != (origin.tz is None):
            raise DataError("Some times have a time zone and others none. Give all of them one, with tz_localize.")
        if self.kind == "elapsed":
            return _days(dates - origin[0])
        if dates.tz is not None:
            dates = dates.tz_convert(origin.tz).tz_localize(None)
            origin = origin.tz_localize(None)
        if self.kind == "wall":
            return _days(dates - origin[0])
        months = self._months(dates) - self._months(origin)[0]
        return months / 12 if self.kind == "years" else months

    def _months(self, dates: pd.DatetimeIndex) -> Floats:
        """The same day of two months is a whole number of months apart; on one clock, so are their last days."""
        day = np.where(dates.is_month_end & (self.kind == "ends of months"), 31, dates.day) - 1
        return np.asarray(12 * dates.year + dates.month + (day + _days(dates - dates.normalize())) / 31)

    def unit(self, title: str) -> str:
        """What a correlation for one unit of time is for."""
        units = {"number": f"unit of {title}", "order": f"step of {title}", "period": "period", "years": "year"}
        return units.get(self.kind, "month" if "months" in self.kind else "day")

    def spelled(self, gap: float) -> str:
        """A gap in time, in words."""
        if self.kind in ("number", "order", "period"):
            return f"{gap:.4g}"
        spans = _SPANS if self.unit("") == "day" else ((1.0, self.unit("")),)
        length, name = next((span for span in spans if gap >= 0.999 * span[0]), spans[-1])
        count = f"{gap / length:.4g}"
        return f"{count} {name}" if count == "1" else f"{count} {name}s"


def order_of(time: pd.Series) -> pd.Index | None:
    """All the categories of an ordered categorical, used or not."""
    return time.cat.categories if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered else None


def type_of_times(labels: pd.Index) -> str | None:
    """One of "number", "date", "duration" or "period"; None for labels that have no order in time."""
    if labels.nlevels > 1:
        return None
    if labels.dtype.kind in "iuf" or holds_numbers(pd.Series(labels)):
        return "number"
    known = {"datetime64": "date", "datetime": "date", "date": "date", "period": "period"}
    known |= {"timedelta64": "duration", "timedelta": "duration"}
    return known.get(types.infer_dtype(labels))


def _dates(labels: pd.Index) -> pd.DatetimeIndex:
    if labels.dtype.kind == "M":
        return pd.DatetimeIndex(labels)
    zones = {getattr(label, "tzinfo", None) for label in labels}
    return pd.DatetimeIndex(pd.to_datetime(labels, utc=len(zones) > 1))


def _days(spans: pd.TimedeltaIndex) -> Floats:
    return np.asarray(spans / pd.Timedelta(days=1), dtype=float)
