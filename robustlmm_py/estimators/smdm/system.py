"""The scoring equations for the effects and their linearisation: per-group blocks plus a rank-k term.

Group g has y = X beta + Z U u + e, and C = Z U. The entries of u fall into blocks, and blocks into types.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, dots, invert, stack_inner, stack_times, times, transposed
from ...design.core import Design
from .batches import PaddedGroups, batches_of, block_size
from .huber import Huber


@dataclass(frozen=True)
class BlockType:
    """One random term: a block for each level if its effects are correlated, and for each effect if not."""

    tuning: Huber
    spans: list[slice]  # its entries of u in each batch
    present: list[Bools]  # (B, blocks) in each batch; False on padding

    def vectors(self, stacks: list[Floats]) -> Floats:
        """(B, q) for each batch to (blocks, s)."""
        parts = zip(stacks, self.spans, self.present, strict=True)
        return np.concatenate([u[:, span].reshape(*there.shape, -1)[there] for u, span, there in parts])

    def matrices(self, stacks: list[Floats]) -> Floats:
        """The diagonal blocks of (B, q, q) for each batch, as (blocks, s, s)."""
        if self.tuning.size == 1:
            return self.vectors([np.einsum("bqq->bq", stack) for stack in stacks])[..., None]
        blocks = []
        for stack, span, there in zip(stacks, self.spans, self.present, strict=True):
            by_level = stack[:, span, span].reshape(*there.shape, self.tuning.size, there.shape[1], self.tuning.size)
            blocks.append(np.einsum("blslt->blst", by_level)[there])
        return np.concatenate(blocks)


@dataclass(frozen=True)
class SolvedEffects:
    beta: Floats
    u: list[Floats]  # (B, q) for each batch
    r: Floats  # residuals of all rows, batch by batch


@dataclass(frozen=True)
class Linearisation:
    """N and S of the rows, then of each type's blocks, and Cov(beta) / sigma^2."""

    leverages: list[Floats]
    others: list[Floats]
    covariance: Floats


class System:
    def __init__(self, design: Design, tuning: Callable[[int], Huber]) -> None:
        self.batches = batches_of(design)
        self.residual = tuning(1)
        self.types: list[BlockType] = []
        for index, size in enumerate(map(block_size, design.structure.terms)):
            spans = [batch.spans[index] for batch in self.batches]
            reach = (np.abs(batch.z[..., span]).max(axis=1) for batch, span in zip(self.batches, spans, strict=True))
            present = [reached.reshape(len(reached), -1, size).any(axis=2) for reached in reach]
            self.types.append(BlockType(tuning(size), spans, present))

    def factor(self, index: int, roots: list[Floats]) -> Floats:
        """U for one batch."""
        out = np.zeros((self.batches[index].z.shape[2],) * 2)
        for kind, root in zip(self.types, roots, strict=True):
            span = kind.spans[index]
            out[span, span] = np.kron(np.eye((span.stop - span.start) // len(root)), root)
        return out

    def loadings(self, roots: list[Floats]) -> list[Floats]:
        """C for each batch."""
        return [stack_times(batch.z, self.factor(index, roots)) for index, batch in enumerate(self.batches)]

    def per_entry(self, index: int, value: Callable[[Huber], float]) -> Floats:
        out = np.empty(self.batches[index].z.shape[2])
        for kind in self.types:
            out[kind.spans[index]] = value(kind.tuning)
        return out

    def block_weights(self, index: int, u: Floats) -> Floats:
        """The weight of each entry's block, for u in units of sigma."""
        out = np.empty_like(u)
        for kind in self.types:
            squares = u[:, kind.spans[index]] ** 2
            lengths = squares.reshape(len(u), -1, kind.tuning.size).sum(axis=2)
            out[:, kind.spans[index]] = kind.tuning.effect_weight(lengths).repeat(kind.tuning.size, axis=1)
        return out

    def by_batch(self, per_row: Floats) -> list[Floats]:
        stacks = []
        first = 0
        for batch in self.batches:
            stacks.append(np.zeros(batch.y.shape))
            stacks[-1][batch.mask] = per_row[first : (first := first + int(batch.mask.sum()))]
        return stacks

    def refit(self, loadings: list[Floats], last: SolvedEffects, sigma: float) -> SolvedEffects:
        """One weighted least-squares step, with the weights of the last effects."""
        weights = self.by_batch(self.residual.effect_weight((last.r / sigma) ** 2))
        k = len(last.beta)
        normal = np.zeros((k, k + 1))
        solved = []
        for index, (batch, c, w) in enumerate(zip(self.batches, loadings, weights, strict=True)):
            q = c.shape[2]
            data = np.concatenate([c, batch.x, batch.y[..., None]], axis=2)
            weighted = data * w[..., None]
            cross = transposed(c) @ weighted
            cross[:, np.arange(q), np.arange(q)] += self._ridge(index, last.u[index] / sigma)
            solved.append(invert(cross[..., :q])[0] @ cross[..., q:])
            normal += stack_inner(batch.x, weighted)[:, q:] - stack_inner(cross[..., q:-1], solved[-1])
        beta = np.linalg.solve(normal[:, :k] + 1e-14 * np.diag(np.diag(normal)), normal[:, k])
        u = [part[..., k] - part[..., :k] @ beta for part in solved]
        parts = zip(self.batches, loadings, u, strict=True)
        return SolvedEffects(
            beta, u, np.concatenate([_residuals(batch, c, effects, beta) for batch, c, effects in parts])
        )

    def catch_up(
        self, loadings: list[Floats], before: SolvedEffects, last: SolvedEffects, sigma: float
    ) -> SolvedEffects:
        """Further steps, at fixed beta, for the one group in a hundred that moved most.

        A group that is half outliers creeps. Large data always hold one, and it would keep all the others iterating.
        """
        u = [batch_effects.copy() for batch_effects in last.u]
        residuals = self.by_batch(last.r)
        for index, r in enumerate(residuals):
            moved = np.abs(u[index] - before.u[index]).max(axis=1)
            slow = np.argsort(-moved)[: len(moved) // 100]
            if not slow.size:
                continue
            c = loadings[index][slow]
            effects = u[index][slow]
            target = r[slow] + times(c, effects)
            for _ in range(50):
                weighted = transposed(c * self.residual.effect_weight((r[slow] / sigma) ** 2)[..., None])
                normal = weighted @ c + self._ridge(index, effects / sigma)[..., None] * np.eye(c.shape[2])
                effects = np.linalg.solve(normal, weighted @ target[..., None])[..., 0]
                r[slow] = target - times(c, effects)
            u[index][slow] = effects
        return SolvedEffects(
            last.beta, u, np.concatenate([r[s.mask] for s, r in zip(self.batches, residuals, strict=True)])
        )

    def _ridge(self, index: int, u: Floats) -> Floats:
        return self.block_weights(index, u) * self.residual.slope / self.per_entry(index, lambda t: t.slope)

    def linearise(self, loadings: list[Floats]) -> Linearisation:
        """The leverage N of each row and block, and the variance S that all other errors add to its residual.

        With P = (I + C'C)^-1, F = P C'X and Y = X - C F in each group, and Phi = (sum X'Y)^-1, a row's leverage is the
        diagonal of C P C' + Y Phi Y', and a block's is that of P + F Phi F'. With v the variance factor of the rows
        and E the blocks' excess over it, Cov(beta) / sigma^2 = v Phi + Psi, where Psi = Phi (sum F'E F) Phi.
        """
        parts = [self._eliminated(index, c) for index, c in enumerate(loadings)]
        phi = np.linalg.inv(sum(stack_inner(part.batch.x, part.y) for part in parts))
        psi = phi @ sum(stack_inner(part.f * part.excess[:, None], part.f) for part in parts) @ phi
        noise = self.residual.variance
        leverage, added = map(np.concatenate, zip(*(part.of_rows(phi, psi) for part in parts), strict=True))
        self_leverages = [leverage[:, None, None]]
        others = [(noise * leverage * (1 - leverage) + added)[:, None, None]]
        block_leverages, block_added = map(list, zip(*(part.of_effects(phi, psi) for part in parts), strict=True))
        for kind in self.types:
            n = kind.matrices(block_leverages)
            self_leverages.append(n)
            others.append(noise * n + kind.matrices(block_added) - kind.tuning.variance * n @ n)
        return Linearisation(self_leverages, others, noise * phi + psi)

    def _eliminated(self, index: int, c: Floats) -> _Eliminated:
        batch = self.batches[index]
        p = invert(transposed(c) @ c + np.eye(c.shape[2]))[0]
        f = transposed(cp := c @ p) @ batch.x
        excess = self.per_entry(index, lambda tuning: tuning.variance - self.residual.variance)
        return _Eliminated(batch, c, p, cp, f, batch.x - c @ f, excess)


@dataclass(frozen=True)
class _Eliminated:
    """One batch with its effects solved for; the letters are those of `System.linearise`."""

    batch: PaddedGroups
    c: Floats
    p: Floats
    cp: Floats  # C P
    f: Floats
    y: Floats
    excess: Floats  # (q,) the diagonal of E

    def of_rows(self, phi: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """Each row's leverage, and the variance that E adds to its residual."""
        y = self.y
        cp_excess = self.cp * self.excess
        leverage = dots(self.cp, self.c) + dots(stack_times(y, phi), y)
        added = dots(cp_excess, self.cp) + dots(stack_times(y, psi) - 2 * cp_excess @ stack_times(self.f, phi), y)
        return leverage[self.batch.mask], added[self.batch.mask]

    def of_effects(self, phi: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """The same two, as (B, q, q), for the effects."""
        through_beta = stack_times(self.f, phi) @ transposed(self.f)
        p_excess = self.p * self.excess
        cross = p_excess @ through_beta
        added = p_excess @ self.p + cross + transposed(cross) + stack_times(self.f, psi) @ transposed(self.f)
        return self.p + through_beta, added


def _residuals(batch: PaddedGroups, c: Floats, u: Floats, beta: Floats) -> Floats:
    return (batch.y - np.tensordot(batch.x, beta, 1) - times(c, u))[batch.mask]
