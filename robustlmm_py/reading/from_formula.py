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
from ..exceptions import DataError, FormulaError, NumericComponentWarning, listing, warn
from ..observation import Censored, Normal, Observation
from .assembly import assemble
from .bar_groupings import Grouped, grouping_of_bars
from .containers import Table
from .encoder import Encoder
from .factors import Levels
from .formula_sides import Formulas, parse_sides, zero_sides
from .formulas import (
    EXTRA_NAMES,
    Factors,
    is_built_in,
    names_in,
    suggest_quoting,
)
from .linked_terms import check_related, latent_names, latent_terms, with_relations
from .lme4 import Bar
from .names import Names
from .problem import Problem
from .random_terms import Built, from_bars, from_statsmodels
from .recipe import Recipe
from .refusals import checked
from .residuals import coordinate_names, correlation_columns
from .response_arguments import ResponseArguments
from .responses import Response, ResponseReader
from .rows import Arguments, Labelling, Rows, as_one_field, check_labels, select_rows, warn_if_similar
from .smooths import has_smooths, smooths_of
from .source import Source
from .suitability import sides_for, weights_as_trials
from .values import combine, factorise, is_missing, plain

_IS_ZERO = "_is_zero"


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
    fixed_text, sides, bars = parse_sides(formulas, given, namespace)
    check_related(given.related, bars)
    kind, given = weights_as_trials(kind.checked(), given)
    reader = ResponseReader(kind, sides["response"][0][0], table)
    of_zeros, zero_bars = zero_sides(kind.zero_formula) if kind.zero_formula else ({}, [])
    has_own_terms = has_smooths(sides, namespace) or bool(given.related) or any(bar.latent for bar in bars)
    sides = sides_for(reader, sides | of_zeros, given, has_own_terms)
    grouped = grouping_of_bars(bars, formulas, given, reader.table)
    written = {"groups": given.groups if bars else None, "has_bars": bool(bars)}
    written |= {"correlation_by": given.correlation_by, "coordinates": coordinate_names(given.coordinates)}
    if grouped.first:
        given = replace(given, groups=grouped.first[0] if len(grouped.first) == 1 else list(grouped.first))
    elif given.groups is None and (has_own_terms or kind.variances is not None):
        given = as_one_field(given, table)
    identifiers = [*(name for bar in (*bars, *zero_bars) for name in (*bar.grouping, *bar.over)), *grouped.series]
    columns = [*identifiers, *correlation_columns(given), *reader.columns]
    rows, recipe = _used_rows(fixed_text, sides, formulas, columns, reader.table, given, namespace)
    response = reader.read(recipe)
    if kind.variances is not None:
        rows = replace(rows, weights=reader.weights(recipe))
    if has_own_terms and response.observation.is_linear:
        response = replace(response, observation=Normal(response.observation.transformation))
    check_columns(recipe.encoder("fixed").count_columns(), len(recipe.table))
    rows, built, crossed = _random_terms(recipe, rows, bars, grouped, formulas, given)
    _check_factors(recipe, [part.side for part, _, _ in built if part.side.startswith("vc:")])
    recipe.arguments.update(written, response=reader.arguments.given)
    series = combine([recipe.table[name] for name in grouped.series])[0] if grouped.series else None
    problem = _assembled(_completed(recipe, built, rows), response, rows, built, given, series, crossed)
    if names := latent_names(bars):
        structure = replace(problem.structure, residual=replace(problem.structure.residual, n_latent=len(names)))
        problem = replace(problem, structure=structure, names=replace(problem.names, correlation=names))
    return replace(
        problem,
        remarks=problem.remarks + grouped.remarks,
        source=Source.of(table, rows.chosen, rows.used) if rows.n_dropped or rows.time else None,
        zeros=_of_zeros(problem, str(kind.zero_formula), table, rows.used, namespace) if zero_bars else None,
    )


def _random_terms(
    recipe: Recipe, rows: Rows, bars: list[Bar], grouped: Grouped, formulas: Formulas, given: Arguments
) -> tuple[Rows, list[Built], bool]:
    """The rows with their groups, the terms, and whether those tie rows of different groups."""
    title = rows.groups.title
    if not bars:
        components = {side[3:]: side for side in sorted(recipe.sides) if side.startswith("vc:")}
        built = from_statsmodels(recipe, components, title, title if isinstance(given.groups, str) else "Group")
        is_tied = given.correlation is not None or given.varcov is not None
        return _components_of_one_group(rows, built, [str(name) for name in formulas.vc_formula or ()], is_tied)
    for name in {*(name for bar in bars for name in bar.grouping), *grouped.series} - set(grouped.first):
        check_labels(factorise(recipe.table[name])[1], name)
    crossed = grouped.crossed
    built = with_relations(from_bars(recipe, bars, grouped.first, crossed, title), given.related or {}, recipe)
    blocks = rows.groups.codes * (not crossed)
    return rows, built + latent_terms(recipe, bars, () if crossed else grouped.first, blocks), crossed


def _assembled(
    recipe: Recipe,
    response: Response,
    rows: Rows,
    built: list[Built],
    given: Arguments,
    series: Ints | None,
    crossed: bool,
) -> Problem:
    """The columns of all sides, under their names. A family without a scale holds those of `scale_formula` itself."""
    observation = response.observation
    hidden = int(observation.absorbs_intercept)
    fixed = recipe.encoder("fixed")
    spans = {
        ":".join(term) or "Intercept": (span.start - hidden, span.stop - hidden)
        for term, span in fixed.spans.items()
        if span.start >= hidden
    }
    scale = recipe.encoder("scale")
    check_variance_parameters(scale.count_columns() - 1)
    of_scale = slice(1, None if observation.has_scale else 1)
    random = tuple(term_names for _, _, term_names in built)
    names = Names(response.name, fixed.names[hidden:], spans, fixed.codings(), random, (), scale.names[of_scale])
    terms = [term for _, term, _ in built]
    exog = fixed.matrix()[:, hidden:]
    of_residuals = (scale.matrix()[:, of_scale].copy(), series, crossed, recipe.table)
    problem = assemble(response.y, exog, terms, names, rows, given, *of_residuals)
    offsets = [part for part in (rows.offset, formula_offset(recipe.encoder("offset").values)) if part is not None]
    _refuse_censored_levels(fixed, observation)
    smooths, remarks = smooths_of(recipe, spans, exog.shape[1])
    return replace(
        problem,
        recipe=recipe,
        observation=observation,
        measured=response.measured,
        remarks=(*response.remarks, *remarks),
        empty_cell_terms=_with_empty_cells(fixed),
        rare_levels=rare_levels(fixed, problem.blocks if problem.blocks.any() else np.arange(len(exog))),
        offset=np.sum(offsets, axis=0) if offsets else None,
        smooths=smooths,
    )


def _of_zeros(problem: Problem, text: str, table: Table, used: Bools, namespace: Unchecked) -> Problem:
    """Whether each response is zero, as a model of its own. It estimates the random terms of that formula."""
    is_zero = np.zeros(len(table))
    is_zero[used] = problem.observation.observed(problem.y) == 0
    table = replace(table, frame=table.frame.assign(**{_IS_ZERO: is_zero}))
    formulas = Formulas(f"{_IS_ZERO} {text.strip()}", None, None, None)
    return checked(
        read_formulas(formulas, table, Arguments(None, subset=used), ResponseArguments("binomial"), namespace)
    )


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
        if len(factor.labels) == 1 and code in recipe.codes("fixed", "scale", "zeros"):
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
