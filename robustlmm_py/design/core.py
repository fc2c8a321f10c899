"""The design that estimators see: rows in canonical order, columns centred and scaled."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, scramble
from .names import Names
from .scaling import Scaling, orthonormaliser
from .structure import Structure

T = TypeVar("T")


@dataclass(frozen=True)
class Design:
    """N rows in n groups, k fixed effects and J variance ratios. A group's rows are adjacent."""

    y: Floats  # (N,)
    x: Floats  # (N, k), near-orthonormal columns, column-major
    structure: Structure  # scaled likewise
    offsets: Ints  # (n + 1,) first row of each group
    exog: Floats  # the user's columns, in the user's order
    order: Ints  # (N,) the user's position of each row
    beta_map: Floats  # (k, k) from working to the user's coefficients
    scaling: Scaling
    ratio_names: tuple[str, ...]  # for messages
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def gamma_map(self) -> Floats:
        """(J, J) from working to the user's ratios."""
        return self.scaling.gamma_map

    @property
    def effect_map(self) -> Floats:
        """(S, S) from working to the user's values of the effects that a row touches."""
        structure = self.structure
        widths = [part.values.shape[1] for part in structure.components]
        return self.scaling.effect_map(widths, structure.block_size + sum(widths) + min(len(structure.matrices), 1))

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def group(self) -> Ints:
        """(N,) the group of each row."""
        return self.cached("group", lambda: np.repeat(np.arange(self.n_groups), self.sizes))

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Keep something that does not depend on y, so that refits share it."""
        if key not in self.cache:
            self.cache[key] = build()
        value: T = self.cache[key]
        return value

    def detached(self) -> Design:
        """A copy whose cache can grow without changing this one."""
        return replace(self, cache=dict(self.cache))

    def to_working(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """The user's coefficients and ratios, for the working columns."""
        return np.linalg.solve(self.beta_map, beta), np.linalg.solve(self.gamma_map, gamma)

    def with_response(self, y: Floats) -> Design:
        return replace(self, y=y)

    def take_groups(self, groups: Ints) -> Design:
        """The chosen groups; one chosen twice becomes two."""
        sizes = self.sizes[groups]
        shift = self.offsets[groups] - (np.cumsum(sizes) - sizes)
        return self._take(np.repeat(shift, sizes) + np.arange(sizes.sum()), sizes)

    def take_rows(self, rows: Ints) -> Design:
        """The chosen rows, which must be in increasing order."""
        sizes = np.bincount(self.group[rows])
        return self._take(rows, sizes[sizes > 0])

    def to_user_order(self, values: Floats) -> Floats:
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def _take(self, rows: Ints, sizes: Ints) -> Design:
        return replace(
            self,
            y=self.y[rows],
            x=self.x.T.take(rows, axis=1).T,
            structure=self.structure.take(rows),
            offsets=np.concatenate([[0], np.cumsum(sizes)]),
            order=self.order[rows],
            cache={},
        )


def build_design(y: Floats, exog: Floats, structure: Structure, groups: Ints, names: Names) -> Design:
    """Sort and scale. `groups` holds codes 0..n-1, all of them used."""
    order, sizes = _canonical_order(y, exog, structure, groups)
    x, structure = exog.take(order, axis=0), structure.take(order)
    beta_map, scaling = orthonormaliser(x, names.fixed), Scaling.of(structure, names.block)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    x = (beta_map.T @ x.T).T
    return Design(y[order], x, scaling.apply(structure), offsets, exog, order, beta_map, scaling, names.ratios)


def content_ranks(columns: Iterable[Floats], length: int) -> Ints:
    """Dense lexicographic ranks of the rows made of these columns."""
    ranks, count = np.zeros(length, dtype=np.int64), 1
    for column in columns:
        if count == length:
            break
        codes, distinct = dense_ranks(column)
        if count == 1:
            ranks, count = codes, distinct
        elif distinct > 1:
            ranks, count = dense_ranks(ranks * distinct + codes)
    return ranks


def dense_ranks(values: Floats) -> tuple[Ints, int]:
    """Codes in the order of the values, and their number."""
    # Hashing wins when there are few distinct values, sorting when there are many.
    if len(values) > 4000 and len(np.unique(values[:: len(values) // 1000])) < 500:
        codes, distinct = pd.factorize(values, sort=True)
    else:
        distinct, codes = np.unique(values, return_inverse=True)
    return codes.astype(np.int64, copy=False), len(distinct)


def _canonical_order(y: Floats, exog: Floats, structure: Structure, groups: Ints) -> tuple[Ints, Ints]:
    """An order that depends on content alone, so that seeded choices ignore row order and labels.

    The response ranks after the predictors, which keeps the order when X delta is added to it.
    Groups come in the order of a hash, so any first few are a fair sample.
    """
    columns = [*structure.z.T, *exog.T, *(v for c in structure.components for v in c.values.T), y]
    columns += [c.levels for c in structure.components]
    if structure.occasions is not None:
        columns.insert(0, structure.occasions)
    ranks = content_ranks(columns, len(y))
    sizes = np.bincount(groups)
    keys = np.zeros(len(sizes), dtype=np.uint64)
    np.add.at(keys, groups, scramble(ranks))
    by_key = np.argsort(keys, kind="stable")
    position = np.empty_like(by_key)
    position[by_key] = np.arange(len(sizes))
    return np.argsort(position[groups] * len(y) + ranks), sizes[by_key]
