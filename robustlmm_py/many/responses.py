"""The responses of `fit_many`, read one at a time so that they are never copied as a whole."""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._typing import Unchecked
from ..exceptions import DataError, OptionError, listing
from ..reading.containers import Table
from ..reading.values import as_numbers, is_missing


class Responses:
    """`names` has one label for each response."""

    # Pickles of release 0.3.0 lack these.
    _takes_booleans = False
    _weights: pd.DataFrame | None = None

    def __init__(self, given: Unchecked, table: Table, weights: Unchecked = None, takes_booleans: bool = False) -> None:
        """`weights` has a column for each response."""
        self._takes_booleans = takes_booleans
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

    def weights(self, position: int) -> Floats | None:
        return None if self._weights is None else self._weights.iloc[:, position].to_numpy(dtype=float, na_value=np.nan)

    def key(self, position: int) -> str:
        """By which one response is recognised."""
        weights = self.weights(position)
        return fingerprint(self.values(position), *(() if weights is None else (weights,)))

    def values(self, position: int) -> Floats:
        """One response as floats, with NaN where it is missing."""
        column = self._frame.iloc[:, self._places[position]]
        if column.dtype == np.float64:
            return np.ascontiguousarray(column.to_numpy())
        if pd.api.types.is_bool_dtype(column.dtype) and not self._takes_booleans:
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
