"""Where users' tables and vectors enter, and the one rule that lines them up.

Data with an index of their own (a pandas frame, or a dict of Series) align anything that has one too. All else goes by
position.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Bools
from .._typing import Foreign, Unchecked
from ..exceptions import DataError, OptionError, listing
from .misspellings import remedy_for_missing_column


@dataclass(frozen=True)
class Table:
    """The user's data, which are only ever read."""

    frame: pd.DataFrame
    indexed: bool  # False if the index was invented here

    @classmethod
    def of(cls, data: Unchecked) -> Table:
        """From a pandas, polars or Arrow table, a dict of columns, or a structured array."""
        if isinstance(data, pd.DataFrame):
            return cls(data, True)
        if hasattr(data, "get_columns"):
            columns = [(column.name, column) for column in data.get_columns()]
        elif hasattr(data, "column_names") and hasattr(data, "schema"):
            if any(data.schema.pandas_metadata or ()) and data.schema.pandas_metadata["index_columns"]:
                return cls(data.to_pandas(integer_object_nulls=True), True)
            columns = list(zip(data.column_names, data.columns, strict=True))
        elif hasattr(data, "to_pandas"):
            return cls(data.to_pandas(), True)
        elif isinstance(data, Mapping):
            columns = list(data.items())
        elif getattr(getattr(data, "dtype", None), "names", None):
            columns = [(name, data[name]) for name in data.dtype.names]
        else:
            raise DataError(f"data must be a data frame or a dict of columns, not {type(data).__name__}.")
        return cls._of_columns(columns)

    @classmethod
    def _of_columns(cls, columns: list[tuple[Any, Any]]) -> Table:
        indexes = [values.index for _, values in columns if isinstance(values, pd.Series)]
        vectors = [values for _, values in columns if types.is_list_like(values)]
        if len(indexes) < len(vectors) and not all(index.equals(indexes[0]) for index in indexes):
            raise DataError(
                "data mixes arrays with Series whose indexes differ, so lining them up is ambiguous. Make it a frame."
            )
        try:
            converted = [_lossless(values) if types.is_list_like(values) else values for _, values in columns]
            frame = pd.DataFrame(
                dict(enumerate(converted)), index=indexes[0] if 0 < len(indexes) < len(vectors) else None
            )
        except (ValueError, TypeError) as error:
            raise DataError(f"The entries of data must be columns of equal length ({error}).") from error
        return cls(frame.set_axis(pd.Index([name for name, _ in columns], tupleize_cols=False), axis=1), bool(indexes))

    @classmethod
    def around(cls, *given: Unchecked) -> Table:
        """An empty table as long as the first of these, with the first index among them."""
        indexes = [values.index for values in given if isinstance(values, pd.Series | pd.DataFrame)]
        return cls(pd.DataFrame(index=indexes[0] if indexes else pd.RangeIndex(len(given[0]))), bool(indexes))

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: Unchecked) -> bool:
        return (
            isinstance(name, Hashable) and name is not None and (name in self.frame.columns or name in self.index.names)
        )

    def column(self, name: Unchecked) -> pd.Series:
        """A column or index level, by position."""
        if name not in self:
            raise DataError(self.no_such_column(str(name)))
        values = self.frame[name] if name in self.frame.columns else self.index.get_level_values(name)
        if values.ndim > 1:
            raise DataError(f"The data have more than one column named {name!r}. Rename or drop one.")
        return _without_arrow(pd.Series(values.array, name=name, dtype=values.dtype))

    def no_such_column(self, name: str) -> str:
        """The message, with the likeliest remedy."""
        names = [str(label) for label in self.frame.columns]
        return f"There is no column {name!r} in the data. {remedy_for_missing_column(name, names)}"

    def in_order(self, values: Unchecked, what: str) -> Any:
        """A Series or frame with the data's own rows and index."""
        if values.index.equals(self.index):
            return values
        if not self.indexed and len(values) == len(self):
            return values.set_axis(self.index)
        if not (
            self.indexed and values.index.is_unique and self.index.is_unique and self.index.isin(values.index).all()
        ):
            raise DataError(
                f"{what} is a {type(values).__name__} whose index does not match the data's one to one, so aligning "
                "them is ambiguous. Put it in the data as a column, or pass .to_numpy() to match by position."
            )
        return values.reindex(self.index)

    def aligned(self, values: Unchecked, what: str) -> pd.Series:
        """One value for each row, by position."""
        if isinstance(values, pd.Series):
            return _without_arrow(self.in_order(values, what).reset_index(drop=True))
        if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
            values = values[:, 0]
        if not types.is_list_like(values) or getattr(values, "ndim", 1) != 1 or len(values) != len(self):
            size = f"shape {np.shape(values)}" if hasattr(values, "shape") else f"{values!r:.60}"
            raise DataError(f"{what} must be a column name or hold one value for each of {len(self)} rows; got {size}.")
        name = (getattr(values, "name", None) or None) if isinstance(values, pd.Index) else None
        values = list(values) if isinstance(values, pd.MultiIndex) else _lossless(values)
        return _without_arrow(pd.Series(values, name=name, dtype=_object_if(values)).reset_index(drop=True))

    def vector(self, given: Unchecked, what: str) -> pd.Series:
        """`weights` or `offset`: a name or a vector."""
        return self.column(given) if isinstance(given, str) else self.aligned(given, what)

    def labels(self, given: Unchecked, what: str) -> list[pd.Series]:
        """`groups` or `time`: a name, a list of names, a table or a vector."""
        if hasattr(given, "get_columns"):
            return [self.aligned(part, what).rename(part.name) for part in given.get_columns()]
        if isinstance(given, pd.DataFrame):
            return [self.aligned(given[name], what) for name in given.columns]
        if isinstance(given, str) or (types.is_scalar(given) and given in self):
            return [self.column(given)]
        are_names = isinstance(given, list | tuple) and all(isinstance(entry, str) for entry in given)
        if are_names and 0 < len(given) != len(self) and (len(given) < 5 or given[0] in self):
            return [self.column(name) for name in given]
        return [self.aligned(given, what)]

    def subset_mask(self, subset: Unchecked) -> Bools:
        """The rows that a boolean mask or a list of index labels chooses."""
        if subset is None:
            return np.ones(len(self), dtype=bool)
        if not types.is_list_like(subset):
            raise OptionError(f"subset must be a boolean mask or index labels, not {subset!r}.")
        listed = list(_lossless(subset))
        if types.infer_dtype(listed[:1000], skipna=True) == "boolean":
            return self.aligned(subset, "subset").astype("boolean").to_numpy(dtype=bool, na_value=False)
        wanted = pd.Index(listed)
        if len(unknown := wanted[~wanted.isin(self.index)]):
            raise DataError(f"subset has labels that are not in the data's index: {listing(unknown)}.")
        if len(wanted) == len(self) > 2 and wanted.isin([0, 1]).all() and self.index.is_unique:
            raise OptionError("subset holds zeros and ones, which would be read as index labels. Use .astype(bool).")
        return self.index.isin(wanted)


def _object_if(values: Unchecked) -> Any:
    return object if isinstance(values, np.ndarray) and values.dtype == object else None


def _lossless(values: Unchecked) -> Any:
    """A vector that pandas can take without casting integers to floats, or losing a mask or an order."""
    if hasattr(values, "null_count") and hasattr(values, "to_list"):
        if values.dtype.is_float() or (values.dtype.is_integer() and not values.null_count()):
            return values.to_numpy()
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
        values = values.to_list()
    elif hasattr(values, "to_pylist"):
        if "view" not in str(values.type):
            return _from_arrow(values)
        values = values.to_pylist()
    elif np.ma.isMaskedArray(values):
        if values.dtype.kind == "f":
            return values.filled(np.nan)
        values = values.tolist()
    if isinstance(values, list | tuple) and any(type(value) is int and abs(value) >= 2**53 for value in values):
        return np.fromiter(values, dtype=object, count=len(values))
    if isinstance(values, list | tuple) and any(value is None for value in values):
        return np.fromiter(values, dtype=object, count=len(values))
    return values


def _from_arrow(values: Foreign) -> Unchecked:
    if "tz=" in str(values.type):
        return values.to_pandas().array
    return values.to_pandas(integer_object_nulls=True).values


def _without_arrow(values: pd.Series) -> pd.Series:
    """pandas does not see the order of an Arrow dictionary, and cannot compute with Arrow's views."""
    kind = getattr(values.dtype, "pyarrow_dtype", None)
    if kind is None or not (getattr(kind, "ordered", False) or "view" in str(kind)):
        return values
    converted = _lossless(values.array.__arrow_array__())
    return pd.Series(converted, name=values.name, dtype=_object_if(converted))
