"""Names for the kinds of argument that users give."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import polars
    import pyarrow

# A pandas, polars or Arrow table, or a dict of columns.
TableLike: TypeAlias = Union[pd.DataFrame, "polars.DataFrame", "pyarrow.Table", Mapping[str, ArrayLike]]
# A column's name, or one value for each row. For `groups` and `time` also several names, or a table.
ColumnSpec: TypeAlias = str | Sequence[str] | pd.Series | pd.DataFrame | ArrayLike
# One name, or several.
NameOrNames: TypeAlias = str | Sequence[str]
# The label of a level, a group or a row: text, a number, a date, or a tuple of those.
Label: TypeAlias = Hashable
# A string such as "x = 1, z = 0", a matrix of restrictions, or a tuple (matrix, values).
Hypothesis: TypeAlias = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
FilePath: TypeAlias = str | os.PathLike[str]
# What the names in a formula stand for.
Namespace: TypeAlias = Mapping[str, Any]
# A value from the user, or from a file, that nothing has checked yet. It may be anything.
Unchecked: TypeAlias = Any
# An object of patsy's, statsmodels' or another library that declares no types.
Foreign: TypeAlias = Any
