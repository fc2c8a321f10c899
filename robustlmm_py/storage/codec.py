"""Labels, columns and plain values as JSON plus numeric arrays, independent of any library's version."""

from __future__ import annotations

import datetime as dt
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._typing import Unchecked
from ..exceptions import StorageError
from ..reading.formulas import CONTRASTS
from .periods import period_of
from .zones import in_zone, zone_state

# What json.dumps takes, and json.loads gives.
Json = Any
# Values that their own text restores. A subclass comes before its base.
_BY_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, float.hex, float.fromhex),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class Writer:
    def __init__(self) -> None:
        self.arrays: list[Floats] = []

    def __call__(self, value: Unchecked) -> Json:
        """A JSON value; anything but None, a bool, an int, a string or a list is {tag: content}."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, bool | int | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return {"missing": str(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        tag, content = self._tagged(value)
        return {tag: content}

    def _tagged(self, value: Unchecked) -> tuple[str, Json]:
        """The tag and the content; `Reader` has the inverse of each."""
        for tag, (kind, write, _) in _BY_TEXT.items():
            if isinstance(value, kind):
                return tag, write(value)
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", self(value.tolist())
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if isinstance(value, tuple):
            return "tuple", self(list(value))
        if isinstance(value, set | frozenset):
            return "set", sorted(self(list(value)), key=repr)
        if isinstance(value, range):
            return "steps", [value.start, value.stop, value.step]
        if CONTRASTS.get(type(value).__name__) is type(value):
            return "contrast", self([type(value).__name__, vars(value)])
        if isinstance(value, Mapping) and not hasattr(value, "__missing__"):
            return "dict", self([list(item) for item in value.items()])
        return self._tagged_pandas(value)

    def _tagged_pandas(self, value: Unchecked) -> tuple[str, Json]:
        """The same for pandas' objects."""
        if isinstance(value, pd.Series):
            return "series", self([_as_index(value), value.index])
        if isinstance(value, pd.DataFrame):
            if not value.index.identical(pd.RangeIndex(len(value))):
                return "frame", self([value.reset_index(drop=True), value.index])
            return "table", [len(value), [[self(name), self._column(_as_index(part))] for name, part in value.items()]]
        if isinstance(value, pd.Period):
            return "period", [value.ordinal, value.freqstr]
        if isinstance(value, pd.Interval):
            return "interval", self([value.left, value.right, value.closed])
        if isinstance(value, pd.RangeIndex):
            return "range", self([value.start, value.stop, value.step, value.name])
        if isinstance(value, pd.MultiIndex):
            return "multi", self([list(value.levels), list(value.codes), list(value.names)])
        if isinstance(value, pd.Index):
            return "index", [self._column(value), self(value.name)]
        raise StorageError(f"A label of type {type(value).__name__} cannot be saved. Use numbers, text or dates.")

    def _column(self, values: pd.Index) -> list[Json]:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return ["categorical", *self([values.codes, values.categories, bool(dtype.ordered)])]
        if isinstance(dtype, pd.DatetimeTZDtype):
            return ["zoned", *self([values.tz_convert(None).to_numpy(), zone_state(dtype.tz)])]
        if isinstance(dtype, np.dtype) and not dtype.hasobject:
            return ["numbers", self(values.to_numpy())]
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return ["coded", *self([codes, list(distinct), str(dtype)])]


class Reader:
    def __init__(self, arrays: list[Floats]) -> None:
        self.arrays = arrays

    def __call__(self, value: Json) -> Unchecked:
        """The value that `Writer` was given."""
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag in _BY_TEXT:
            return _BY_TEXT[tag][2](content)
        readers: dict[str, Callable[[Any], Any]] = {
            "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
            "array": self.arrays.__getitem__,
            "objects": lambda items: np.array(items, dtype=object),
            "tuple": tuple,
            "dict": dict,
            "set": set,
            "steps": lambda parts: range(*parts),
            "contrast": lambda parts: CONTRASTS[parts[0]](**parts[1]),
            "series": lambda parts: _series(parts[0]).set_axis(parts[1]).rename(parts[0].name),
            "frame": lambda parts: parts[0].set_axis(parts[1]),
            "period": lambda parts: period_of(*parts),
            "interval": lambda parts: pd.Interval(*parts),
            "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
            "multi": lambda parts: pd.MultiIndex(parts[0], parts[1], names=parts[2]),
            "index": lambda parts: _column(*parts[0]).rename(parts[1]),
            "table": lambda parts: pd.DataFrame(
                {name: _series(_column(*part)) for name, part in parts[1]}, pd.RangeIndex(parts[0])
            ),
        }
        return readers[tag](self(content))


def _as_index(values: pd.Series) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _series(values: pd.Index) -> pd.Series:
    return pd.Series(values.array, dtype=values.dtype)


def _column(kind: str, first: Floats, *rest: Unchecked) -> pd.Index:
    """The inverse of `Writer._column`."""
    if kind == "categorical":
        return pd.CategoricalIndex(pd.Categorical.from_codes(first, *rest))
    if kind == "zoned":
        return in_zone(first, rest[0])
    if kind == "numbers":
        return pd.Index(first)
    labels = pd.Index(rest[0], dtype=object, tupleize_cols=False)[first]
    if rest[1].startswith("period["):
        return pd.PeriodIndex(labels)
    try:
        return labels if rest[1] == "object" else labels.astype(rest[1])
    except (TypeError, ValueError, ImportError):
        # This pandas lacks the dtype; the labels are the same without it.
        return labels
