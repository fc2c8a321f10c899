"""M-scales of all strata at once, and the constants that make them consistent."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from .._arrays import Floats
from .._threads import each
from ..design.strata import Chunk, Strata
from .rho import Rho

# Newton's error after a step this short is about its square.
_LAST_STEP = 1e-6


def m_scales(
    distances: Floats,
    shares: Floats,
    strata: Strata,
    rhos: Sequence[Rho],
    level: float,
    guess: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Solve sum pi rho(m / s) = b in each stratum; return s and B = sum pi W(u) u.

    Newton steps in log s, kept inside a bracket. `rhos` has one function for each chunk. Many responses add a leading
    axis, and need a `guess`.
    """

    def sums(chunk: Chunk, inverse: Floats) -> Floats:
        u = distances[..., chunk.units] * chunk.spread(inverse)
        share = shares[..., chunk.units]
        loss, weight = rhos[chunk.number].evaluate(u)
        loss *= share
        weight *= u
        weight *= share
        return np.array([chunk.sums(loss), chunk.sums(weight)])

    if guess is None:
        sample = np.sort(distances[:: len(distances) // 512 + 1])
        guess = np.full(strata.count, sample[len(sample) // 2] / 3 + 1e-300)
    log_scale = np.log(guess)
    reach = 1.5
    low = np.full(guess.shape, -np.inf)
    high = np.full(guess.shape, np.inf)
    for _ in range(200):
        mean_loss, slope = strata.collect(each(partial(sums, inverse=np.exp(-log_scale)), strata.chunks))
        excess = mean_loss - level
        slope = np.maximum(slope, 1e-12)
        step = excess / slope
        length = np.abs(step)
        if length.max() < _LAST_STEP:
            return np.exp(log_scale + step), slope
        low = np.where(step > 0, log_scale, low)
        high = np.where(step < 0, log_scale, high)
        log_scale = log_scale + step.clip(-reach, reach)
        outside = ((log_scale <= low) | (log_scale >= high)) & (length >= _LAST_STEP)
        if outside.any():
            log_scale[outside] = (low[outside] + high[outside]) / 2
        reach = min(1.5 * reach, 20)
    return np.exp(log_scale), slope


@lru_cache(maxsize=4096)
def consistency_constant(rho: Rho, dimension: int, level: float) -> float:
    """k with E rho(X / k) = b for X chi-square, by Simpson's rule over the root of X."""
    centre = dimension**0.5
    root = np.linspace(max(centre - 9, 1e-12), centre + 9, 2001)
    log_density = (dimension - 1) * np.log(root) - root**2 / 2
    mass = np.exp(log_density - log_density.max())
    mass[1:-1:2] *= 4
    mass[2:-1:2] *= 2
    member = rho.for_dimension(np.array(dimension))
    return float(m_scales(root**2, mass / mass.sum(), Strata.single(slice(0, len(root))), [member], level)[0][0])
