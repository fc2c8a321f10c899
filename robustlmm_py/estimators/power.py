"""Box and Cox's power: the root of the profile score, by the secant method over refits.

A robust fit's score is that of its weighted Gaussian model, so a value that it takes for a stray has no say.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ..design.core import Design
from ..observation.transformations import BoxCox
from . import ESTIMATORS, estimate
from .adaptive.gaussian.fitting import refit_adaptive
from .base import Estimate, Options, Start, Tick
from .options import check_options

# No power beyond these is in use, and far beyond them a wild value would be squeezed in among the others.
LARGEST_POWER = 3.0
# The first two powers tried. At the logarithm, a value that is many times too large is still far out.
_FIRST_POWERS = (0.0, 0.25)
_LONGEST_STEP = 0.75
_MOST_REFITS = 20
# The search ends within so many standard errors of the root.
_SETTLED = {True: 1e-3, False: 0.05}
# The score's slope is taken over at least so many standard errors, or it would be mostly the refits' own error.
_BASELINE = 0.3
# Of a robust refit that only leads to the next power.
_ROUGH_TOL = 1e-3


@dataclass(frozen=True)
class Power:
    value: float
    error: float  # infinite if the data say nothing
    slopes: Floats  # of the user's beta and gamma, and of log eta, in the power
    converged: bool


@dataclass(frozen=True)
class _Probe:
    power: float
    found: Estimate
    score: float

    @property
    def params(self) -> Floats:
        design = self.found.design
        gamma, variance = design.scaling.to_user(self.found.solution.gamma, self.found.eta)
        return np.concatenate([design.beta_map @ self.found.beta, gamma, [np.log(variance)]])


def estimate_power(
    design_at: Callable[[float], Design], measured: Floats, median: float, options: Options, tick: Tick
) -> Power:
    """`design_at` gives the design under any power, always with the rows in the order of `measured`."""
    is_likelihood = ESTIMATORS[options.estimator].is_classical
    if not is_likelihood:
        # A judge with a power of its own would leave this one nothing to go by.
        options = check_options("adaptive", seed=options.seed, tol=_ROUGH_TOL, points=options.points, judge="model")

    def probe(power: float, earlier: list[_Probe]) -> _Probe:
        tick("power")
        nearest = min(earlier, key=lambda other: abs(other.power - power), default=None)
        found = _refit(design_at(power), nearest.found if nearest else None, options)
        return _Probe(power, found, _score(found, BoxCox(median=median, power=power), measured, is_likelihood))

    probes = [probe(_FIRST_POWERS[0], [])]
    probes.append(probe(np.copysign(_FIRST_POWERS[1], probes[0].score), probes))
    converged = False
    while not converged and len(probes) < _MOST_REFITS:
        power, error = _next_power(probes)
        converged = abs(power - probes[-1].power) < _SETTLED[is_likelihood] * min(error, 1)
        if not converged:
            probes.append(probe(power, probes))
    reach = _BASELINE * min(error, 1)
    last = probes[-1]
    other = min(probes[:-1], key=lambda earlier: abs(abs(earlier.power - power) - 2 * reach))
    if not reach < abs(other.power - power) < 8 * reach:
        other = probe(power - 2 * np.copysign(reach, power), probes)
    slope = (last.score - other.score) / (last.power - other.power)
    slopes = (last.params - other.params) / (last.power - other.power)
    return Power(float(power), float((-slope) ** -0.5) if slope < 0 else np.inf, slopes, bool(converged))


def _next_power(probes: list[_Probe]) -> tuple[float, float]:
    """The secant's root, kept inside any bracket; and the standard error that the secant's slope gives."""
    before, last = probes[-2:]
    slope = (last.score - before.score) / (last.power - before.power)
    step = -last.score / slope if slope < 0 else np.copysign(np.inf, last.score)
    power = last.power + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    low = max((found.power for found in probes if found.score > 0), default=-np.inf)
    high = min((found.power for found in probes if found.score < 0), default=np.inf)
    if not low <= power <= high:
        power = (low + high) / 2
    return float(np.clip(power, -LARGEST_POWER, LARGEST_POWER)), (-slope) ** -0.5 if slope < 0 else np.inf


def _refit(design: Design, earlier: Estimate | None, options: Options) -> Estimate:
    if earlier is None or not design.observation.is_linear:
        return estimate(design, options)
    if options.estimator == "adaptive":
        return refit_adaptive(earlier, design.y, options)
    return estimate(design, options, Start(earlier.beta, earlier.space.project(earlier.solution.gamma, 1e-3), True))


def _score(found: Estimate, transformation: BoxCox, measured: Floats, is_likelihood: bool) -> float:
    """d log L / d power = -sum g dz / d power + sum a log(y / m), for the rows' scores g and weights a.

    Weights make the first sum fall short, as they do the sum of squares g'r. So the second is cut in proportion.
    """
    scores, weights = found.solution.evidence.response_scores()
    jacobian = float(weights @ transformation.log_ratios(measured))
    design = found.design
    if design.observation.is_linear and not is_likelihood:
        jacobian *= float(scores @ (design.y - design.x @ found.solution.beta)) / weights.sum()
    return jacobian - float(scores @ np.where(scores == 0, 0, transformation.by_power(measured))) / found.unit
