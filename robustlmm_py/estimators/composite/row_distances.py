"""Mahalanobis distances of whole groups (the paper's rows), and their derivatives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Floats, Ints
from ...design.core import Design
from ...design.strata import Strata
from ...gaussian.woodbury import Solved, slabs_of


class RowPiece:
    """Derivatives for one batch of groups; see `objective.Piece`."""

    def __init__(self, solved: Solved) -> None:
        self.solved, self.squared = solved, solved.distance
        self.size_gradient = solved.logdet_gradient / solved.slab.count
        self.gradient = solved.distance_gradient.copy()
        self.gradient[-len(self.size_gradient) :] += solved.distance * self.size_gradient

    def curvature(self, weight: Floats) -> tuple[Floats, Floats]:
        solved, growth = self.solved, self.size_gradient
        k, loaded = len(self.gradient) - len(growth), weight * solved.distance
        shape = solved.information(loaded / solved.slab.count) - (growth * loaded) @ growth.T
        hessian = solved.distance_hessian(weight)
        metric = np.zeros_like(hessian)
        metric[:k, :k], metric[k:, k:] = hessian[:k, :k], shape
        cross = (solved.distance_gradient * weight) @ growth.T
        hessian[:, k:] += cross
        hessian[k:, :] += cross.T
        hessian[k:, k:] -= shape
        return hessian, metric


class RowDistances:
    """Groups as the units of an objective, in one stratum; see `objective.Units`."""

    def __init__(self, design: Design) -> None:
        self.design, self.slabs = design, slabs_of(design)
        self.group = np.concatenate([slab.batch.groups for slab in self.slabs])
        self.dimension = design.sizes[self.group]
        self.weight = np.ones(design.n_groups)
        edges = np.cumsum([0, *(len(slab.count) for slab in self.slabs)])
        self.strata = Strata.single(*map(slice, edges[:-1], edges[1:]))

    def groups(self, units: slice) -> Ints:
        return self.group[units]

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        solved = [Solved(slab, beta, gamma) for slab in self.slabs]
        logdet = np.concatenate([part.logdet for part in solved])
        return np.concatenate([part.distance for part in solved]), np.exp(logdet / self.dimension)

    def pieces(self, beta: Floats, gamma: Floats) -> Iterator[RowPiece]:
        return (RowPiece(Solved(slab, beta, gamma)) for slab in self.slabs)

    def row_means(self, per_unit: Floats) -> Floats:
        return per_unit[np.argsort(self.group)][self.design.group]
