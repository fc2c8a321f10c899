"""The gaps between the times of a series, and whether they form a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints

# Times form a grid if all gaps are multiples of the shortest, and this share of them is the shortest.
_ON_GRID_SHARE = 0.2
# However coarsely times are stored, a gap is no multiple of the shortest if it is off by more than this share of that.
_LARGEST_ROUNDING = 0.05
# Off a grid, the usual gap is this quantile: the shortest that is common. Longer ones say less about a correlation.
_USUAL_QUANTILE = 0.1
# A step is never shorter than this share of the median gap, so that a correlation over one step stays below 1.
_SHORTEST_STEP = 1e-7


@dataclass(frozen=True)
class TimeGrid:
    times: Floats  # (N,) on a grid, without their rounding errors
    step: float  # the shortest gap
    on_grid: bool
    median_gap: float
    usual_gap: float

    @classmethod
    def of(cls, series: Ints, times: Floats) -> TimeGrid:
        """From each row's series, numbered across groups, and its time."""
        order = np.lexsort((times, series))
        follows = np.diff(series[order]) == 0
        gaps = np.diff(times[order])[follows]
        gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        median = float(np.median(gaps))
        is_shortest = gaps < 1.5 * gaps.min()
        step = float(np.median(gaps[is_shortest]))
        lags = gaps / step
        whole = np.rint(lags)
        tolerance = np.minimum(max(1e-6, 4 * _resolution(times) / step) * whole, _LARGEST_ROUNDING)
        if is_shortest.mean() < _ON_GRID_SHARE or (np.abs(lags - whole) > tolerance).any():
            usual = float(np.quantile(gaps, _USUAL_QUANTILE, method="lower"))
            return cls(times, max(float(gaps.min()), _SHORTEST_STEP * median), False, median, usual)
        step = float(gaps.sum() / whole.sum())
        first = np.empty(int(series.max()) + 1)
        first[series[order[::-1]]] = times[order[::-1]]
        return cls(first[series] + step * np.rint((times - first[series]) / step), step, True, median, step)


def _resolution(times: Floats) -> float:
    """How far rounding may have moved a time: in single precision, if all of them could have been stored so."""
    largest = float(np.abs(times).max())
    if largest < 1e30 and (times % 1).any() and np.array_equal(times.astype(np.float32), times):
        return largest * float(np.finfo(np.float32).eps)
    return largest * float(np.finfo(float).eps)
