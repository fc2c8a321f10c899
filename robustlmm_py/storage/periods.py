"""Periods, whose frequencies were renamed in pandas 2.2. A file may have either name."""

from __future__ import annotations

import re
import warnings
from functools import lru_cache

import pandas as pd

from .._typing import Foreign

_NEW_NAMES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_OTHER_NAMES = _NEW_NAMES | {new: old for old, new in _NEW_NAMES.items()}


def period_of(ordinal: int, frequency: str) -> pd.Period:
    with warnings.catch_warnings():
        # pandas has announced the end of business days as periods.
        warnings.simplefilter("ignore", FutureWarning)
        return pd.Period(ordinal=ordinal, freq=_frequency(frequency))


@lru_cache
def _frequency(name: str) -> Foreign:
    """The frequency under whichever of its names this pandas knows."""
    other = re.sub(r"[A-Za-z]+", lambda match: _OTHER_NAMES.get(match[0], match[0]), name, count=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for candidate in (name, other):
            try:
                frequency = pd.Period(ordinal=0, freq=candidate).freq
            except ValueError:
                continue
            return frequency
    raise ValueError(f"this version of pandas has no periods of {name!r}")
