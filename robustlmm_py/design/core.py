"""The design that estimators see: rows in canonical order, columns centred and scaled."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._arrays import Bools, Floats, Ints, content_ranks, scramble
from ..observation import GAUSSIAN, Observation
from .columns import independent_basis
from .linked import Latent
from .penalty import Penalty
from .scaling import Scaling
from .structure import Structure
from .terms import Correlated, Pooled, Term

T = TypeVar("T")


@dataclass(frozen=True)
class ColumnNames:
    """For messages."""

    fixed: Sequence[str]
    effects: Sequence[Sequence[str]]  # of each term
    scale: Sequence[str]
    gamma: Sequence[str]


@dataclass(frozen=True)
class Design:
    """N rows in n independent groups, k fixed effects and J covariance parameters. A group's rows are adjacent.

    The groups are the blocks that no random term and no correlation ties together. They need not be any term's levels:
    crossed factors, like a spatial field, leave a single one.
    """

    y: Floats  # (N,)
    x: Floats  # (N, k), near-orthonormal columns, column-major
    structure: Structure  # scaled likewise
    offsets: Ints  # (n + 1,) first row of each group
    order: Ints  # (N,) the user's position of each row
    beta_map: Floats  # (K, k) from scaled to the user's K coefficients; zero for a column that depends on others
    aliases: Floats  # (K, K - k) changes of the user's coefficients that move no row
    scaling: Scaling
    names: ColumnNames
    predictors: Callable[[], list[Floats]]  # the user's numeric variables, in the user's order; NaN where unused
    whole_groups: bool = False  # sample couples and solve by whole groups, never by their inner levels
    # Under a family y is the response itself, and the offset stands apart. A Gaussian y has lost its offset.
    observation: Observation = GAUSSIAN
    offset: Floats | float = 0.0
    intercept: Floats | None = None  # (k,) the row of `beta_map` for an intercept that thresholds stand in for
    penalty: Penalty | None = None
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @property
    def has_independent_groups(self) -> bool:
        """Crossed factors and a single spatial field leave none."""
        return self.n_groups > 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def is_replicated(self) -> bool:
        """Whether anything tells a group's effects from its rows' noise."""
        return bool(self.sizes.max() > 1 or self.observation.has_known_noise)

    @property
    def group(self) -> Ints:
        """(N,) the group of each row."""
        return self.cached("group", lambda: np.repeat(np.arange(self.n_groups), self.sizes))

    @property
    def prior_precision(self) -> Floats | float:
        """(k, k) what a penalty adds to X' Sigma^-1 X."""
        return 0.0 if self.penalty is None else self.penalty.precision(self.beta_map)

    @property
    def is_dropped(self) -> Bools:
        """(K,) the user's columns that depend on earlier ones, and have no coefficient."""
        return np.asarray(~self.beta_map.any(axis=1))

    @property
    def beta_inverse(self) -> Floats:
        """(k, K) from the user's coefficients to the scaled ones of the same fitted values."""
        dropped = self.is_dropped
        inverse = np.empty(self.beta_map.T.shape)
        inverse[:, ~dropped] = np.linalg.inv(self._square_map)[:, int(self.intercept is not None) :]
        inverse[:, dropped] = -inverse[:, ~dropped] @ self.aliases[~dropped]
        return inverse

    def scaled_beta(self, beta: Floats) -> Floats:
        """The same for one vector, without the rounding of an inverse."""
        dropped = self.is_dropped
        kept = (beta - self.aliases @ beta[dropped])[~dropped]
        return np.linalg.solve(self._square_map, kept if self.intercept is None else np.append(0, kept))

    @property
    def _square_map(self) -> Floats:
        kept = self.beta_map[~self.is_dropped]
        return kept if self.intercept is None else np.vstack([self.intercept, kept])

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Keep something that depends on neither y nor x, so that refits share it."""
        if key not in self.cache:
            self.cache[key] = build()
        value: T = self.cache[key]
        return value

    def detached(self) -> Design:
        """A copy whose cache can grow without changing this one."""
        return replace(self, cache=dict(self.cache))

    def by_whole_groups(self) -> Design:
        return self if self.whole_groups else self.cached("whole", self._whole).with_response(self.y)

    def _whole(self) -> Design:
        return replace(self, whole_groups=True, cache={})

    def with_response(self, y: Floats) -> Design:
        return replace(self, y=y)

    def with_precisions(self, precisions: Floats) -> Design:
        """Each row's residual variance divided by its precision."""
        return replace(self, structure=self.structure.with_precisions(precisions), cache={})

    def take_groups(self, groups: Ints) -> Design:
        """The chosen groups; one chosen twice becomes two."""
        sizes = self.sizes[groups]
        return self._take(self.rows_of(groups), sizes)

    def rows_of(self, groups: Ints) -> Ints:
        sizes = self.sizes[groups]
        shift = self.offsets[groups] - (np.cumsum(sizes) - sizes)
        return np.repeat(shift, sizes) + np.arange(sizes.sum())

    def take_rows(self, rows: Ints) -> Design:
        """The chosen rows, which must be in increasing order."""
        sizes = np.bincount(self.group[rows])
        return self._take(rows, sizes[sizes > 0])

    def by_levels(self, codes: Ints, terms: Sequence[int], rows: Ints) -> Design:
        """These rows, sorted by their codes, as independent groups with only these terms."""
        taken = self.structure.take(rows)
        sizes = np.bincount(codes[rows])
        of_levels = tuple(replace(taken.terms[index], levels=np.zeros_like(rows)) for index in terms)
        return replace(self._take(rows, sizes[sizes > 0]), structure=Structure(of_levels, taken.residual, None))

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
            observation=self.observation.take(rows),
            offset=self.offset[rows] if isinstance(self.offset, np.ndarray) else 0.0,
            penalty=self.penalty and self.penalty.take(rows),
            cache={},
        )


def with_family(design: Design, family: Observation, offset: Floats | None) -> Design:
    """The family and the offset are in the user's order. Where thresholds are, the first column is their intercept."""
    design = replace(
        design, observation=family.take(design.order), offset=0.0 if offset is None else offset[design.order]
    )
    if not family.absorbs_intercept:
        return design
    return replace(design, intercept=design.beta_map[0], beta_map=design.beta_map[1:], aliases=design.aliases[1:])


def build_design(
    y: Floats,
    exog: Floats,
    structure: Structure,
    groups: Ints,
    names: ColumnNames,
    predictors: Callable[[], list[Floats]],
) -> Design:
    """Sort and scale. `groups` holds codes 0..n-1, all of them used."""
    order, sizes = _canonical_order(y, exog, structure, groups)
    x = exog.take(order, axis=0)
    structure = structure.take(order)
    beta_map, aliases = independent_basis(x)
    scaling = Scaling.of(structure, np.repeat(np.arange(len(sizes)), sizes), names.effects, names.scale)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    x = (beta_map.T @ x.T).T
    scaled = scaling.apply(structure)
    return Design(y[order], x, scaled, offsets, order, beta_map, aliases, scaling, names, predictors)


def _canonical_order(y: Floats, exog: Floats, structure: Structure, groups: Ints) -> tuple[Ints, Ints]:
    """An order that depends on content alone, so that seeded choices ignore row order, labels and the order of terms.

    Groups come in the order of a hash, so any first few are a fair sample. Also returns their sizes.
    """
    sizes = np.bincount(groups)
    ranks = content_ranks(_content(y, exog, structure, len(sizes)), len(y))
    if len(sizes) == 1:
        return np.argsort(ranks, kind="stable"), sizes
    keys = np.zeros(len(sizes), dtype=np.uint64)
    np.add.at(keys, groups, scramble(ranks))
    by_key = np.argsort(keys, kind="stable")
    position = np.empty_like(by_key)
    position[by_key] = np.arange(len(sizes))
    return np.argsort(position[groups] * len(y) + ranks), sizes[by_key]


def _content(y: Floats, exog: Floats, structure: Structure, n_groups: int) -> list[Floats]:
    """The columns to sort by. The response ranks after the predictors, which keeps the order when X delta is added."""
    terms = list(structure.terms)
    residual = structure.residual
    blocks = [term for term in terms if isinstance(term, Correlated)]
    if n_groups == 1 or len(blocks) > 1:
        terms.sort(key=_signature)
        before = []
        after = terms
    else:
        before = blocks
        after = [term for term in terms if isinstance(term, Pooled)]
    columns = [] if structure.occasions is None else [structure.occasions]
    columns += [*(z for term in before for z in term.columns.T), *exog.T]
    columns += [*(z for term in after for z in term.columns.T), y, *residual.scale.T]
    columns += [] if residual.weights is None else [residual.weights]
    columns += [term.levels for term in terms]
    columns += [column for term in terms if isinstance(term, Latent) for column in term.points.T]
    if residual.correlation is None:
        return columns
    if residual.correlation.needs == "coordinates":
        columns = [*residual.correlation.times.T, *columns]
    return [*columns, residual.correlation.series]


def _signature(term: Term) -> tuple[int, int, bytes]:
    """What tells terms apart, whatever order they or the rows were written in."""
    return int(term.levels.max()), term.width, np.bincount(term.levels).tobytes()
