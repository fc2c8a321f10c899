"""From `correlation`, `time`, `scale_formula` and `weights` to the design's residual model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Floats
from ..design.correlations import CORRELATIONS, Correlation
from ..design.limits import check_variance_parameters
from ..exceptions import DataError, OptionError, listing
from .values import as_numbers, holds_numbers, lookup


def correlation_class(name: Any, has_time: bool) -> type[Correlation] | None:
    if name is None:
        return None
    if not isinstance(name, str) or name not in CORRELATIONS:
        raise OptionError(
            f"correlation={name!r} is not available. Choose from {listing(CORRELATIONS)}; "
            "for compound symmetry use a random intercept."
        )
    if not has_time:
        raise OptionError(f"correlation={name!r} needs time=, to say when each row was observed.")
    return CORRELATIONS[name]


def order_of(time: pd.Series) -> pd.Index | None:
    """All the categories of an ordered categorical, used or not."""
    return time.cat.categories if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered else None


def positions_in_time(kind: type[Correlation], labels: pd.Index, order: pd.Index | None, title: str) -> Floats:
    """Where each occasion lies: its place in `order`, its value, or its days. Other structures need only a count."""
    if not kind.is_serial:
        check_variance_parameters(len(labels) * (len(labels) + 1) // 2 - 1)
        return np.arange(len(labels), dtype=float)
    if order is not None:
        if ((places := lookup(order, labels)) < 0).any():
            raise DataError(f"{title!r} has the occasion {listing(labels[places < 0])}, which is not in its order.")
        return places.astype(float)
    if labels.nlevels == 1 and (labels.dtype.kind in "iuf" or holds_numbers(pd.Series(labels))):
        return labels.to_numpy(dtype=float)
    if labels.nlevels == 1 and (labels.dtype.kind in "mM" or types.infer_dtype(labels) in ("date", "datetime")):
        spans = labels if labels.dtype.kind == "m" else pd.to_datetime(labels, utc=True) - pd.Timestamp(0, tz="UTC")
        return np.asarray(spans / pd.Timedelta(days=1), dtype=float)
    raise DataError(
        f"correlation={kind.name!r} needs times in order, and {title!r} holds labels ({listing(labels, 3)}), which "
        "sort 'V10' before 'V2'. Give numbers, or pd.Categorical(..., categories=[...], ordered=True)."
    )


def read_weights(values: pd.Series, index: pd.Index) -> Floats:
    weights = as_numbers(values, "weights", index, "Give each row's precision as a number.")
    if (bad := np.flatnonzero(weights < 1e-100)).size:
        raise DataError(
            f"weights must be positive, but is {weights[bad[0]]:g} in the row labelled {listing(index[bad[:7]], 5)}. "
            "To leave rows out use subset=."
        )
    return weights
