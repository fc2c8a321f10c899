"""The user's rows as they were given, with those that the fit dropped. Imputation starts from them."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from .._arrays import Bools
from .containers import Table

# From this version on, pandas itself keeps a copy from the changes that are made to its original.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Source:
    frame: pd.DataFrame  # the rows that `subset` chose
    used: Bools  # those of them that were fitted

    @classmethod
    def of(cls, table: Table, chosen: Bools, used: Bools) -> Source:
        frame = table.frame.copy(deep=not _COPIES_ON_WRITE) if chosen.all() else table.frame[chosen].copy()
        return cls(frame, used[chosen])
