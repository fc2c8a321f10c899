"""From formulas and a data frame to a checked problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints, pair_codes
from ..design.limits import check_columns, check_variance_parameters
from ..exceptions import DataError, FormulaError, NumericComponentWarning, OptionError, listing, warn
from .containers import Table
from .encoder import Encoder
from .factors import Levels
from .formulas import (
    EXTRA_NAMES,
    Factors,
    is_built_in,
    is_offset,
    names_in,
    parse_terms,
    quoted,
    response_code,
    sides_of,
    suggest_quoting,
)
from .lme4 import Bar, nesting_order, split_bars
from .names import Names
from .problem import Problem, assemble
from .random_terms import Built, from_bars, from_statsmodels
from .recipe import Recipe
from .residuals import coordinate_names, correlation_class, correlation_columns
from .rows import Arguments, Labelling, Rows, check_labels, select_rows, warn_if_similar
from .values import combine, factorise, is_missing, plain


@dataclass(frozen=True)
class Formulas:
    """As the user wrote them."""

    formula: Any
    re_formula: Any
    vc_formula: Any
    scale_formula: Any


@dataclass(frozen=True)
class _Grouped:
    """How lme4's terms group the rows. Groupings are tuples of columns."""

    bars: list[Bar]
    first: tuple[str, ...] = ()  # the outermost, or the first one written of crossed ones
    crossed: bool = False
    series: tuple[str, ...] = ()  # the columns that part the innermost grouping within the outermost


def problem_from_formula(formulas: Formulas, data: Any, given: Arguments, namespace: Any) -> Problem:
    table = Table.of(data)
    try:
        return _read(formulas, table, given, namespace).check()
    except FormulaError:
        components = formulas.vc_formula.values() if isinstance(formulas.vc_formula, Mapping) else ()
        texts = formulas.formula, formulas.re_formula, formulas.scale_formula, *components
        suggest_quoting(" ; ".join(map(str, texts)), table.frame.columns)
        raise


def _read(formulas: Formulas, table: Table, given: Arguments, namespace: Any) -> Problem:
    """Parse, choose the rows, evaluate each side on them, and put the columns together."""
    fixed_text, sides, bars = _parse(formulas, given)
    grouped = _group(bars, formulas, given, table)
    written = {"groups": given.groups if bars else None, "has_bars": bool(bars)}
    written |= {"correlation_by": given.correlation_by, "coordinates": coordinate_names(given.coordinates)}
    if bars:
        given = replace(given, groups=grouped.first[0] if len(grouped.first) == 1 else list(grouped.first))
    identifiers = [*(name for bar in bars for name in bar.grouping), *grouped.series]
    columns = [*identifiers, *correlation_columns(given)]
    rows, recipe = _used_rows(fixed_text, sides, formulas, columns, table, given, namespace)
    response, y = _response(recipe)
    fixed = recipe.encoder("fixed")
    title = rows.groups.title
    check_columns(fixed.count_columns(), fixed.length)
    if bars:
        built = from_bars(recipe, bars, grouped.first, grouped.crossed, title)
        crossed = grouped.crossed
        for name in set(identifiers) - set(grouped.first):
            check_labels(factorise(recipe.table[name])[1], name)
    else:
        components = {side[3:]: side for side in sorted(sides) if side.startswith("vc:")}
        built = from_statsmodels(recipe, components, title, title if isinstance(given.groups, str) else "Group")
        rows, built, crossed = _components_of_one_group(rows, built, [str(name) for name in formulas.vc_formula or ()])
    _check_factors(recipe, [part.side for part, _, _ in built if part.side.startswith("vc:")])
    recipe.arguments.update(written)
    recipe = _completed(recipe, built, rows)
    spans = {":".join(term) or "Intercept": (span.start, span.stop) for term, span in fixed.spans.items()}
    scale = recipe.encoder("scale")
    check_variance_parameters(scale.count_columns() - 1)
    names = Names(
        response,
        fixed.names,
        spans,
        fixed.codings(),
        tuple(term_names for _, _, term_names in built),
        (),
        scale.names[1:],
    )
    series = combine([recipe.table[name] for name in grouped.series])[0] if grouped.series else None
    terms = [term for _, term, _ in built]
    problem = assemble(
        y, fixed.matrix(), terms, names, rows, given, scale.matrix()[:, 1:].copy(), series, crossed, recipe.table
    )
    offsets = [
        offset for offset in (rows.offset, formula_offset(recipe.encoder("offset").values)) if offset is not None
    ]
    rare = rare_levels(fixed, np.arange(len(y)) if crossed or problem.is_one_field else rows.groups.codes)
    return replace(problem, recipe=recipe, rare_levels=rare, offset=np.sum(offsets, axis=0) if offsets else None)


def _parse(formulas: Formulas, given: Arguments) -> tuple[str, dict[str, tuple[Factors, ...]], list[Bar]]:
    """The text of the response and fixed part, the terms of every side, and lme4's terms."""
    left, right = sides_of(formulas.formula, "The formula")
    right, bars = split_bars(right)
    terms = parse_terms(right, "The formula")
    if not left:
        raise FormulaError(f"The formula {formulas.formula!r} needs one response to the left of ~.")
    sides = {"response": ((response_code(left),),), "fixed": tuple(term for term in terms if not is_offset(term))}
    sides["offset"] = tuple(term for term in terms if is_offset(term))
    if not sides["fixed"]:
        raise FormulaError("The formula has no fixed effect. Keep at least the intercept: 'y ~ 1'.")
    if not isinstance(formulas.vc_formula, Mapping | None):
        raise OptionError("vc_formula must be a dict such as {'class': '0 + C(classroom)'}.")
    check_variance_parameters(len(formulas.vc_formula or ()))
    sides |= {f"bar {number}": bar.effects for number, bar in enumerate(bars)}
    if formulas.re_formula is not None:
        sides["block"] = _one_sided(formulas.re_formula, "re_formula")
    elif not (bars or formulas.vc_formula) and given.varcov is None and given.correlation is None:
        sides["block"] = ((),)
    for name, text in (formulas.vc_formula or {}).items():
        sides[f"vc:{name}"] = _one_sided(text, "vc_formula")
    scale = () if formulas.scale_formula is None else _one_sided(formulas.scale_formula, "scale_formula")
    # The residual variance is the intercept of the scale, whether or not the formula has one.
    sides["scale"] = _with_variances_by_level(((), *filter(None, scale)), given)
    for term in (
        term for side, side_terms in sides.items() if side not in ("offset", "response") for term in side_terms
    ):
        if is_offset(term):
            raise FormulaError(f"{term[0]!r} belongs in the fixed part of the formula.")
    return f"{formulas.formula.partition(left)[0]}{left} ~{right}".strip() if bars else formulas.formula, sides, bars


def _with_variances_by_level(terms: tuple[Factors, ...], given: Arguments) -> tuple[Factors, ...]:
    """Each term of the scale also by the levels of correlation_by, unless the correlation holds the variances."""
    kind = correlation_class(given)
    if kind is None or kind.is_linear or given.correlation_by is None:
        return terms
    name = quoted(correlation_columns(given)[-1])
    code = name if any(name in term for term in terms) else f"C({name})"
    found = {frozenset(term): term for term in terms}
    for term in terms:
        found.setdefault(frozenset((*term, code)), (*term, code))
    return tuple(found.values())


def _one_sided(text: Any, what: str) -> tuple[Factors, ...]:
    left, right = sides_of(text, what)
    if "|" in right and split_bars(f"({right})")[1]:
        raise FormulaError(f"{what} {text!r} takes no grouping after a bar. Write only its terms, such as '~t'.")
    terms = parse_terms(right, what)
    if left or (what == "vc_formula" and not terms):
        raise FormulaError(f"The formula {text!r} of {what} must have terms, and nothing to the left of ~.")
    return terms


def _group(bars: list[Bar], formulas: Formulas, given: Arguments, table: Table) -> _Grouped:
    """Beside lme4's terms `groups` may only repeat the first grouping, or name the series of a correlation."""
    if not bars:
        return _Grouped(bars)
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
    return _Grouped(bars, first, not nested, series)


def _holds(outer: tuple[str, ...], inner: tuple[str, ...], table: Table) -> bool:
    if set(outer) <= set(inner):
        return True
    order, nested = nesting_order([outer, inner], table)
    return nested and order[0] == outer


def _used_rows(
    text: str,
    sides: dict[str, tuple[Factors, ...]],
    formulas: Formulas,
    identifiers: list[str],
    table: Table,
    given: Arguments,
    namespace: Any,
) -> tuple[Rows, Recipe]:
    """Drop the rows with missing values before patsy sees any, so that transforms learn from the rows used."""
    codes = dict.fromkeys(code for terms in sides.values() for term in terms for code in term)
    columns, variables = _sort_names(list(codes), table, namespace)
    columns |= {name: table.column(name) for name in identifiers}
    matrices = {name: value for name, value in variables.items() if _has_a_row_for_each(value, table)}
    gaps = {name: is_missing(values) for name, values in columns.items()}
    gaps |= {name: pd.isna(value).any(axis=1) for name, value in matrices.items() if isinstance(value, np.ndarray)}
    rows = select_rows(table, gaps, given)
    for name, value in matrices.items():
        variables[name] = (value if isinstance(value, np.ndarray) else table.in_order(value, repr(name)))[rows.used]
    components = (
        None
        if formulas.vc_formula is None
        else {str(name): text_of_component for name, text_of_component in formulas.vc_formula.items()}
    )
    arguments = vars(formulas) | {
        "vc_formula": components,
        "shadowed": [name for name in EXTRA_NAMES if name in variables],
    }
    return rows, Recipe(text, sides, (), arguments, used_rows(columns, rows.used), variables, rows.index, rows.sources)


def used_rows(columns: Mapping[str, pd.Series], used: Bools) -> pd.DataFrame:
    cleaned = {
        name: plain(column if used.all() else column[used].reset_index(drop=True)) for name, column in columns.items()
    }
    return pd.DataFrame(cleaned, index=pd.RangeIndex(used.sum()))


def _has_a_row_for_each(value: Any, table: Table) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2 and len(value) == len(table)


def _sort_names(codes: list[str], table: Table, namespace: Any) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Sort the names in the formulas into columns and the caller's other objects."""
    columns = {}
    variables = {}
    for code in codes:
        values, functions = names_in(code, namespace)
        for name, called in (*((name, False) for name in values), *((name, True) for name in functions)):
            known = name in namespace or name == "np"
            value = namespace[name] if name in namespace else {"np": np}.get(name)  # noqa: SIM401 (patsy's has no get)
            is_vector = isinstance(value, pd.Series | np.ndarray | list) or hasattr(value, "null_count")
            if not called and name in table:
                columns[name] = table.column(name)
            elif not called and is_vector and np.ndim(value) == 1 and len(value) == len(table):  # type: ignore[arg-type]
                columns[name] = table.aligned(value, repr(name)).rename(name)
            elif known and (name != code or _has_a_row_for_each(value, table)) and (callable(value) or not called):
                variables[name] = value
            elif not is_built_in(name, code):
                raise FormulaError(table.no_such_column(name))
    return columns, variables


def _response(recipe: Recipe) -> tuple[str, Floats]:
    ((name, value),) = recipe.encoder("response").values.items()
    if isinstance(value, Levels):
        raise DataError(
            f"The response {name!r} is {'boolean' if value.labels.dtype == bool else 'text or categorical'}, and must "
            "be numeric. Convert it with pd.to_numeric; for yes/no or categories use a generalised mixed model."
        )
    if value.shape[1] != 1:
        raise DataError(f"The response {name!r} has several columns. Fit one at a time.")
    return name, np.array(value[:, 0])


def formula_offset(values: Mapping[str, Levels | Floats]) -> Floats | None:
    """The sum of the formula's offset() terms, from their values."""
    total = None
    for code, value in values.items():
        if isinstance(value, Levels) or value.shape[1] != 1:
            raise DataError(f"{code!r} must be one column of numbers.")
        total = value[:, 0] + (0 if total is None else total)
    return total


def _components_of_one_group(rows: Rows, built: list[Built], written: list[str]) -> tuple[Rows, list[Built], bool]:
    """statsmodels writes crossed factors as components of a single group. Give each its own levels.

    Returns the rows grouped by the outermost or the first factor, the terms, and whether they are crossed.
    """
    if len(rows.groups.labels) > 1 or not built or not all(part.by_level for part, _, _ in built):
        return rows, built, False
    built = [(part, term, replace(names, within_groups=False)) for part, term, names in built]
    outer = min(built, key=lambda grouping: grouping[1].levels.max())
    nested = all(pair_codes(outer[1].levels, term.levels).max() == term.levels.max() for _, term, _ in built)
    _, term, names = first = outer if nested else next(made for made in built if made[2].grouping == written[0])
    assert names.levels is not None
    groups = Labelling(term.levels, names.levels, names.grouping)
    built = [made if nested or made is first else (*made[:2], replace(made[2], effects=())) for made in built]
    return replace(rows, groups=groups, sources=rows.sources | {"groups": ()}), built, not nested


def _completed(recipe: Recipe, built: list[Built], rows: Rows) -> Recipe:
    completed = replace(recipe, parts=tuple(part for part, _, _ in built), sources=rows.sources)
    completed.built.update(recipe.built, checked=set(recipe.sides))
    return completed


def _check_factors(recipe: Recipe, components: list[str]) -> None:
    """Levels that look like slips, and components that look like forgotten factors."""
    factors = {code: value for side in recipe.sides for code, value in recipe.encoder(side).factors.items()}
    labelled = {name for what in ("groups", "time") for name in recipe.sources.get(what, ())}
    for code, factor in factors.items():
        if not labelled & set(recipe.factor(code).columns):
            warn_if_similar(factor.labels if factor.labels.dtype.kind == "O" else (), code)
        if len(factor.labels) == 1 and code in recipe.codes("fixed", "scale"):
            raise DataError(
                f"The factor {code!r} has the one level {listing(factor.labels)} in the rows used. Remove it."
            )
    for code in set(recipe.codes(*components)) - set(recipe.codes("fixed", "block")):
        value = recipe.factor(code).fitted
        if code in recipe.table and isinstance(value, np.ndarray) and (value % 1 == 0).all():
            warn(
                f"{code!r} in vc_formula holds integers, so it is a random slope. If they label levels, write "
                f"C({code}); if a slope is meant, I({code}) says so.",
                NumericComponentWarning,
            )


def rare_levels(fixed: Encoder, groups: Ints) -> tuple[str, ...]:
    """The levels, and cells of interactions, that at most two groups have."""
    found: list[str] = []
    seen: set[str] = set()
    for factors in fixed.categorical_terms():
        if seen & set(factors):
            continue
        cells = np.zeros(len(groups), dtype=np.int64)
        for value in factors.values():
            cells = factorise(cells * len(value.labels) + value.codes)[0]
        count = int(cells.max()) + 1
        for cell in np.flatnonzero(np.bincount(pd.unique(groups * count + cells) % count) <= 2):
            row = int(np.argmax(cells == cell))
            found.append(", ".join(f"{code} = {value.labels[value.codes[row]]}" for code, value in factors.items()))
            seen |= set(factors)
    return tuple(found)
