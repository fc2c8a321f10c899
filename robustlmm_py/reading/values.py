"""What a column holds: missing values, numbers or labels. Only values that differ by rounding are ever merged."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Bools, Floats, Ints
from .._typing import Label
from ..exceptions import DataError, listing

_NUMBER = re.compile(r"\s*[<>≤≥~]?=?\s*[-+−]?[$€£]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = re.compile(r"\s*(n\.?/?a\.?|nan|null|none|missing|#n/a|[-.?]+)\s*", re.IGNORECASE)
# The last of a few categories, such as "3+", which shows that the numbers before it are labels too.
_OPEN_CATEGORY = re.compile(r"\d\+")
# From here on, floats cannot hold every whole number.
EXACT_INTEGERS = 2**53
# Floats that differ by less than this share were meant to be equal, unless they are so large that they may be clocks.
_ROUNDING = 4e-15
_LARGEST_TWIN = 1e8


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
    if not holds_numbers(objects):
        return objects
    floats = objects.astype(float)
    if floats.abs().max() < EXACT_INTEGERS and floats.nunique() == objects.nunique():
        return floats
    # These may be identifiers. As measurements they become floats where they are used.
    whole = np.isfinite(floats).all() and all(value == int(value) for value in objects)
    return plain(pd.Series([int(v) for v in objects], objects.index, object, objects.name)) if whole else objects


def holds_numbers(objects: pd.Series) -> bool:
    return (
        types.is_object_dtype(objects.dtype)
        and len(objects) > 0
        and all(isinstance(v, Real | Decimal) for v in objects)
    )


def as_numbers(values: pd.Series, name: str, index: pd.Index, remedy: str) -> Floats:
    """A column with none missing as finite floats."""
    values = plain(values)
    if values.dtype.kind not in "bif" and not holds_numbers(values):
        refuse_numeric_text(values, name)
        raise DataError(f"The column {name!r} is not numeric. {remedy}")
    numbers = values.to_numpy(dtype=float)
    require_finite(numbers, name, index)
    return numbers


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
    if len(odd) and all(_OPEN_CATEGORY.fullmatch(str(value)) for value in odd):
        return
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
        what = "infinite" if np.isinf(value).any() else "beyond 1e100"
        if np.isnan(value).any():
            what = "not a number"
        rows = "rows" if len(bad) > 1 else "row"
        raise DataError(
            f"{name!r} is {what} in the {rows} labelled {listing(index[bad[:7]], 5)}. "
            "Correct the value or the transformation, or set the value to NaN to drop the row."
        )


def factorise(values: pd.Series | Ints) -> tuple[Ints, pd.Index]:
    """Codes and sorted labels; a categorical keeps its own order."""
    numbers = np.asarray(values) if getattr(values, "dtype", None) == np.int64 else np.zeros(0, dtype=np.int64)
    if len(numbers) > 1000 and numbers.min() >= 0 and numbers.max() < 2 * len(numbers):
        # Counting is several times quicker than hashing.
        used = np.bincount(numbers) > 0
        return (np.cumsum(used) - 1)[numbers], pd.Index(np.flatnonzero(used))
    try:
        codes, labels = pd.factorize(pd.Series(values), sort=True)
    except TypeError:
        codes, labels = pd.factorize(pd.Series(values))
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
        codes = np.where(codes < 0, -1, np.argsort(order)[codes])
        labels = labels[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if labels.dtype.kind == "f" and len(labels) > 1 and labels.is_monotonic_increasing:
        return _without_rounding_twins(codes, labels)
    return codes.astype(np.int64, copy=False), labels


def _without_rounding_twins(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index]:
    """0.3 and 0.1 + 0.2 are one label, the one that is shorter to write. Large whole numbers are identifiers."""
    values = labels.to_numpy()
    with np.errstate(invalid="ignore"):
        sizes = np.maximum(np.abs(values[1:]), min(np.abs(values).max(), 1))
        is_twin = (np.diff(values) <= _ROUNDING * sizes) & (sizes < _LARGEST_TWIN)
    if not is_twin.any():
        return codes.astype(np.int64, copy=False), labels
    merged = np.append(0, np.cumsum(~is_twin))
    lengths = [len(repr(value)) for value in values.tolist()]
    shortest = np.lexsort(np.array([lengths, merged]))[np.flatnonzero(np.append(True, ~is_twin))]
    return np.where(codes < 0, -1, merged[codes]), labels[shortest]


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


def lookup(known: pd.Index, labels: pd.Index) -> Ints:
    """The position of each label among those known, or -1."""
    positions = {label: position for position, label in enumerate(known)}
    found = np.array([positions.get(label, -1) for label in labels], dtype=np.int64)
    if known.dtype.kind == labels.dtype.kind == "f" and (found < 0).any():
        twins = factorise(pd.Series(np.concatenate([known, labels])))[0]
        places = np.full(twins.max() + 2, -1)
        places[twins[: len(known)]] = np.arange(len(known))
        return np.where(found < 0, places[twins[len(known) :]], found)
    return found


def with_type_of(fitted: pd.Series, new: pd.Series, name: str) -> pd.Series:
    """New values with the fitted column's unit of time, zone or categories, on which a term may depend."""
    if new.dtype == fitted.dtype and not isinstance(new.dtype, pd.CategoricalDtype):
        return new
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        codes, labels = factorise(new)
        places = lookup(fitted.cat.categories, labels)
        if (places < 0).any():
            return new
        return pd.Series(pd.Categorical.from_codes(places[codes], dtype=fitted.dtype), new.index, name=new.name)
    if fitted.dtype.kind not in "mM" and new.dtype.kind not in "mM":
        return new
    if fitted.dtype.kind == "O" and types.infer_dtype(fitted[:100]) in ("date", "datetime", "timedelta"):
        return new
    if new.dtype.kind == "O" and types.infer_dtype(new) in ("date", "datetime", "timedelta"):
        new = pd.to_timedelta(new) if fitted.dtype.kind == "m" else pd.to_datetime(new)
    try:
        if new.dtype.kind != fitted.dtype.kind:
            raise TypeError("another kind")
        return new.astype(fitted.dtype)
    except (TypeError, ValueError):
        raise DataError(f"{name!r} was {fitted.dtype} in the fit, but is {new.dtype} here. Convert it.") from None


def codes_among(known: pd.Index, codes: Ints, labels: pd.Index) -> Ints:
    """New rows' codes as in the fit; new labels follow the known ones. "0" for a known 0 is an error."""
    positions = lookup(known, labels)
    unknown = positions < 0
    if unknown.any():
        known_types = {_meaning(label): _type_name(label) for label in known}
        alike = []
        for label in labels[unknown]:
            if known_types.get(_meaning(label), _type_name(label)) != _type_name(label):
                alike.append(label)
        if alike:
            raise DataError(
                f"The labels {listing(alike)} have another type than in the fit. "
                f"Convert them to the type of {listing(known[:1])}."
            )
    return np.where(unknown, len(known) + np.cumsum(unknown) - 1, positions)[codes]


def _meaning(label: Label) -> Label:
    """The same for 1, 1.0, "01" and "1.0", and for a date in any form."""
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    text = str(label).strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", text):
        return Decimal(text)
    return re.sub(r"([ T]00:00(:00)?)?(\+00:00)?$", "", text) if re.match(r"\d{4}-\d\d", text) else text.casefold()


def _type_name(label: Label) -> Label:
    if isinstance(label, tuple):
        return tuple(map(_type_name, label))
    if isinstance(label, Real) and not isinstance(label, bool):
        return "number"
    return f"{type(label).__name__} {getattr(label, 'tzinfo', None)}"
