"""The derivative of a formula's factor in one of its columns, which may have steps, corners and a limited range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from ..exceptions import OptionError, RobustLMMError
from ..reading.factors import FormulaFactor

# The steps that are tried, as shares of the column's usual spread, and of the value itself.
_STEPS = 10.0 ** -np.arange(3, 9)
# A difference quotient that halving its step changes by less than this share has settled.
_SETTLED = 1e-4
# The shares of a first span that are tried in turn, and that of a function's size which is rounding.
_SHRINKING = 30.0 ** -np.arange(10)
_ROUNDING = 1e-10


def slope_of(factor: FormulaFactor, table: pd.DataFrame, name: str, fitted: pd.Series) -> tuple[Floats, bool]:
    """(rows, width) derivatives, from above where that exists and else from below; and whether the sides differ."""
    others = table[[column for column in factor.columns if column != name]]
    spread = float((fitted - fitted.median()).abs().mean())
    assert isinstance(factor.fitted, np.ndarray)
    # Rounding in the factor's values makes slopes this small indistinguishable from none.
    negligible = 1e-4 * np.ptp(factor.fitted, axis=0).max() / np.ptp(fitted.to_numpy(dtype=float))
    slopes = np.empty((len(table), factor.fitted.shape[1]))
    has_corner = False
    for value in table[name].unique():
        rows = np.flatnonzero(table[name] == value)
        scale = min(spread, abs(value)) if abs(value) > 1e-12 * spread else spread
        above, below = (
            _one_sided(factor, others.iloc[rows], name, float(value), [side * spread, side * scale], negligible)
            for side in (1, -1)
        )
        if above is None and below is None:
            raise OptionError(f"The term {factor.code!r} has no slope at {name} = {value:g}. Choose another with at=.")
        if above is not None and below is not None:
            has_corner |= bool(np.abs(above - below).max() > 100 * _SETTLED * (np.abs(above).max() + negligible))
        slopes[rows] = below if above is None else above
    return slopes, has_corner


def _one_sided(
    factor: FormulaFactor, others: pd.DataFrame, name: str, value: float, scales: list[float], negligible: float
) -> Floats | None:
    """2 D(h/2) - D(h) for the quotients D(h) = (f(x + h) - f(x)) / h, at the longest step at which they settle.

    None if they never do, as across a step, or if the factor has no value on this side.
    """

    def at(point: float) -> Floats:
        return np.asarray(factor.evaluate(others.assign(**{name: point}), others.index))

    centre = at(value)
    for step in np.unique(np.outer(np.abs(scales), _STEPS))[::-1] * np.sign(scales[0]):
        far = value + step
        near = value + step / 2
        if near == value:
            break
        try:
            long = (at(far) - centre) / (far - value)
            short = (at(near) - centre) / (near - value)
        except RobustLMMError:
            continue
        if np.abs(long - short).max() <= _SETTLED * (np.abs(short).max() + negligible):
            return 2 * short - long
    return None


def short_spans(
    function: Callable[[Ints, Floats], Floats], centres: Floats, fitted: Floats, name: str
) -> tuple[Floats, Floats]:
    """For each row, the ends of a span about its centre over which the function is as good as straight.

    `function` gives its values for some rows. A span stays within the fitted range, where a spline has values, and
    to one side of a step.
    """
    first = _SETTLED * np.mean(np.abs(fitted - np.median(fitted)))
    tries = [(step, step) for step in first * _SHRINKING] + [(0, first), (first, 0)]
    ends = np.array([centres, centres])
    rows = np.arange(len(centres))
    negligible = None
    for below, above in tries:
        here = centres[rows]
        low = np.maximum(here - below, np.minimum(here, fitted.min()))
        high = np.minimum(here + above, np.maximum(here, fitted.max()))
        points = np.array([low, (low + here) / 2, (here + high) / 2, high])
        values = function(np.tile(rows, 4), points.ravel()).reshape(4, -1)
        with np.errstate(all="ignore"):
            long, short = ((values[-1 - end] - values[end]) / (points[-1 - end] - points[end]) for end in (0, 1))
        negligible = _ROUNDING * np.abs(values).max() / first if negligible is None else negligible
        is_straight = np.abs(long - short) <= _SETTLED * np.abs(short) + negligible
        ends[:, rows[is_straight]] = points[1:3, is_straight]
        rows = rows[~is_straight]
        if not rows.size:
            return ends[0], ends[1]
    raise OptionError(f"The model has no slope at {name} = {centres[rows[0]]:g}. Choose other values with at=.")
