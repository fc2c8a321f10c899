"""From lme4's terms, re_formula and vc_formula to the design's random terms, with their names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .._typing import Label
from ..design.limits import MAX_BLOCK, check_block, check_columns, check_variance_parameters
from ..design.terms import Correlated, Pooled, Term
from ..exceptions import FormulaError, SizeLimitError
from .encoder import Encoder, Values
from .factors import Levels
from .formulas import quoted
from .lme4 import Bar
from .names import BLOCK, COMPONENT, OTHER_BLOCK, TermNames, block_params
from .recipe import Part, Recipe
from .values import combine

Built = tuple[Part, Term, TermNames]


def part_columns(part: Part, encoder: Encoder, values: Values, length: int) -> Floats:
    """z, from these values of the side's factors."""
    if not part.by_level:
        matrix = encoder.matrix(values, length)
        return np.ascontiguousarray(matrix if part.column is None else matrix[:, [part.column]])
    product = np.ones((length, 1))
    for code in encoder.values:
        if code not in encoder.factors:
            product = product * np.asarray(values[code])
    return product


def part_levels(part: Part, encoder: Encoder, values: Values, table: pd.DataFrame) -> tuple[Ints, pd.Index | None]:
    """Codes and labels of the levels; no labels if the levels are the groups."""
    if part.by_level:
        factors = [value for code in encoder.factors if isinstance(value := values[code], Levels)]
        return combine([pd.Series(value.for_patsy()) for value in factors])
    if part.grouping:
        return combine([table[name] for name in part.grouping])
    return np.zeros(len(table), dtype=np.int64), None


def _term(recipe: Recipe, part: Part) -> tuple[Term, pd.Index | None]:
    encoder = recipe.encoder(part.side)
    codes, labels = part_levels(part, encoder, encoder.values, recipe.table)
    columns = part_columns(part, encoder, encoder.values, encoder.length)
    return (Correlated if part.correlated else Pooled)(codes, columns), labels


def _check_block(encoder: Encoder) -> None:
    for code, value in encoder.factors.items():
        if len(value.labels) > MAX_BLOCK:
            raise SizeLimitError(
                f"{code!r} in a random term has {len(value.labels):,} levels, each with a variance and covariances "
                f"of its own; the limit is {MAX_BLOCK}. For one common variance use "
                f"vc_formula={{'name': '0 + {code}'}}, or (1 | group:{code})."
            )
    check_block(encoder.count_columns())


def main_block(recipe: Recipe, part: Part, groups: str, intercept: str) -> Built:
    """statsmodels' cov_re. Its intercept is named for the groups."""
    encoder = recipe.encoder(part.side)
    columns = encoder.names if part.column is None else (encoder.names[part.column],)
    effects = tuple(intercept if name == "Intercept" else name for name in columns)
    return part, _term(recipe, part)[0], TermNames(BLOCK, block_params(effects), groups, columns, effects)


def from_statsmodels(recipe: Recipe, components: Mapping[str, str], groups: str, intercept: str) -> list[Built]:
    """re_formula's block, then vc_formula's components. `components` maps their names to their sides."""
    built = []
    if recipe.sides.get("block"):
        _check_block(recipe.encoder("block"))
        built.append(main_block(recipe, Part("block", True), groups, intercept))
    return built + [_component(recipe, name, side, groups) for name, side in components.items()]


def is_by_level(encoder: Encoder) -> bool:
    """Whether a component is a single term of plain factors. It is then kept as codes, and may have any number."""
    widths = [value.shape[1] for value in encoder.values.values() if not isinstance(value, Levels)]
    coded = any(value.contrast is not None for value in encoder.factors.values())
    return len(encoder.terms) == 1 and bool(encoder.factors) and not coded and max(widths, default=1) == 1


def _component(recipe: Recipe, name: str, side: str, groups: str) -> Built:
    """One entry of vc_formula: effects that share a variance."""
    encoder = recipe.encoder(side)
    if not is_by_level(encoder):
        check_columns(encoder.count_columns(), encoder.length, f"The component {name!r}")
        part = Part(side, False)
        effects = tuple(f"{name}[{label}]" for label in encoder.names)
        columns = effects if len(effects) > 1 else (name,)
        return part, _term(recipe, part)[0], TermNames(COMPONENT, (f"{name} Var",), groups, columns, effects)
    part = Part(side, False, by_level=True)
    term, labels = _term(recipe, part)
    assert labels is not None
    effects = tuple(f"{name}[{_cell_name(encoder, cell)}]" for cell in labels)
    column = ":".join(code for code in encoder.terms[0] if code not in encoder.factors) or "Intercept"
    return part, term, TermNames(COMPONENT, (f"{name} Var",), name, (column,), effects, labels, True)


def _cell_name(encoder: Encoder, cell: Label) -> str:
    """As patsy would name the column of this combination of levels: 'C(k)[1]:t'."""
    levels = dict(zip(encoder.factors, cell if len(encoder.factors) > 1 else [cell], strict=True))  # type: ignore[arg-type]
    return ":".join(f"{code}[{levels[code]}]" if code in levels else code for code in encoder.terms[0])


def from_bars(recipe: Recipe, bars: list[Bar], first: tuple[str, ...], crossed: bool, groups: str) -> list[Built]:
    """The block of the `first` grouping, the other blocks, and then the single effects in the order of their names."""
    blocks: list[tuple[Bar, Part]] = []
    singles: list[tuple[Bar, Part]] = []
    for bar, part in _parts(recipe, bars, first, crossed):
        (blocks if part.correlated else singles).append((bar, part))
    check_variance_parameters(len(singles))

    def is_slope(pair: tuple[Bar, Part]) -> bool:
        return recipe.encoder(pair[1].side).names[pair[1].column or 0] != "Intercept"

    first_blocks = [pair for pair in blocks if set(pair[0].grouping) == set(first)]
    first_singles = [pair for pair in singles if set(pair[0].grouping) == set(first)]
    main = first_blocks[0] if first_blocks else min(first_singles, key=is_slope, default=None)
    intercept = groups if len(first) == 1 else "Group"
    built = [] if main is None else [main_block(recipe, replace(main[1], correlated=True), ":".join(first), intercept)]
    built += [_named(recipe, *pair, first, crossed) for pair in blocks if pair is not main]
    components = [_named(recipe, *pair, first, crossed) for pair in singles if pair is not main]
    built += sorted(components, key=lambda component: component[2].params[0].removesuffix(" Var"))
    names = [name for _, _, term_names in built for name in term_names.params]
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(f"The random effect {name.removesuffix(' Var')!r} is in the formula twice. Remove one.")
    return built


def _parts(recipe: Recipe, bars: list[Bar], first: tuple[str, ...], crossed: bool) -> Iterator[tuple[Bar, Part]]:
    """One bar gives a block; two bars, or a single column, give one variance for each column."""
    for number, bar in enumerate(bars):
        if bar.latent:
            continue
        side = f"bar {number}"
        encoder = recipe.encoder(side)
        inner = tuple(name for name in bar.grouping if crossed or name not in first)
        if set(bar.grouping) == set(first):
            inner = first if crossed else ()
        if bar.independent or encoder.count_columns() == 1:
            check_variance_parameters(encoder.count_columns())
            yield from ((bar, Part(side, False, column, inner)) for column in range(len(encoder.names)))
        else:
            _check_block(encoder)
            yield bar, Part(side, True, None, inner)


def _named(recipe: Recipe, bar: Bar, part: Part, first: tuple[str, ...], crossed: bool) -> Built:
    """A term other than the main block. Its effects are named for its own levels' columns and for their own."""
    term, labels = _term(recipe, part)
    columns = recipe.encoder(part.side).names
    columns = columns if part.column is None else (columns[part.column],)
    is_first = set(bar.grouping) == set(first)
    inner = () if is_first else part.grouping
    slopes = [() if column == "Intercept" else (column,) for column in columns]
    titles = tuple(":".join((*inner, *slope)) or "Intercept" for slope in slopes)
    effects: tuple[str, ...] = ()
    if is_first:
        effects = tuple(f"{title}[{column}]" for title, column in zip(titles, columns, strict=True))
        labels = None
    elif not crossed and labels is not None:
        effects = _inner_effects(inner, labels, titles, slopes)
    role = OTHER_BLOCK if part.correlated else COMPONENT
    key = ":".join(first if is_first else bar.grouping)
    return (
        part,
        term,
        TermNames(role, block_params(titles), key, columns, effects, labels, 0 < len(inner) < len(bar.grouping)),
    )


def _inner_effects(
    inner: tuple[str, ...], labels: pd.Index, titles: tuple[str, ...], slopes: Sequence[tuple[str, ...]]
) -> tuple[str, ...]:
    """The names of a nested factor's effects, level by level, as statsmodels gives them: 'k[C(k)[1]]'."""
    by_factor = []
    for place, name in enumerate(inner):
        factor = f"C({quoted(name)})"
        of_factor = labels.get_level_values(place) if len(inner) > 1 else labels
        by_factor.append([f"{factor}[{label}]" for label in of_factor.tolist()])
    levels = map(":".join, zip(*by_factor, strict=True))
    endings = ["".join(f":{column}" for column in slope) for slope in slopes]
    columns = list(zip(titles, endings, strict=True))
    return tuple(f"{title}[{level}{ending}]" for level in levels for title, ending in columns)
