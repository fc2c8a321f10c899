"""Arguments that may come with labels: those decide, and position counts only where there are none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from .._typing import Label, Unchecked
from ..exceptions import OptionError, listing


def labels_of(given: Unchecked) -> list[Label] | None:
    """Of a dict, a Series, or a frame's columns; None if they are only numbered."""
    if isinstance(given, Mapping):
        return list(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return None
    labels = given.index if isinstance(given, pd.Series) else given.columns
    return None if labels.dtype.kind in "iu" else list(labels)


def in_order(given: Unchecked, names: Sequence[Label], what: str, absent: float | None = None) -> Unchecked:
    """Labelled values, or a frame's columns, in the order of these names. `absent` stands for one that is left out."""
    labels = labels_of(given)
    if labels is None:
        return given
    unknown = [label for label in labels if label not in names]
    missing = [name for name in names if name not in labels and absent is None]
    if unknown or missing or len(set(labels)) < len(labels):
        raise OptionError(
            f"{what} is labelled {listing(labels, 12)}, and the model's are {listing(names, 20)}. Relabel it, or give "
            "the bare values in that order."
        )
    if isinstance(given, pd.DataFrame):
        return given.reindex(columns=list(names), fill_value=absent).to_numpy()
    return [given[name] if name in labels else absent for name in names]
