"""From `related=`, ar1() and exponential() to linked terms, with their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, pair_codes
from .._typing import Unchecked
from ..design.linked import Latent, Related
from ..exceptions import DataError, OptionError, listing
from .lme4 import Bar
from .names import COMPONENT, TermNames
from .random_terms import Built, part_levels
from .recipe import Part, Recipe
from .relations import nodes_of, read_relations, relabelled
from .values import as_numbers, combine


def check_related(related: Unchecked, bars: list[Bar]) -> None:
    if not isinstance(related, Mapping | None):
        raise OptionError("related must be a dict such as {'animal': pedigree}.")
    for name in related or ():
        own = [bar for bar in bars if bar.grouping == (name,) and not bar.latent]
        if len(own) != 1 or own[0].effects != ((),):
            raise OptionError(
                f"related names {name!r}, so the formula needs the term (1 | {name}), and no other of that grouping. "
                "For an effect of the individual beside that of its genes, or a slope, use a copy of the column."
            )


def with_relations(built: list[Built], related: Mapping[str, Unchecked], recipe: Recipe) -> list[Built]:
    found = []
    for part, term, names in built:
        if names.grouping in related:
            levels = combine([recipe.table[names.grouping]])[1]
            relations = read_relations(related[names.grouping])
            nodes = nodes_of(relations, levels, names.grouping)
            term = Related(term.levels, term.columns, nodes[term.levels], relabelled(relations, levels, nodes))
        found.append((part, term, names))
    return found


def read_points(table: pd.DataFrame, names: tuple[str, ...], index: pd.Index) -> Floats:
    """Dates and durations count in days."""
    columns = []
    for name in names:
        values = table[name]
        if values.dtype.kind in "mM":
            origin = pd.Timedelta(0) if values.dtype.kind == "m" else pd.Timestamp(0, tz=values.dt.tz)
            values = (values - origin) / pd.Timedelta(days=1)
        columns.append(as_numbers(values, name, index, "A latent term needs times or places as numbers."))
    return np.column_stack(columns)


def latent_terms(recipe: Recipe, bars: list[Bar], first: tuple[str, ...], blocks: Ints) -> list[Built]:
    """`first` holds the columns that make the blocks, within which the series are numbered."""
    built: list[Built] = []
    for number, bar in enumerate(bars):
        if not bar.latent:
            continue
        inner = tuple(name for name in bar.grouping if name not in first)
        part = Part(f"bar {number}", False, 0, inner, over=bar.over)
        levels = part_levels(part, recipe.encoder(part.side), {}, recipe.table)[0]
        points = read_points(recipe.table, bar.over, recipe.index)
        term = Latent(levels, np.ones((len(levels), 1)), points, bar.latent, 1.0, False)
        term = _with_usual_step(term, pair_codes(blocks, levels), bar)
        examples = np.unique(term.nodes_in(blocks)[0], return_index=True)[1]
        labels = pd.MultiIndex.from_frame(recipe.table.iloc[examples][list(dict.fromkeys(bar.grouping + bar.over))])
        labels = labels if labels.nlevels > 1 else labels.get_level_values(0)
        built.append((part, term, TermNames(COMPONENT, (f"{bar.title} Var",), bar.title, ("Intercept",), (), labels)))
    return built


def _with_usual_step(term: Latent, series: Ints, bar: Bar) -> Latent:
    """The median distance from a point to the nearest other of its series."""
    from scipy.spatial import cKDTree

    points = term.points - term.points.min(axis=0)
    apart = 2 * float(np.linalg.norm(points.max(axis=0))) + 1
    distinct = np.unique(np.column_stack([series * apart, points]), axis=0)
    distances = cKDTree(distinct).query(distinct, 2)[0][:, 1]
    distances = distances[distances < apart * 0.75]
    if not distances.size:
        raise DataError(f"In {bar.title}, {listing(bar.over)} never varies within a series. Use a random intercept.")
    step = float(np.median(distances))
    return replace(term, step=step, is_signed=bool(term.kind == "ar1" and step == 1 and not (term.points % 1).any()))


def latent_names(bars: list[Bar]) -> tuple[str, ...]:
    """Of the kernels' parameters."""
    latent = [bar for bar in bars if bar.latent]
    words = {"ar1": "ar1", "exponential": "range"}
    return tuple(words[bar.latent] if len(latent) == 1 else f"{bar.title} {words[bar.latent]}" for bar in latent)
