"""Where users' tables and vectors enter: containers, alignment, dtypes and missing values."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Bools, Floats, Ints
from ..exceptions import DataError, OptionError, listing

_NUMBER = re.compile(r"\s*[<>≤≥~]?=?\s*[-+−]?[$€£]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = re.compile(r"\s*(n\.?/?a\.?|nan|null|none|missing|#n/a|[-.?]+)\s*", re.IGNORECASE)
_R_FUNCTIONS = {
    "factor": "C()",
    "log": "np.log()",
    "exp": "np.exp()",
    "sqrt": "np.sqrt()",
    "poly": "x + I(x**2)",
}


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of the table. It is only ever read."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise DataError(f"The entries of data must be columns of equal length ({error}).") from error
    raise DataError(f"data must be a data frame or a dict of columns, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    if column.dtype.is_float():
        return column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return pd.Series(column.to_list(), dtype=object if column.null_count() else None)


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    return isinstance(name, Hashable) and name is not None and (name in frame.columns or name in frame.index.names)


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """A column or index level, by position."""
    if not has_column(frame, name):
        raise DataError(no_such_column(frame, str(name)))
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if values.ndim > 1:
        raise DataError(f"The data have more than one column named {name!r}. Rename or drop one.")
    return pd.Series(values.array, name=name, dtype=values.dtype)


def no_such_column(frame: pd.DataFrame, name: str) -> str:
    names, message = [str(label) for label in frame.columns], f"There is no column {name!r} in the data."
    for separator in ";\t,":
        if any(
            name.lower() in re.split(rf"[\s\"]*{separator}[\s\"]*", label.strip('" ').lower()) and separator in label
            for label in names
        ):
            decimal = ", and decimal=',' if its numbers have decimal commas" if separator == ";" else ""
            return f"{message} The file was not split into columns: read it with sep={separator!r}{decimal}."
    folded = {label.strip("\ufeff \t\xa0").lower(): label for label in names}
    for near in difflib.get_close_matches(name.lower(), folded, 1, 0.6):
        if near == name.lower():
            return f"{message} Did you mean {folded[near]!r}? It differs in letter case or spaces; rename it."
        if name not in _R_FUNCTIONS:
            return f"{message} Did you mean {folded[near]!r}?"
    if name in _R_FUNCTIONS:
        return f"{message} For R's {name}(), write {_R_FUNCTIONS[name]}."
    headless = any(label.startswith("Unnamed: ") for label in names[1:]) or len(names) == 1
    hint = " If the file has lines above its header, read it with skiprows=." if headless else ""
    return f"{message} The columns are {listing(names, 12)}.{hint}"


def aligned(frame: pd.DataFrame, values: Any, what: str) -> pd.Series:
    """One value for each row of the frame. A Series is matched by its index, anything else by position."""
    if isinstance(values, pd.Series):
        if not values.index.equals(frame.index):
            if not (values.index.is_unique and frame.index.is_unique and frame.index.isin(values.index).all()):
                raise DataError(
                    f"{what} is a Series whose index does not match the data's one to one, so aligning them "
                    "is ambiguous. Put it in the data as a column, or pass .to_numpy() to match by position."
                )
            values = values.reindex(frame.index)
        return values.reset_index(drop=True)
    if hasattr(values, "null_count") and hasattr(values, "to_list"):
        values = _from_polars(values)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if not types.is_list_like(values) or getattr(values, "ndim", 1) != 1 or len(values) != len(frame):
        size = f"shape {np.shape(values)}" if hasattr(values, "shape") else f"{values!r:.60}"
        raise DataError(f"{what} must be a column name or hold one value for each of {len(frame)} rows; got {size}.")
    return pd.Series(list(values) if isinstance(values, pd.MultiIndex) else values).reset_index(drop=True)


def labels_from(frame: pd.DataFrame, given: Any, what: str) -> list[pd.Series]:
    """`groups` or `time`: a name, a list of names, a table or a vector."""
    if isinstance(given, pd.DataFrame):
        return [aligned(frame, given[name], what) for name in given.columns]
    if isinstance(given, str) or (types.is_scalar(given) and has_column(frame, given)):
        return [column(frame, given)]
    if (
        isinstance(given, list | tuple)
        and 0 < len(given) != len(frame)
        and all(isinstance(g, str) for g in given)
        and (len(given) < 5 or has_column(frame, given[0]))
    ):
        return [column(frame, name) for name in given]
    return [aligned(frame, given, what)]


def subset_mask(frame: pd.DataFrame, subset: Any) -> Bools:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if not types.is_list_like(subset):
        raise OptionError(f"subset must be a boolean mask or index labels, not {subset!r}.")
    if types.infer_dtype(list(subset)[:1000], skipna=True) == "boolean":
        return aligned(frame, subset, "subset").astype("boolean").to_numpy(dtype=bool, na_value=False)
    wanted = pd.Index(list(subset))
    if len(unknown := wanted[~wanted.isin(frame.index)]):
        raise DataError(f"subset has labels that are not in the data's index: {listing(unknown)}.")
    if len(wanted) == len(frame) > 2 and wanted.isin([0, 1]).all() and frame.index.is_unique:
        raise OptionError("subset holds zeros and ones, which would be read as index labels. Use .astype(bool).")
    return frame.index.isin(wanted)


def is_missing(values: pd.Series) -> Bools:
    """NaN, None, NA, NaT, and text that is blank."""
    if types.is_float_dtype(values.dtype):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    if types.is_numeric_dtype(values.dtype):
        return values.isna().to_numpy()
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"The column {values.name!r} holds lists or other objects. Use numbers or labels.") from error
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def plain(values: pd.Series) -> pd.Series:
    """Values with none missing, as float64, int64, bool, a categorical of the levels used, or objects."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if types.is_datetime64_any_dtype(dtype) or types.is_timedelta64_dtype(dtype):
        return values
    kind = types.infer_dtype(values) if types.is_object_dtype(dtype) else ""
    if types.is_bool_dtype(dtype) or kind == "boolean":
        return values.astype(bool)
    if types.is_integer_dtype(dtype) or kind == "integer":
        return values.astype(
            np.int64 if not len(values) or -(2**63) <= values.min() <= values.max() < 2**63 else object
        )
    if types.is_float_dtype(dtype) or kind == "floating":
        return values.astype(float)
    objects = values.astype(object)
    numbers = all(isinstance(value, Real | Decimal) for value in objects) and len(objects)
    return objects.astype(float) if numbers else objects


def refuse_numeric_text(values: pd.Series, name: str) -> None:
    """Text that is mostly numbers is nearly always a numeric column that was read wrongly."""
    if not types.is_object_dtype(values.dtype):
        return
    counts = values.value_counts(sort=False)
    counts = counts[[not _NO_VALUE.fullmatch(str(label)) for label in counts.index]]
    if 2 * counts[[bool(_NUMBER.fullmatch(str(label))) for label in counts.index]].sum() <= counts.sum():
        return
    distinct = pd.Series(values.unique(), dtype=object)
    odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    examples = f", but holds {listing(odd, 3)}" if len(odd) else ""
    remedy = (
        "Mend those values, or read them as missing with na_values=" if len(odd) else "Convert it with pd.to_numeric"
    )
    if any("," in str(value) for value in odd):
        remedy = "Read the file with decimal=',' or thousands=',', whichever its commas mean"
    raise DataError(
        f"The column {name!r} is text that is mostly numbers{examples}. {remedy}; if it is a factor, write C({name})."
    )


def require_finite(values: Floats, name: str, index: pd.Index) -> None:
    bad = np.flatnonzero(~(np.abs(values.reshape(len(index), -1)) < 1e100).all(axis=1))
    if bad.size:
        value = values.reshape(len(index), -1)[bad[0]]
        what = "not a number" if np.isnan(value).any() else "infinite" if np.isinf(value).any() else "beyond 1e100"
        raise DataError(
            f"{name!r} is {what} in the row{'s' * (len(bad) > 1)} labelled {listing(index[bad[:7]], 5)}. "
            "Correct the value or the transformation, or set the value to NaN to drop the row."
        )


def factorise(values: Any) -> tuple[Ints, pd.Index]:
    """Codes and sorted labels; a categorical keeps its own order."""
    try:
        codes, labels = pd.factorize(pd.Series(values), sort=True)
    except TypeError:
        codes, labels = pd.factorize(pd.Series(values))
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
        codes, labels = np.where(codes < 0, -1, np.argsort(order)[codes]), labels[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    return codes.astype(np.int64, copy=False), labels


def combine(parts: list[pd.Series]) -> tuple[Ints, pd.Index]:
    """Codes and labels of the combinations that occur."""
    codes, labels = factorise(parts[0])
    for part in parts[1:]:
        inner, names = factorise(part)
        codes = factorise(codes * len(names) + inner)[0]
    if len(parts) == 1:
        return codes, labels
    examples = np.unique(codes, return_index=True)[1]
    return codes, pd.MultiIndex.from_arrays([part.iloc[examples] for part in parts])
