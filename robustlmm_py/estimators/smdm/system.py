"""The scoring equations for the effects and their linearisation: per-group blocks plus a rank-k term.

Group g has y = X beta + Z U u + e, and C = Z U. The entries of u fall into blocks, and blocks into types.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, dots, invert, times, transposed
from ...design.core import Design
from ...gaussian.woodbury import Slab, slabs_of
from .huber import Huber


@dataclass(frozen=True)
class BlockType:
    """The unstructured block, or one variance component."""

    tuning: Huber
    spans: list[slice]  # its entries of u in each slab
    present: list[Bools]  # (B, blocks) in each slab; False on padding

    def vectors(self, stacks: list[Floats]) -> Floats:
        """(B, q) for each slab to (blocks, s)."""
        parts = zip(stacks, self.spans, self.present, strict=True)
        return np.concatenate([u[:, span].reshape(*there.shape, -1)[there] for u, span, there in parts])

    def matrices(self, stacks: list[Floats]) -> Floats:
        """The diagonal blocks of (B, q, q) for each slab, as (blocks, s, s)."""
        if self.tuning.size == 1:
            return self.vectors([np.einsum("bqq->bq", stack) for stack in stacks])[..., None]
        return np.concatenate([stack[:, span, span] for stack, span in zip(stacks, self.spans, strict=True)])


@dataclass(frozen=True)
class Effects:
    beta: Floats
    u: list[Floats]  # (B, q) for each slab
    r: Floats  # residuals of all rows, slab by slab


@dataclass(frozen=True)
class Linearisation:
    """N and S of the rows, then of each type's blocks, and Cov(beta) / sigma^2."""

    own: list[Floats]
    others: list[Floats]
    covariance: Floats


class System:
    def __init__(self, design: Design, tuning: Callable[[int], Huber]) -> None:
        self.slabs, self.residual = slabs_of(design), tuning(1)
        self.types: list[BlockType] = []
        if size := design.structure.block_size:
            everywhere = [np.ones((len(slab.y), 1), dtype=bool) for slab in self.slabs]
            self.types.append(BlockType(tuning(size), [slice(0, size)] * len(self.slabs), everywhere))
        for j in range(len(design.structure.components)):
            spans = [slab.batch.spans[j] for slab in self.slabs]
            present = [np.abs(slab.z[..., span]).max(axis=1) > 0 for slab, span in zip(self.slabs, spans, strict=True)]
            self.types.append(BlockType(tuning(1), spans, present))

    def factor(self, index: int, roots: list[Floats]) -> Floats:
        """U for one slab."""
        out = np.zeros((self.slabs[index].z.shape[2],) * 2)
        for kind, root in zip(self.types, roots, strict=True):
            span = kind.spans[index]
            out[span, span] = np.kron(np.eye((span.stop - span.start) // len(root)), root)
        return out

    def loadings(self, roots: list[Floats]) -> list[Floats]:
        """C for each slab."""
        return [_times(slab.z, self.factor(index, roots)) for index, slab in enumerate(self.slabs)]

    def per_entry(self, index: int, value: Callable[[Huber], float]) -> Floats:
        out = np.empty(self.slabs[index].z.shape[2])
        for kind in self.types:
            out[kind.spans[index]] = value(kind.tuning)
        return out

    def block_weights(self, index: int, u: Floats) -> Floats:
        """The weight of each entry's block, for u in units of sigma."""
        out = np.empty_like(u)
        for kind in self.types:
            squares = u[:, kind.spans[index]] ** 2
            lengths = squares if kind.tuning.size == 1 else squares.sum(axis=1, keepdims=True)
            out[:, kind.spans[index]] = kind.tuning.effect_weight(lengths)
        return out

    def by_slab(self, per_row: Floats) -> list[Floats]:
        stacks, first = [], 0
        for slab in self.slabs:
            stacks.append(np.zeros(slab.y.shape))
            stacks[-1][slab.keep] = per_row[first : (first := first + int(slab.count.sum()))]
        return stacks

    def refit(self, loadings: list[Floats], last: Effects, sigma: float) -> Effects:
        """One weighted least-squares step, with the weights of the last effects."""
        weights, k = self.by_slab(self.residual.effect_weight((last.r / sigma) ** 2)), len(last.beta)
        normal, solved = np.zeros((k, k + 1)), []
        for index, (slab, c, w) in enumerate(zip(self.slabs, loadings, weights, strict=True)):
            q, data = c.shape[2], np.concatenate([c, slab.x, slab.y[..., None]], axis=2)
            weighted = data * w[..., None]
            cross = transposed(c) @ weighted
            cross[:, np.arange(q), np.arange(q)] += self._ridge(index, last.u[index] / sigma)
            solved.append(invert(cross[..., :q])[0] @ cross[..., q:])
            normal += _total(slab.x, weighted)[:, q:] - _total(cross[..., q:-1], solved[-1])
        beta = np.linalg.solve(normal[:, :k] + 1e-14 * np.diag(np.diag(normal)), normal[:, k])
        u = [part[..., k] - part[..., :k] @ beta for part in solved]
        parts = zip(self.slabs, loadings, u, strict=True)
        return Effects(beta, u, np.concatenate([_residuals(slab, c, own, beta) for slab, c, own in parts]))

    def catch_up(self, loadings: list[Floats], before: Effects, last: Effects, sigma: float) -> Effects:
        """Further steps, at fixed beta, for the one group in a hundred that moved most.

        A group that is half outliers creeps. Large data always hold one, and it would keep all the others iterating.
        """
        u, residuals = [own.copy() for own in last.u], self.by_slab(last.r)
        for index, r in enumerate(residuals):
            moved = np.abs(u[index] - before.u[index]).max(axis=1)
            slow = np.argsort(-moved)[: len(moved) // 100]
            if not slow.size:
                continue
            c, own = loadings[index][slow], u[index][slow]
            target = r[slow] + times(c, own)
            for _ in range(50):
                weighted = transposed(c * self.residual.effect_weight((r[slow] / sigma) ** 2)[..., None])
                normal = weighted @ c + self._ridge(index, own / sigma)[..., None] * np.eye(c.shape[2])
                own = np.linalg.solve(normal, weighted @ target[..., None])[..., 0]
                r[slow] = target - times(c, own)
            u[index][slow] = own
        return Effects(last.beta, u, np.concatenate([r[s.keep] for s, r in zip(self.slabs, residuals, strict=True)]))

    def _ridge(self, index: int, u: Floats) -> Floats:
        return self.block_weights(index, u) * self.residual.slope / self.per_entry(index, lambda t: t.slope)

    def linearise(self, loadings: list[Floats]) -> Linearisation:
        noise, k = self.residual.variance, self.slabs[0].x.shape[2]
        groups, information, omega = [], np.zeros((k, k)), np.zeros((k, k))
        for index, (slab, c) in enumerate(zip(self.slabs, loadings, strict=True)):
            p = invert(transposed(c) @ c + np.eye(c.shape[2]))[0]
            cp = c @ p
            f = transposed(cp) @ slab.x
            y, excess = slab.x - c @ f, self.per_entry(index, lambda t: t.variance - noise)
            information += _total(slab.x, y)
            omega += _total(f * excess[:, None], f)
            groups.append((slab.keep, c, p, cp, f, y, excess))
        phi = np.linalg.inv(information)
        psi = phi @ omega @ phi
        leverages, spreads, owns, crossed = [], [], [], []
        for keep, c, p, cp, f, y, excess in groups:
            f_phi, cp_excess = _times(f, phi), cp * excess
            h = (dots(cp, c) + dots(_times(y, phi), y))[keep]
            o = dots(cp_excess, cp) + dots(_times(y, psi) - 2 * cp_excess @ f_phi, y)
            leverages.append(h)
            spreads.append(noise * h * (1 - h) + o[keep])
            shared, p_excess = f_phi @ transposed(f), p * excess
            g = p_excess @ shared
            owns.append(p + shared)
            crossed.append(p_excess @ p + g + transposed(g) + _times(f, psi) @ transposed(f))
        own, others = [np.concatenate(leverages)[:, None, None]], [np.concatenate(spreads)[:, None, None]]
        for kind in self.types:
            own.append(n := kind.matrices(owns))
            others.append(noise * n + kind.matrices(crossed) - kind.tuning.variance * n @ n)
        return Linearisation(own, others, noise * phi + psi)


def _times(stack: Floats, matrix: Floats) -> Floats:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(stack.shape)


def _total(left: Floats, right: Floats) -> Floats:
    return left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])


def _residuals(slab: Slab, c: Floats, u: Floats, beta: Floats) -> Floats:
    return (slab.y - np.tensordot(slab.x, beta, 1) - times(c, u))[slab.keep]
