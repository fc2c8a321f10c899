"""A problem put together from its columns, terms and rows, whether they came from formulas or from arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, pair_codes
from ..design.limits import MAX_OCCASIONS
from ..design.residual import Residual
from ..design.structure import Structure
from ..design.terms import Given, Term
from ..exceptions import DataError, OptionError, listing
from .names import COMPONENT, Names, TermNames
from .problem import Problem
from .residuals import read_correlation, scale_origin
from .rows import Arguments, Rows
from .varcov import read_varcov, refuse_links_between_groups


def assemble(
    y: Floats,
    exog: Floats,
    terms: Sequence[Term],
    names: Names,
    rows: Rows,
    given: Arguments,
    scale: Floats,
    series: Ints | None = None,
    crossed: bool = False,
    table: pd.DataFrame | None = None,
) -> Problem:
    """Add varcov's term and the residual model to the columns. `series` are numbered within the blocks."""
    groups = rows.groups
    time = rows.time
    random = names.random
    if crossed and given.varcov is not None:
        raise OptionError("varcov describes independent groups, so it is not offered with crossed factors.")
    if given.varcov is not None:
        matrices, params = read_varcov(given.varcov, None if time is None else time.labels)
        assert time is not None
        refuse_links_between_groups(matrices, time.codes, groups.codes)
        effects = tuple(f"{time.title}[{label}]" for label in time.labels)
        terms = [*terms, Given.at(time.codes, matrices)]
        key = next((term.grouping for term in random if term.levels is None), groups.title)
        random = (*random, TermNames(COMPONENT, params, key, effects, effects))
    inner = np.zeros_like(groups.codes) if series is None else series
    if time is not None and not crossed:
        _check_occasions(
            rows, groups.codes if series is None or given.varcov is not None else pair_codes(groups.codes, inner)
        )
    if time is not None and crossed and given.correlation is not None:
        _check_occasions(rows, inner)
    # Crossed factors make all rows one block, within which the series are numbered.
    blocks = replace(rows, groups=replace(groups, codes=0 * inner)) if crossed else rows
    correlation, clock = read_correlation(given, blocks, inner, table)
    occasions = [] if time is None else [f"{time.title}[{label}]" for label in time.labels[:MAX_OCCASIONS]]
    correlation_names = () if correlation is None else correlation.names(occasions)
    origin = scale_origin(scale)
    if origin.any():
        scale = scale - origin
    return Problem(
        y=y,
        exog=exog,
        structure=Structure(tuple(terms), Residual(scale, rows.weights, correlation), time.codes if time else None),
        groups=groups.codes,
        names=replace(
            names,
            random=random,
            correlation=correlation_names,
            groups=groups.title,
            time=time.title if time else "time",
        ),
        index=rows.index,
        group_labels=groups.labels,
        time_labels=time.labels if time else None,
        n_dropped=rows.n_dropped,
        rare_levels=(),
        recipe=None,
        offset=rows.offset,
        crossed=crossed,
        clock=clock,
        scale_origin=origin,
    )


def _check_occasions(rows: Rows, series: Ints) -> None:
    time = rows.time
    groups = rows.groups
    assert time is not None
    repeats = np.flatnonzero(pd.Index(series * len(time.labels) + time.codes).duplicated())
    if repeats.size:
        row = repeats[:1]
        raise DataError(
            f"The occasion {listing(time.labels[time.codes[row]])} of {time.title!r} is repeated within "
            f"the group {listing(groups.labels[groups.codes[row]])} (row {listing(rows.index[row])}). "
            "Remove duplicate rows, or leave time out."
        )
