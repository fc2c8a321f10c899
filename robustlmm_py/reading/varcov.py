"""The paper's V_j, given as matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, is_semidefinite
from .._typing import Unchecked
from ..design.limits import check_effects, check_variance_parameters
from ..exceptions import DataError, OptionError, listing


def read_varcov(varcov: Unchecked, occasions: pd.Index | None) -> tuple[Floats, tuple[str, ...]]:
    """The matrices as (count, p, p), and their parameters' names."""
    if not isinstance(varcov, Mapping) or not varcov:
        raise OptionError("varcov must be a dict from names to matrices, with at least one entry.")
    if occasions is None:
        raise OptionError("varcov needs time=, to say which row and column of its matrices an observation has.")
    check_variance_parameters(len(varcov))
    check_effects(len(occasions), 0)
    matrices = np.stack([_matrix(name, given, occasions) for name, given in varcov.items()])
    kinds = ("Var" if is_semidefinite(matrix) else "Cov" for matrix in matrices)
    return matrices, tuple(f"{name} {kind}" for name, kind in zip(varcov, kinds, strict=True))


def _places(labels: pd.Index, occasions: pd.Index, what: str) -> list[int] | None:
    """Where each occasion is among a frame's labels, which may be text after read_csv; None if it has no labels."""

    def spelled(label: Unchecked) -> Any:
        try:
            return float(label)
        except (TypeError, ValueError):
            return str(label)

    for key in (lambda label: label, spelled):
        known = {key(label): place for place, label in enumerate(labels)}
        if len(known) == len(labels) and all(key(occasion) in known for occasion in occasions):
            return [known[key(occasion)] for occasion in occasions]
    if labels.equals(pd.RangeIndex(len(labels))):
        return None
    raise DataError(
        f"{what} is labelled {listing(labels)}, which does not match the occasions {listing(occasions)}. "
        "Relabel it, or pass .to_numpy() to match by position."
    )


def _matrix(name: Unchecked, given: Unchecked, occasions: pd.Index) -> Floats:
    """One matrix, in the order of the occasions."""
    what = f"varcov[{name!r}]"
    p = len(occasions)
    if isinstance(given, pd.DataFrame):
        places = [_places(axis, occasions, what) for axis in given.axes]
        # An axis that was only numbered is in the order of the other.
        if given.shape[0] == given.shape[1] and (labelled := [axis for axis in places if axis is not None]):
            places = [labelled[0] if axis is None else axis for axis in places]
        given = given if any(axis is None for axis in places) else given.iloc[places[0], places[1]]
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


def refuse_links_between_groups(matrices: Floats, occasions: Ints, groups: Ints) -> None:
    """Where the occasions are individuals, each of one group, an entry between two groups would be dropped."""
    pairs = np.unique(np.column_stack([occasions, groups]), axis=0)
    count = matrices.shape[1]
    is_own = np.bincount(pairs[:, 0], minlength=count) == 1
    home = np.zeros(count, dtype=int)
    home[pairs[:, 0]] = pairs[:, 1]
    is_linked = matrices.any(axis=0) & is_own & is_own[:, None] & (home != home[:, None])
    if 2 * is_own.sum() > len(np.unique(occasions)) and is_linked.any():
        raise DataError(
            f"varcov links {is_linked.sum() // 2:,} pairs of individuals that lie in different groups, and groups are "
            "independent, so those entries would be lost. Make the groups whole families, between which the matrix "
            "is zero."
        )
