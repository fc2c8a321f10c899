"""The paper's V_j, given as matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.limits import check_effects, check_variance_parameters
from ..design.structure import is_semidefinite
from ..exceptions import DataError, OptionError


def read_varcov(varcov: Any, occasions: pd.Index | None) -> tuple[Floats, tuple[str, ...]]:
    """The matrices as (count, p, p), and their parameters' names."""
    if varcov is None:
        return np.zeros((0, 0, 0)), ()
    if not isinstance(varcov, Mapping) or not varcov:
        raise OptionError("varcov must be a dict from names to matrices, with at least one entry.")
    if occasions is None:
        raise OptionError("varcov needs time=, to say which row and column of its matrices an observation has.")
    check_variance_parameters(len(varcov))
    check_effects(len(occasions), 0)
    matrices = np.stack([_matrix(name, given, occasions) for name, given in varcov.items()])
    kinds = ("Var" if is_semidefinite(matrix) else "Cov" for matrix in matrices)
    return matrices, tuple(f"{name} {kind}" for name, kind in zip(varcov, kinds, strict=True))


def _matrix(name: Any, given: Any, occasions: pd.Index) -> Floats:
    what, p = f"varcov[{name!r}]", len(occasions)
    if isinstance(given, pd.DataFrame) and occasions.isin(given.index).all() and occasions.isin(given.columns).all():
        given = given.loc[occasions, occasions]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a matrix of numbers.") from None
    if matrix.shape != (p, p):
        raise DataError(f"{what} has shape {matrix.shape}, but time has {p} occasions. Give a {p} x {p} matrix.")
    if not np.isfinite(matrix).all():
        raise DataError(f"{what} has missing or infinite entries. Give finite numbers.")
    if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise DataError(f"{what} is not symmetric. For a covariance between columns a and b, give ab' + ba'.")
    return (matrix + matrix.T) / 2
