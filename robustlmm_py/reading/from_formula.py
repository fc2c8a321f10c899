"""From formulas and a data frame to a checked problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints, pair_codes
from .._typing import Unchecked
from ..design.limits import check_columns, check_variance_parameters
from ..exceptions import DataError, FormulaError, NumericComponentWarning, OptionError, listing, warn
from ..observation import Censored, Observation
from .bar_groupings import grouping_of_bars
from .containers import Table
from .encoder import Encoder
from .factors import Levels
from .formula_sides import Formulas, parse_sides
from .formulas import (
    EXTRA_NAMES,
    Factors,
    is_built_in,
    names_in,
    suggest_quoting,
)
from .names import Names
from .problem import Problem, assemble
from .random_terms import Built, from_bars, from_statsmodels
from .recipe import Recipe
from .refusals import checked
from .residuals import coordinate_names, correlation_columns
from .response_arguments import ResponseArguments
from .responses import ResponseReader
from .rows import Arguments, Labelling, Rows, check_labels, select_rows, warn_if_similar
from .source import Source
from .values import combine, factorise, is_missing, plain


def problem_from_formula(
    formulas: Formulas, data: Unchecked, given: Arguments, kind: ResponseArguments, namespace: Unchecked
) -> Problem:
    table = Table.of(data)
    try:
        return checked(read_formulas(formulas, table, given, kind, namespace))
    except FormulaError:
        components = formulas.vc_formula.values() if isinstance(formulas.vc_formula, Mapping) else ()
        texts = formulas.formula, formulas.re_formula, formulas.scale_formula, *components
        suggest_quoting(" ; ".join(map(str, texts)), table.frame.columns)
        raise


def read_formulas(
    formulas: Formulas, table: Table, given: Arguments, kind: ResponseArguments, namespace: Unchecked
) -> Problem:
    """Parse, choose the rows, evaluate each side on them, and put the columns together."""
    fixed_text, sides, bars = parse_sides(formulas, given)
    reader = ResponseReader(kind, sides["response"][0][0], table)
    original = table
    table = reader.table
    sides = _sides_for(reader, sides, given)
    grouped = grouping_of_bars(bars, formulas, given, table)
    written = {"groups": given.groups if bars else None, "has_bars": bool(bars)}
    written |= {"correlation_by": given.correlation_by, "coordinates": coordinate_names(given.coordinates)}
    written["response"] = reader.arguments.given
    if bars:
        given = replace(given, groups=grouped.first[0] if len(grouped.first) == 1 else list(grouped.first))
    identifiers = [*(name for bar in bars for name in bar.grouping), *grouped.series]
    columns = [*identifiers, *correlation_columns(given), *reader.columns]
    rows, recipe = _used_rows(fixed_text, sides, formulas, columns, table, given, namespace)
    response = reader.read(recipe)
    y = response.y
    hidden = int(response.observation.absorbs_intercept)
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
        rows, built, crossed = _components_of_one_group(
            rows,
            built,
            [str(name) for name in formulas.vc_formula or ()],
            given.correlation is not None or given.varcov is not None,
        )
    _check_factors(recipe, [part.side for part, _, _ in built if part.side.startswith("vc:")])
    recipe.arguments.update(written)
    recipe = _completed(recipe, built, rows)
    spans = {
        ":".join(term) or "Intercept": (span.start - hidden, span.stop - hidden)
        for term, span in fixed.spans.items()
        if span.start >= hidden
    }
    scale = recipe.encoder("scale")
    check_variance_parameters(scale.count_columns() - 1)
    names = Names(
        response.name,
        fixed.names[hidden:],
        spans,
        fixed.codings(),
        tuple(term_names for _, _, term_names in built),
        (),
        scale.names[1:],
    )
    series = combine([recipe.table[name] for name in grouped.series])[0] if grouped.series else None
    terms = [term for _, term, _ in built]
    problem = assemble(
        y,
        fixed.matrix()[:, hidden:],
        terms,
        names,
        rows,
        given,
        scale.matrix()[:, 1:].copy(),
        series,
        crossed,
        recipe.table,
    )
    offsets = [
        offset for offset in (rows.offset, formula_offset(recipe.encoder("offset").values)) if offset is not None
    ]
    rare = rare_levels(fixed, problem.blocks if problem.blocks.any() else np.arange(len(y)))
    _refuse_censored_levels(fixed, response.observation)
    problem = replace(
        problem,
        observation=response.observation,
        measured=response.measured,
        remarks=response.remarks + grouped.remarks,
        empty_cell_terms=_with_empty_cells(fixed),
        source=Source.of(original, rows.chosen, rows.used) if rows.n_dropped or rows.time else None,
    )
    return replace(problem, recipe=recipe, rare_levels=rare, offset=np.sum(offsets, axis=0) if offsets else None)


def _sides_for(
    reader: ResponseReader, sides: dict[str, tuple[Factors, ...]], given: Arguments
) -> dict[str, tuple[Factors, ...]]:
    """Refuse the parts of a residual model that this response has no use for, and add what it needs."""
    kind = reader.arguments
    if kind.family == "gaussian" and not kind.is_censored:
        return sides
    what = "censored values" if kind.is_censored else f"family={kind.family!r}"
    if given.correlation is not None or given.varcov is not None:
        raise OptionError(f"correlation and varcov do not apply to {what}. Use random terms, such as a slope in time.")
    if kind.is_censored:
        return sides
    if given.weights is not None or len(sides["scale"]) > 1:
        raise OptionError(
            f"weights and scale_formula describe a residual variance, and {what} has none. For a number of trials "
            "use trials=, and for a time at risk exposure=."
        )
    if kind.family_model().absorbs_intercept:
        sides = sides | {"fixed": ((), *filter(None, sides["fixed"]))}
    return reader.with_exposure(sides)


def _with_empty_cells(fixed: Encoder) -> tuple[str, ...]:
    found = []
    for term in fixed.terms:
        factors = [fixed.factors[code] for code in term if code in fixed.factors]
        if len(factors) > 1:
            count = len(combine([pd.Series(factor.codes) for factor in factors])[1])
            if count < math.prod(len(factor.labels) for factor in factors):
                found.append(":".join(term))
    return tuple(found)


def _refuse_censored_levels(fixed: Encoder, observation: Observation) -> None:
    """The coefficient of a level whose values all lie beyond one limit has no finite estimate."""
    if not isinstance(observation, Censored):
        return
    for code, value in fixed.values.items():
        codes, labels = (value.codes, value.labels) if isinstance(value, Levels) else factorise(value[:, 0])
        if (code,) not in fixed.terms or not (isinstance(value, Levels) or len(labels) == 2):
            continue
        sizes = np.bincount(codes)
        whole = np.flatnonzero((np.abs(np.bincount(codes, observation.sides)) == sizes) & (sizes > 0))
        if whole.size:
            raise DataError(
                f"Every value is censored where {code} is {listing(labels[whole])}, so its effect has no finite "
                "estimate. Leave those rows out with subset=, merge the level with another, or model whether a value "
                "is beyond the limit, with family='binomial'."
            )


def _used_rows(
    text: str,
    sides: dict[str, tuple[Factors, ...]],
    formulas: Formulas,
    identifiers: list[str],
    table: Table,
    given: Arguments,
    namespace: Unchecked,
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
    components = None
    if formulas.vc_formula is not None:
        components = {str(name): component for name, component in formulas.vc_formula.items()}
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


def _has_a_row_for_each(value: Unchecked, table: Table) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2 and len(value) == len(table)


def _sort_names(codes: list[str], table: Table, namespace: Unchecked) -> tuple[dict[str, pd.Series], dict[str, Any]]:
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


def formula_offset(values: Mapping[str, Levels | Floats]) -> Floats | None:
    """The sum of the formula's offset() terms, from their values."""
    total = None
    for code, value in values.items():
        if isinstance(value, Levels) or value.shape[1] != 1:
            raise DataError(f"{code!r} must be one column of numbers.")
        total = value[:, 0] + (0 if total is None else total)
    return total


def _components_of_one_group(
    rows: Rows, built: list[Built], written: list[str], is_tied: bool
) -> tuple[Rows, list[Built], bool]:
    """statsmodels writes crossed factors as components of a single group. Give each its own levels.

    Returns the rows grouped by the outermost or the first factor, the terms, and whether they are crossed. They
    count as that if the residual model `is_tied` to the whole group.
    """
    if len(rows.groups.labels) > 1 or not built or not all(part.by_level for part, _, _ in built):
        return rows, built, False
    built = [(part, term, replace(names, within_groups=False)) for part, term, names in built]
    outer = min(built, key=lambda grouping: grouping[1].levels.max())
    nested = all(pair_codes(outer[1].levels, term.levels).max() == term.levels.max() for _, term, _ in built)
    nested &= not is_tied
    first = outer if nested else next(made for made in built if made[2].grouping == written[0])
    _, term, names = first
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
