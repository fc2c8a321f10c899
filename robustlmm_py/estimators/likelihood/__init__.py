"""Gaussian ML and REML, on all rows or on those that a screen kept.

With D the sum of the groups' distances, -2 log L = sum log |Sigma| + extra(gamma) + dof log eta + D / eta, up to
a constant, and eta is profiled out. REML's extra term is log |X' Sigma^-1 X|. A trimmed likelihood adds
-2 a log(variance of the cell given the rest) for each cell, which makes up for the tails that were cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..._arrays import Floats, transposed
from ...design.batches import pair_traces, with_basis
from ...design.core import Design
from ...gaussian.woodbury import Slab, Solved, slabs_of
from ...solver.newton import Derivatives, descend
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..starts import exact_fit


@dataclass(frozen=True)
class Likelihood:
    slabs: list[Slab]
    restricted: bool
    tails: list[Floats] | None = None  # (B, n) for each slab: a, zero on the rows not kept
    cutoff: float = np.inf  # where those tails began, in conditional standard deviations

    @cached_property
    def count(self) -> int:
        return int(sum(slab.count.sum() for slab in self.slabs))

    @cached_property
    def dof(self) -> float:
        lost = self.slabs[0].x.shape[2] * self.restricted + 2 * sum(a.sum() for a in self.tails or ())
        return max(self.count - float(lost), 0.5)


@dataclass(frozen=True)
class Parts:
    """Derivatives of the two halves of -2 log L."""

    distance: Derivatives  # of D, in (beta, gamma)
    logdet: Derivatives  # of all that depends on gamma alone; its metric is the expected information


class Deviance:
    """The profiled -2 log L per row at one point; see `newton.Point`."""

    def __init__(self, likelihood: Likelihood, beta: Floats, gamma: Floats) -> None:
        self.likelihood, self.beta, self.gamma = likelihood, beta, gamma
        self.solved = [Solved(slab, beta, gamma) for slab in likelihood.slabs]
        self.distance = sum(float(part.distance.sum()) for part in self.solved) + 1e-200
        self.eta = self.distance / likelihood.dof
        logdet = sum(part.logdet.sum() for part in self.solved)
        if likelihood.restricted:
            logdet += np.linalg.slogdet(self.precision)[1]
        for part, a in zip(self.solved, likelihood.tails or (), strict=False):
            logdet += 2 * np.vdot(a, np.log(part.diagonal))
        self.total = float(logdet + likelihood.dof * (1 + np.log(2 * np.pi * self.eta)))
        self.value = self.total / likelihood.count

    @cached_property
    def precision(self) -> Floats:
        """X' Sigma^-1 X, kept invertible where a column has lost all its rows."""
        total = sum((part.precision() for part in self.solved), np.zeros((len(self.beta),) * 2))
        return total + np.diag(1e-13 * np.abs(np.diag(total)) + 1e-13 * np.abs(np.diag(total)).min() + 1e-30)

    def moved(self, beta: Floats, gamma: Floats) -> Deviance:
        return Deviance(self.likelihood, beta, gamma)

    def repiloted(self, share: float) -> Deviance:
        return self

    @cached_property
    def parts(self) -> Parts:
        k, count = len(self.beta), len(self.gamma)
        slope, bend = np.zeros(k + count), np.zeros((k + count, k + count))
        gradient, information = np.zeros(count), np.zeros((count, count))
        for part in self.solved:
            slope += part.distance_gradient.sum(axis=1)
            bend += part.distance_hessian()
            gradient += part.logdet_gradient.sum(axis=1)
            information += part.information()
        metric = np.zeros_like(bend)
        metric[:k, :k] = bend[:k, :k]
        expected = information - np.outer(gradient, gradient) / self.likelihood.count
        hessian = -information
        for extra_gradient, extra_hessian in (*self._restriction(), *self._trimming()):
            gradient, hessian = gradient + extra_gradient, hessian + extra_hessian
        return Parts(Derivatives(slope, bend, metric), Derivatives(gradient, hessian, expected))

    def _restriction(self) -> list[tuple[Floats, Floats]]:
        if not self.likelihood.restricted:
            return []
        inverse, count, k = np.linalg.inv(self.precision), len(self.gamma), len(self.beta)
        changes, hessian = np.zeros((count, k, k)), np.zeros((count, count))
        for part in self.solved:
            hessian += 2 * pair_traces(with_basis(part.tx @ inverse @ transposed(part.tx), part.basis), part.kg)
            for change, g in zip(changes, part.basis, strict=True):
                change += inverse @ part.tx.reshape(-1, k).T @ (g @ part.tx).reshape(-1, k)
        return [(-np.einsum("jaa->j", changes), hessian - np.einsum("jab,lba->jl", changes, changes))]

    def _trimming(self) -> list[tuple[Floats, Floats]]:
        terms = []
        for part, a in zip(self.solved, self.likelihood.tails or (), strict=False):
            slopes = part.diagonal_gradient.reshape(a.size, -1)
            outer = transposed(part.w * (a / part.diagonal)[..., None]) @ part.w
            hessian = 2 * pair_traces(with_basis(outer, part.basis), part.kg) - (slopes.T * a.ravel()) @ slopes
            terms.append((2 * a.ravel() @ slopes, 2 * hessian))
        return terms

    def derivatives(self) -> Derivatives:
        distance, logdet, k = self.parts.distance.divided(self.eta), self.parts.logdet, len(self.beta)
        distance.hessian[:] -= np.outer(distance.gradient, distance.gradient) / self.likelihood.dof
        distance.gradient[k:] += logdet.gradient
        distance.hessian[k:, k:] += logdet.hessian
        distance.metric[k:, k:] += logdet.metric
        return distance.divided(self.likelihood.count)


def maximise(likelihood: Likelihood, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    descent = descend(Deviance(likelihood, start.beta, start.gamma), space, options.newton_steps, options.tol, tick)
    point, record = cast(Deviance, descent.point), descent.convergence
    if not record.converged and np.abs(point.gamma).max() > 1e10:
        raise exact_fit("The fixed and random effects fit the responses")
    ones = np.ones(len(space.design.y))
    return Solution(point.beta, point.gamma, point.eta, point.total, record, point, ones.copy, descent.noiseless)


def fit_gaussian(
    restricted: bool, design: Design, space: Space, start: Start, options: Options, tick: Tick
) -> Solution:
    return maximise(Likelihood(slabs_of(design), restricted), space, start, options, tick)
