"""Which of lme4's groupings are the groups, whether they cross, and which hold a correlation's series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import OptionError
from .containers import Table
from .formula_sides import Formulas
from .lme4 import Bar, nesting_order
from .residuals import coordinate_names
from .rows import Arguments
from .values import combine

# With more rows at a place that another has, each level has coordinates of its own.
_SHARED_PLACES = 0.1


@dataclass(frozen=True)
class Grouped:
    """How lme4's terms group the rows. Groupings are tuples of columns."""

    bars: list[Bar]
    first: tuple[str, ...] = ()  # the outermost, or the first one written of crossed ones
    crossed: bool = False
    series: tuple[str, ...] = ()  # the columns that part the innermost grouping within the outermost
    remarks: tuple[str, ...] = ()


def grouping_of_bars(bars: list[Bar], formulas: Formulas, given: Arguments, table: Table) -> Grouped:
    """Beside lme4's terms `groups` may only repeat the first grouping, or name the series of a correlation."""
    # Relatives, and a process without a grouping, tie all rows together.
    is_tied = bool(given.related) or not all(bar.grouping for bar in bars)
    bars = [bar for bar in bars if bar.grouping]
    if not bars:
        if is_tied and given.groups is not None:
            raise OptionError("Beside a latent term, write the groups in the formula: + (1 | group).")
        return Grouped(bars)
    order, nested = nesting_order([bar.grouping for bar in bars], table)
    nested &= not is_tied
    first = order[0] if nested else bars[0].grouping
    innermost = order[-1]
    same = given.groups is None or (isinstance(given.groups, str) and (given.groups,) == first)
    named = (given.groups,) if isinstance(given.groups, str) else given.groups
    is_named = (
        given.correlation is not None and isinstance(named, list | tuple) and all(name in table for name in named)
    )
    if formulas.re_formula is not None or formulas.vc_formula is not None or not (same or is_named):
        raise OptionError("The formula has random terms, so leave out groups, re_formula and vc_formula.")
    if given.correlation is None:
        series = tuple(name for name in innermost if name not in first) if nested and given.time is not None else ()
        return Grouped(bars, first, not nested, series)
    if not is_named and given.coordinates is not None and (not nested or _is_scattered(innermost, given, table)):
        remark = (
            "All rows are taken to lie in one field, across which the random terms are scattered. "
            "If they do not, name the fields with groups=."
        )
        return Grouped(bars, bars[0].grouping, True, (), (remark,))
    if is_named:
        innermost = tuple(named)
    if nested and all(_holds(grouping, innermost, table) for grouping in order):
        return Grouped(bars, first, False, tuple(name for name in innermost if name not in first))
    if not is_named:
        raise OptionError("The factors are crossed, so none of them is the innermost. Name the series with groups=.")
    return Grouped(bars, bars[0].grouping, True, innermost)


def _is_scattered(grouping: tuple[str, ...], given: Arguments, table: Table) -> bool:
    """Whether the levels are strewn over one map, as varieties are, and are not fields or blocks of their own.

    They are if no two rows share a place, and most rows' nearest neighbours are of other levels.
    """
    from scipy.spatial import cKDTree

    names = coordinate_names(given.coordinates)
    frame = pd.DataFrame({name: table.column(name) for name in (*names, *grouping)}).dropna()
    if len(names) < 2 or len(frame) < 3 or not all(frame[name].dtype.kind in "if" for name in names):
        return False
    points = frame[names].to_numpy(dtype=float)
    if frame.duplicated(names).mean() > _SHARED_PLACES or not np.isfinite(points).all():
        return False
    codes = combine([frame[name] for name in grouping])[0]
    return bool((codes[cKDTree(points).query(points, 2)[1][:, 1]] == codes).mean() < 0.5)


def _holds(outer: tuple[str, ...], inner: tuple[str, ...], table: Table) -> bool:
    if set(outer) <= set(inner):
        return True
    order, nested = nesting_order([outer, inner], table)
    return nested and order[0] == outer
