"""Rows that are far out in one of the user's numeric variables, and whether they bend the fit."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from ..._arrays import Bools, Floats
from ...design.core import Design
from ...design.identifiability import has_wild_loading
from ...gaussian import Gaussian

# Far rows lie beyond a gap, measured in ranges of the other rows. A skewed tail or a squared term leaves none.
# The gap must be wider for a large cluster, which may be the design, and wider still among a few doses or visits.
_GAP = 0.5
_GAP_OF_A_CLUSTER = 1.0
_GAP_AMONG_FEW_VALUES = 10.0
# A cluster holds more than this share of the rows, and "few" is fewer distinct values than this.
_CLUSTER_SHARE = 0.16
_FEW_VALUES = 8
# More far rows than this are the design itself.
_LARGEST_SHARE = 1 / 3
# Low, since honest far rows hold much of the information on a slope.
FAR_ALPHA = 0.001
# A direction is tested if the other rows hold less than this share of its information.
_TESTED_SHARE = 0.8


def far_rows(design: Design, present: Bools | bool = True) -> Bools:
    """Rows beyond a gap in some variable, among those `present`; never over a third of all."""
    far = np.zeros(len(design.y), dtype=bool)
    for variable in design.predictors():
        values = np.where(present, variable[design.order], np.nan)
        rest = np.sort(values[np.isfinite(values)])
        count = len(rest)
        # Twice, since far values on one side widen the range by which the other side is judged.
        for _ in range(2):
            rest = rest[: _count_below_gap(rest)]
            rest = rest[len(rest) - _count_below_gap(-rest[::-1]) :]
            if len(rest) == count:
                break
        if rest.size and (more := far | (values < rest[0]) | (values > rest[-1])).mean() <= _LARGEST_SHARE:
            far = more
    return far


def lost_far_rows(far: Bools, keep: Bools) -> int:
    """Far rows are worth a warning if they are lost as a class, and not if one of them happens to be an outlier."""
    lost = int((far & ~keep).sum())
    return lost if 2 * lost > far.sum() else 0


def _count_below_gap(ascending: Floats) -> int:
    """The number of values below the lowest wide gap in the upper tail; all, if there is none."""
    count = len(ascending)
    last = np.arange(int(np.ceil(count * (1 - _LARGEST_SHARE))) - 1, count - 1)
    if count < 6:
        return count
    gaps = ascending[last + 1] - ascending[last]
    beyond = count - 1 - last
    distinct = 1 + np.cumsum(np.append(0, np.diff(ascending) > 0))[last]
    needed = np.where(beyond > _CLUSTER_SHARE * count, _GAP_OF_A_CLUSTER, _GAP)
    needed = np.where(distinct < _FEW_VALUES, _GAP_AMONG_FEW_VALUES, needed)
    # Some values are left out at the other end, which may be far as well.
    spans = ascending[last] - ascending[np.where(beyond > _CLUSTER_SHARE * count, count // 20, beyond)]
    spans = np.where(spans > 0, spans, ascending[last] - ascending[0])
    wide = np.flatnonzero((gaps > needed * spans) & (spans > 0))
    return int(last[wide[0]]) + 1 if wide.size else count


def bend_the_fit(design: Design, keep: Bools, far: Bools, gamma: Floats) -> bool:
    """A Hausman test: does GLS move more than chance allows when the far rows are left out?

    A wild value under a random slope bends the fit without a test, which could only compare rounding errors.
    """
    if not (keep & far).any():
        return False
    if (keep & far & has_wild_loading(design)).any():
        return True
    whole, near = (Gaussian(design, rows).at(gamma) for rows in (keep, keep & ~far))
    estimates = [np.linalg.solve(sigma.precision, sigma.gram[:-1, -1]) for sigma in (whole, near)]
    eta = (near.gram[-1, -1] - near.gram[-1, :-1] @ estimates[1]) / max(near.gaussian.count - design.x.shape[1], 1)
    sizes, axes = np.linalg.eigh(whole.precision)
    if sizes[0] <= 0:
        return False
    whiten = axes / np.sqrt(sizes)
    root = axes * np.sqrt(sizes)
    remaining, directions = np.linalg.eigh(whiten.T @ near.precision @ whiten)
    tested = remaining < _TESTED_SHARE
    # Without the far rows the others must still hold some information.
    if not tested.any() or remaining[0] < 1e-11 or eta <= 0:
        return False
    shift = ((estimates[0] - estimates[1]) @ root @ directions)[tested]
    return bool(chdtrc(tested.sum(), shift**2 @ (1 / (1 / remaining[tested] - 1)) / eta) < FAR_ALPHA)
