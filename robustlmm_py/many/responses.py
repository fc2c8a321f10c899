"""The responses of `fit_many`, read one at a time so that they are never copied as a whole."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._typing import Unchecked
from ..exceptions import DataError, OptionError, listing
from ..reading.containers import Table
from ..reading.values import as_numbers, factorise, is_missing, plain


class Column(NamedTuple):
    """One response."""

    values: Floats  # NaN where it is missing
    weights: Floats | None = None
    labels: pd.CategoricalDtype | None = None

    def as_given(self) -> Floats | pd.Categorical:
        if self.labels is None:
            return self.values
        return pd.Categorical.from_codes(np.nan_to_num(self.values, nan=-1).astype(int), dtype=self.labels)


class Responses:
    """`names` has one label for each response."""

    # Older pickles lack these.
    _takes_labels = False
    _weights: pd.DataFrame | None = None

    def __init__(self, given: Unchecked, table: Table, weights: Unchecked = None, takes_labels: bool = False) -> None:
        """`weights` has a column for each response."""
        self._takes_labels = takes_labels
        if isinstance(given, list | tuple | pd.Index) or (isinstance(given, np.ndarray) and given.ndim == 1):
            self._frame = table.frame
            self.names = pd.Index(list(given), tupleize_cols=False)
            if len(unknown := self.names[~self.names.isin(table.frame.columns)]):
                raise DataError(table.no_such_column(str(unknown[0])))
            repeated = table.frame.columns[table.frame.columns.duplicated()].intersection(self.names)
        else:
            self._frame = _as_frame(given, table)
            self.names = self._frame.columns.to_flat_index()
            repeated = self.names[:0]
        if len(repeated := repeated.append(self.names[self.names.duplicated()])):
            raise DataError(f"Two responses have the name {listing(repeated)}. Give each its own.")
        if not len(self.names):
            raise OptionError("responses is empty.")
        places = pd.Series(np.arange(self._frame.shape[1]), self._frame.columns.to_flat_index())
        self._places = places[~places.index.duplicated()].reindex(self.names).to_numpy()
        if weights is not None:
            frame = _as_frame(weights, table)
            if isinstance(weights, np.ndarray) and frame.shape[1] == len(self.names):
                frame = frame.set_axis(self.names, axis=1)
            if len(missing := self.names[~self.names.isin(frame.columns)]):
                raise DataError(f"weights needs a column for each response, and has none for {listing(missing)}.")
            self._weights = frame[list(self.names)]

    def column(self, position: int) -> Column:
        return Column(self.values(position), self.weights(position), self.labels(position))

    def weights(self, position: int) -> Floats | None:
        return None if self._weights is None else self._weights.iloc[:, position].to_numpy(dtype=float, na_value=np.nan)

    def key(self, position: int) -> str:
        """By which one response is recognised."""
        weights = self.weights(position)
        others = [] if weights is None else [weights]
        if (labels := self.labels(position)) is not None:
            others.append(np.frombuffer(repr((labels.categories.tolist(), labels.ordered)).encode(), np.uint8))
        return fingerprint(self.values(position), *others)

    def labels(self, position: int) -> pd.CategoricalDtype | None:
        """Of a response of text or categories, whose `values` are then their codes."""
        if not self._takes_labels:
            return None
        column = self._frame.iloc[:, self._places[position]]
        if pd.api.types.is_numeric_dtype(column.dtype):
            return None
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.dtype
        known = plain(column[~is_missing(column)])
        return pd.CategoricalDtype(factorise(known)[1]) if known.dtype.kind == "O" else None

    def values(self, position: int) -> Floats:
        """One response as floats, with NaN where it is missing."""
        column = self._frame.iloc[:, self._places[position]]
        if column.dtype == np.float64:
            return np.ascontiguousarray(column.to_numpy())
        if (labels := self.labels(position)) is not None:
            return np.where(is_missing(column), np.nan, labels.categories.get_indexer(column))
        if pd.api.types.is_bool_dtype(column.dtype) and not (self._takes_labels or vars(self).get("_takes_booleans")):
            raise DataError("The response is boolean, and must be numeric. For yes or no use family='binomial'.")
        known = ~is_missing(column)
        out = np.full(len(column), np.nan)
        if known.any():
            name = str(self.names[position])
            out[known] = as_numbers(column[known], name, column.index[known], "Convert it with pd.to_numeric.")
        return out


def _as_frame(given: Unchecked, table: Table) -> pd.DataFrame:
    """With the data's rows, in their order."""
    if isinstance(given, str | pd.Series):
        raise OptionError("responses must be a frame with one column for each, or a list of column names.")
    other = Table(pd.DataFrame(given), False) if isinstance(given, np.ndarray) else Table.of(given)
    if other.indexed and table.indexed and (len(other) == len(table) or other.frame.shape[1] != len(table)):
        return table.in_order(other.frame, "responses")
    if len(other) != len(table):
        raise DataError(
            f"responses has {len(other):,} rows and the data have {len(table):,}. Each response must be a column; "
            "if they are rows, pass responses.T."
        )
    return other.frame


def fingerprint(*arrays: Floats) -> str:
    """A short text that changes with any of these numbers."""
    digest = hashlib.blake2b(digest_size=12)
    for array in arrays:
        digest.update(np.where(np.isnan(array), np.nan, array).astype(float).tobytes())
    return digest.hexdigest()
