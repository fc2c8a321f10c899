"""An unstructured covariance for each level, rewritten so that couples can fit it.

Couples see shapes, and the sizes of the between columns of the scale. So each later level's U is written as
exp(delta) times a matrix that starts with 1, and delta becomes one more of those columns.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..._arrays import Floats, block_diagonal
from ...design.core import Design
from ...design.correlations import ByLevel
from ..base import Evidence, Solution, Start
from ..equations import Equations


def has_level_sizes(design: Design) -> bool:
    correlation = design.structure.residual.correlation
    return isinstance(correlation, ByLevel) and correlation.is_linear and not correlation.sizes_apart


class LevelSizes:
    """`design` is the rewritten one."""

    def __init__(self, design: Design) -> None:
        structure = design.structure
        correlation = structure.residual.correlation
        assert isinstance(correlation, ByLevel)
        self._blocks = [np.arange(span.start, span.stop) + structure.n_ratios for span in correlation.spans[1:]]
        self._firsts = np.array([block[0] for block in self._blocks])
        self._others = np.delete(np.arange(structure.n_params), self._firsts)
        count = len(self._blocks)
        indicators = correlation.levels[:, None] == np.arange(1, count + 1)
        residual = replace(
            structure.residual,
            scale=np.hstack([structure.residual.scale, indicators]),
            correlation=replace(correlation, sizes_apart=True),
        )
        scaling = replace(
            design.scaling,
            n_correlation=residual.n_correlation,
            scale_basis=block_diagonal(design.scaling.scale_basis, np.eye(count)),
            n_between=design.scaling.n_between + count,
        )
        names = replace(design.names, gamma=[design.names.gamma[j] for j in (*self._others, *self._firsts)])
        cache: dict[Hashable, object] = design.cached("cache with level sizes", dict)
        self.design = replace(
            design, structure=replace(structure, residual=residual), scaling=scaling, names=names, cache=cache
        )

    def start_from(self, start: Start) -> Start:
        gamma = start.gamma.copy()
        for block in self._blocks:
            gamma[block] /= gamma[block[0]]
        rewritten = np.concatenate([gamma[self._others], np.log(start.gamma[self._firsts])])
        return replace(start, gamma=rewritten, others=tuple(map(self.start_from, start.others)))

    def restored(self, solution: Solution) -> Solution:
        """The solution in the original parameters."""
        gamma = np.ones(len(solution.gamma))
        gamma[self._others] = solution.gamma[: len(self._others)]
        for block, delta in zip(self._blocks, solution.gamma[len(self._others) :], strict=True):
            gamma[block] *= np.exp(delta)
        jacobian = np.eye(len(gamma))
        for block in self._blocks:
            jacobian[block, block] = 1 / gamma[block[0]]
            jacobian[block[1:], block[0]] = -gamma[block[1:]] / gamma[block[0]] ** 2
        jacobian = jacobian[np.concatenate([self._others, self._firsts])]
        return replace(solution, gamma=gamma, evidence=_Restored(solution.evidence, jacobian))


class _Restored(Evidence):
    """`jacobian` holds the derivatives of the rewritten gamma in the original."""

    def __init__(self, rewritten: Evidence, jacobian: Floats) -> None:
        self._rewritten = rewritten
        self._jacobian = jacobian

    def objective(self, unit: float) -> float:
        return self._rewritten.objective(unit)

    def weighted_columns(self) -> Floats:
        return self._rewritten.weighted_columns()

    def equations(self, cov_type: str) -> Equations:
        equations = self._rewritten.equations(cov_type)
        k = len(equations.bread) - len(self._jacobian) - 1
        lift = block_diagonal(np.eye(k), self._jacobian, np.ones((1, 1)))
        bread = lift.T @ equations.bread @ lift
        return Equations(bread, equations.scores @ lift, equations.groups, equations.gradient @ self._jacobian)
