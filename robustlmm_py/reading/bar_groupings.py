"""Which of lme4's groupings are the groups, whether they cross, and which hold a correlation's series."""

from __future__ import annotations

from dataclasses import dataclass

from ..exceptions import OptionError
from .containers import Table
from .formula_sides import Formulas
from .lme4 import Bar, nesting_order
from .rows import Arguments


@dataclass(frozen=True)
class Grouped:
    """How lme4's terms group the rows. Groupings are tuples of columns."""

    bars: list[Bar]
    first: tuple[str, ...] = ()  # the outermost, or the first one written of crossed ones
    crossed: bool = False
    series: tuple[str, ...] = ()  # the columns that part the innermost grouping within the outermost


def grouping_of_bars(bars: list[Bar], formulas: Formulas, given: Arguments, table: Table) -> Grouped:
    """Beside lme4's terms `groups` may only repeat the first grouping, or name the series of a correlation."""
    if not bars:
        return Grouped(bars)
    order, nested = nesting_order([bar.grouping for bar in bars], table)
    first = order[0] if nested else bars[0].grouping
    innermost = order[-1]
    same = given.groups is None or (isinstance(given.groups, str) and (given.groups,) == first)
    named = (given.groups,) if isinstance(given.groups, str) else given.groups
    if given.correlation is not None and isinstance(named, list | tuple) and all(name in table for name in named):
        same = True
        innermost = tuple(named)
        if nested and not all(_holds(grouping, innermost, table) for grouping in order):
            raise OptionError(
                "The series of a correlation, given by groups=, must lie inside every random term's levels."
            )
    elif given.correlation is not None and nested and not all(_holds(grouping, innermost, table) for grouping in order):
        raise OptionError(
            "The inner factors are crossed, so none of them is the innermost. Name the series with groups=."
        )
    if formulas.re_formula is not None or formulas.vc_formula is not None or not same:
        raise OptionError("The formula has random terms, so leave out groups, re_formula and vc_formula.")
    has_series = given.time is not None or given.correlation is not None
    series = tuple(name for name in innermost if name not in first) if nested and has_series else ()
    return Grouped(bars, first, not nested, series)


def _holds(outer: tuple[str, ...], inner: tuple[str, ...], table: Table) -> bool:
    if set(outer) <= set(inner):
        return True
    order, nested = nesting_order([outer, inner], table)
    return nested and order[0] == outer
