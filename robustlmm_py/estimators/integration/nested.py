"""Gauss-Hermite quadrature for nested intercepts, one level inside another.

The nodes follow Laplace's Gaussian law. A level of variance g whose rows hold the information A, given the shift t of
the levels above, moves its rows by t (1 - h A) + sqrt(h) x, with h = g / (1 + g A). It passes A / (1 + g A) upwards.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse
from scipy.special import logsumexp

from ..._arrays import Floats, Ints
from ...design.core import Design
from ...design.groupings import Grouping, groupings_of
from .mode import Mode

# The numbers of points at each level that are tried in turn, by the depth.
NESTED_LADDERS = {2: (5, 9, 15, 25), 3: (5, 9, 13)}
# The score of a variance divides by it. So one of zero is taken as this share of a level's own noise.
_LEAST_VARIANCE = 1e-6


def nesting_depth(design: Design) -> int | None:
    groupings = groupings_of(design)
    terms = design.structure.terms
    if not design.has_independent_groups or not len(groupings) == len(terms) in NESTED_LADDERS:
        return None
    are_intercepts = all(term.width == 1 and np.allclose(term.columns, 1) for term in terms)
    are_nested = all(inner.is_inside(outer) for outer, inner in zip(groupings, groupings[1:], strict=False))
    return len(terms) if are_intercepts and are_nested and all(len(one.terms) == 1 for one in groupings) else None


def _totals(codes: Ints, values: Floats) -> Floats:
    """(..., n) summed by code along the last axis."""
    matrix = sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
    return (values.reshape(-1, len(codes)) @ matrix).reshape(*values.shape[:-1], -1)


class NestedBatch:
    """Lists go from the outermost level in. An array of depth d has d + 1 axes of nodes, and then one of levels."""

    def __init__(self, mode: Mode, rows: slice, points: int) -> None:
        likelihood = mode.likelihood
        self._y = likelihood.design.y[rows]
        self._family = mode.family.take(rows)
        self._cells = 1.0 if likelihood.cells is None else likelihood.cells[rows]
        self._scores = mode.terms.first[rows]
        self._lay_out(mode, rows)
        nodes, weights = hermegauss(points)
        shift = np.zeros(1)
        self._steps = []
        for parents, variances, information in zip(self._parents, self._variances, self._information, strict=True):
            above = shift[..., None, parents]
            given_rows = variances / (1 + variances * information)
            self._steps.append(np.sqrt(given_rows) * nodes[:, None] - above * given_rows * information)
            shift = above + self._steps[-1]
        shifts = shift[..., self._levels[-1].codes]
        self._linear = (mode.linear[rows] + shifts).reshape(-1, len(self._y))
        self._terms = self._family.derivatives(self._y, self._linear)
        quadratic = mode.terms.value[rows] + shifts * (self._scores - shifts * mode.precisions[rows] / 2)
        excess = (self._cells * self._terms.value).reshape(shifts.shape) - quadratic
        self._given_parent: list[Floats] = []
        for codes in (self._levels[-1].codes, *self._parents[:0:-1]):
            joint = _totals(codes, excess) + np.log(weights / weights.sum())[:, None]
            excess = logsumexp(joint, axis=-2)
            self._given_parent.insert(0, np.exp(joint - excess[..., None, :]))
        self.correction = float(excess.sum())  # to Laplace's log L

    def _lay_out(self, mode: Mode, rows: slice) -> None:
        """Each depth's levels, their parents, their variances with any that free a stray, and their information."""
        likelihood = mode.likelihood
        groupings = groupings_of(likelihood.design)
        self._places = [grouping.terms[0] for grouping in groupings]
        self._levels = [Grouping(grouping.codes[rows] - grouping.codes[rows.start]) for grouping in groupings]
        above = [0 * self._levels[0].codes, *(level.codes for level in self._levels)]
        self._parents = [level.parents(codes) for level, codes in zip(self._levels, above, strict=False)]
        self._variances: list[Floats] = []
        self._information: list[Floats] = []
        information = self._levels[-1].totals(mode.precisions[rows])
        for term, level, parents in reversed(list(zip(self._places, self._levels, self._parents, strict=True))):
            variances = np.maximum(mode.gamma[term], _LEAST_VARIANCE / (1 + np.abs(information)))
            if (weighting := likelihood.levels) is not None:
                odds = weighting.odds[term][level.parents(weighting.levels[term][rows])]
                variances = variances + odds * weighting.extra[term][0, 0]
            self._variances.insert(0, variances)
            self._information.insert(0, information)
            information = np.bincount(parents, information / (1 + variances * information))

    def scores(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives of log L in each row's offset, in the shape by row, and in gamma by group.

        The first two are the means of the rows' own, and the last is the sum of (E[b^2] - g) / (2 g^2).
        """
        weights = np.ones(1)
        groups = self._levels[0]
        of_gamma = np.empty((groups.count, len(self._levels)))
        for depth, level in enumerate(self._levels):
            weights = weights[..., None, self._parents[depth]] * self._given_parent[depth]
            variances = self._variances[depth]
            effects = variances * level.totals(self._scores) + self._steps[depth]
            squares = (weights * effects**2).reshape(-1, level.count).sum(axis=0)
            by_level = (squares - variances) / (2 * variances**2)
            of_gamma[:, self._places[depth]] = np.bincount(level.parents(groups.codes), by_level)
        by_row = weights.reshape(len(self._linear), -1)[:, self._levels[-1].codes] * self._cells
        of_shape = self._family.shape_scores(self._y, self._linear, by_row)
        return (by_row * self._terms.first).sum(axis=0), of_shape, of_gamma
