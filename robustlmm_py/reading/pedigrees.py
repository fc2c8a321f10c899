"""A pedigree as the inverse of its relationship matrix, by Henderson's rules with inbreeding."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arrays import Floats, Ints, slices
from .._typing import Label
from ..design.limits import MAX_RELATIVES
from ..design.linked import Relations
from ..exceptions import DataError, SizeLimitError, listing

# What people write for an unknown parent.
UNKNOWN = {"", "0", "na", "n/a", "<na>", "nan", "nat", "none", "null", ".", "*"}
_PARENTS = ({"sire", "father", "dad"}, {"dam", "mother", "mum", "mom"})
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+[01]\d")
_SIRES_AT_ONCE = 200


def as_text(label: Label) -> str:
    """The same for 7, 7.0 and ' 7', since a column with gaps is read as floats. R writes 100000 as 1e+05."""
    text = str(label).strip()
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return text.removesuffix(".0") if text.removesuffix(".0").isdigit() else text


def of_descent(kind: str, labels: pd.Index, inherited: sparse.spmatrix, own: Floats, variances: Floats) -> Relations:
    """Q = (I - T)' D^-1 (I - T), where each node is T times the others, plus a part of its `own` variance."""
    steps = sparse.identity(len(own)) - inherited
    entries = sparse.tril(steps.T @ sparse.diags(1 / own) @ steps).tocoo()
    return Relations(kind, labels, variances, entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)


def from_pedigree(frame: pd.DataFrame) -> Relations:
    """A parent without a row of its own is a founder."""
    table = _three_columns(frame).astype(object).apply(lambda column: column.map(as_text))
    table = table.mask(table.apply(lambda column: column.str.lower().isin(UNKNOWN)), "")
    table = table[(table != "").any(axis=1)].drop_duplicates()
    names = table.iloc[:, 0]
    if (names == "").any():
        raise DataError(
            f"The pedigree has a row with the parents {listing(table[names == ''].iloc[0, 1:])} and no individual."
        )
    if names.duplicated().any():
        raise DataError(f"The pedigree gives {listing(names[names.duplicated()])} more than one pair of parents.")
    labels = pd.Index(sorted(set(table.to_numpy().ravel()) - {""}), dtype=object)
    if not 0 < len(labels) <= MAX_RELATIVES:
        raise SizeLimitError(f"The pedigree has {len(labels):,} individuals; it may have from 1 to {MAX_RELATIVES:,}.")
    parents = np.full((len(labels), 2), -1)
    parents[labels.get_indexer(names)] = np.column_stack([labels.get_indexer(table.iloc[:, side]) for side in (1, 2)])
    children, sides = np.nonzero(parents >= 0)
    inherited = sparse.csr_matrix(
        (np.full(len(children), 0.5), (children, parents[children, sides])), (len(labels),) * 2
    )
    own, inbreeding = _mendelian_variances(parents, _generations(parents, labels), inherited)
    return of_descent("pedigree", labels, inherited, own, 1 + inbreeding)


def _three_columns(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.shape[1] == 2 and not isinstance(frame.index, pd.RangeIndex):
        return pd.concat([frame.index.to_series(), frame], axis=1, ignore_index=True).reset_index(drop=True)
    heads = [str(name).strip().lower() for name in frame.columns]
    parents = [place for words in _PARENTS for place, head in enumerate(heads) if head in words]
    others = [place for place in range(len(heads)) if place not in parents]
    if len(parents) == 2 and others and (len(others) == 1 or frame.iloc[:, others[0]].dropna().is_unique):
        return frame.iloc[:, [others[0], *parents]].set_axis(range(3), axis=1)
    if frame.shape[1] != 3:
        raise DataError(
            f"A table with the columns {listing(frame.columns)} is neither a pedigree, which has an individual and its "
            "two parents, nor a square matrix with the same labels on its rows and columns."
        )
    return frame.set_axis(range(3), axis=1)


def _generations(parents: Ints, labels: pd.Index) -> list[Ints]:
    """Each holds the individuals whose parents are all in earlier ones."""
    is_placed = np.append(np.zeros(len(parents), dtype=bool), True)
    found = []
    while not is_placed.all():
        ready = np.flatnonzero(~is_placed[:-1] & is_placed[parents].all(axis=1))
        if not ready.size:
            raise DataError(f"The pedigree has a loop: {_loop(parents, is_placed, labels)}. Correct one of those rows.")
        is_placed[ready] = True
        found.append(ready)
    return found


def _loop(parents: Ints, is_placed: Ints, labels: pd.Index) -> str:
    line: dict[int, int] = {}
    current = int(is_placed.argmin())
    while current not in line:
        line[current] = len(line)
        current = int(parents[current, is_placed[parents[current]].argmin()])
    names = labels[[*list(line)[line[current] :], current]]
    return " is a child of ".join(map(repr, names[:12]))


def _mendelian_variances(parents: Ints, generations: list[Ints], inherited: sparse.spmatrix) -> tuple[Floats, Floats]:
    """D = 1/2 - (F_sire + F_dam) / 4, with F = -1 for an unknown parent; and F, half the parents' relationship.

    A column of A = (I - T)^-1 D (I - T)^-T needs D only for the ancestors, as Colleau (2002) saw.
    """
    count = len(parents)
    steps = splu((sparse.identity(count) - inherited).tocsc())
    inbreeding = np.append(np.zeros(count), -1)
    own = np.zeros(count)
    for members in generations:
        own[members] = 0.5 - inbreeding[parents[members]].sum(axis=1) / 4
        both = members[(parents[members] >= 0).all(axis=1)]
        sires, places = np.unique(parents[both, 0], return_inverse=True)
        for chosen in slices(len(sires), _SIRES_AT_ONCE):
            units = np.equal.outer(np.arange(count), sires[chosen]).astype(float)
            related = steps.solve(own[:, None] * steps.solve(units, "T"))
            inside = (places >= chosen.start) & (places < chosen.stop)
            inbreeding[both[inside]] = related[parents[both[inside], 1], places[inside] - chosen.start] / 2
    return np.maximum(own, 1e-8), inbreeding[:-1]
