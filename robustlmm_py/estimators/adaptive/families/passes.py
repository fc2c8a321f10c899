"""One pass under a family: take one step in the parameters under the weights, and judge the cells and levels there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._arrays import Bools, Floats
from ....solver.space import Space
from ...base import Options, Tick
from ...integration.laplace import Laplace
from ...integration.maximum import one_step
from ...integration.smoothness import resmoothed
from ..loop import Pace, Pass
from .judgement import Judgement
from .weights import FamilyState

# The fit has settled when a pass moves it by less than so many standard errors, and the weights by as little.
_SETTLED = 2e-3
# From this near, it is plain whether the strays are a tail.
_TAIL_SEEN = 0.05
# Of the modes, while the weights still move.
_ROUGH_MODES = 1e-5
# On the linear predictors, of all rows together. One yes or no can hold 0.25.
_NO_INFORMATION = 0.01


class FamilyPasses:
    """See `loop.Passes`. The last pass leaves its `judgement`.

    A `share` replaces the cells' estimated share of strays. If it `stops_at_tail`, it does so once the strays are seen
    to be a tail, whose share would settle only slowly.
    """

    judgement: Judgement

    def __init__(
        self,
        point: Laplace,
        usable: Bools,
        space: Space,
        options: Options,
        tick: Tick,
        share: float | None,
        stops_at_tail: bool,
    ) -> None:
        self._point = point
        self._usable = usable
        self._space = space
        self._is_wide = options.judge == "wide"
        self._settled = max(_SETTLED, options.tol * point.likelihood.size**0.5)
        self._tick = tick
        self._share = share
        self._stops_at_tail = stops_at_tail
        self._step = np.inf  # in standard errors
        self.distance: Floats | float = np.inf

    def make(self, state: FamilyState, pace: Pace[FamilyState]) -> Pass[FamilyState]:
        """The first pass is given a point that already suits its weights.

        The tilt lacks the curvature of what it stands for, so with few groups a variance may swing. It is part of the
        state, and is held back with the weights.
        """
        if pace.count:
            self._point, self._step = one_step(weighted(self._point, state, state.tilt), self._space, self._tick)
            self.distance = self._step / self._point.likelihood.size**0.5
        self.judgement = Judgement(self._point, state, self._usable, self._is_wide, self._share)
        image = replace(self.judgement.weights, tilt=self.judgement.cavities.restricting_tilt())
        # The parameters have followed the last change of the weights, which therefore measures the pass alone.
        return Pass(image)

    def is_settled(self, pace: Pace[FamilyState]) -> bool:
        change = max(self._step, float(pace.length))
        # Under complete separation every row is fitted exactly, and the steps would never end.
        if change < self._settled or np.abs(self._point.mode.precisions).sum() < _NO_INFORMATION:
            return True
        return self._stops_at_tail and change < _TAIL_SEEN and self.judgement.strays_are_a_tail()

    def admissible(self, state: FamilyState) -> FamilyState:
        return state


def weighted(point: Laplace, weights: FamilyState, tilt: Floats | float) -> Laplace:
    information = float(np.abs(point.mode.precisions).mean())
    likelihood = weights.applied_to(point.likelihood, point.gamma, information)
    return resmoothed(replace(likelihood, tilt=tilt, restricted_by=None, tolerance=_ROUGH_MODES), point)[0]
