"""From formulas and a data frame to a checked problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from ..design.limits import MAX_BLOCK, check_block, check_columns, check_variance_parameters
from ..design.names import Names
from ..exceptions import DataError, FormulaError, NumericComponentWarning, OptionError, SizeLimitError, listing, warn
from .formulas import Encoder, Levels, is_built_in, names_in, suggest_quoting
from .lme4 import split_formula, translate
from .problem import Problem
from .recipe import ComponentEncoder, Formulas, Recipe
from .rows import Rows, select_rows, warn_if_similar
from .values import aligned, as_frame, column, factorise, has_column, is_missing, no_such_column, plain


def problem_from_formula(
    formula: str,
    data: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    subset: Any,
    groups: Any,
    time: Any,
    varcov: Any,
    missing: str,
    namespace: Mapping[str, Any],
) -> Problem:
    frame = as_frame(data)
    formula, bars = split_formula(formula)
    if bars:
        translated = translate(bars, frame)
        same = groups is None or (isinstance(groups, str) and [groups] == translated.groups)
        if re_formula is not None or vc_formula is not None or not same:
            raise OptionError("The formula has random terms, so leave out groups, re_formula and vc_formula.")
        groups = translated.groups[0] if len(translated.groups) == 1 else translated.groups
        re_formula, vc_formula = translated.re_formula, translated.vc_formula
    if not isinstance(vc_formula, Mapping | None):
        raise OptionError("vc_formula must be a dict such as {'class': '0 + C(classroom)'}.")
    check_variance_parameters(len(vc_formula or ()))
    if re_formula is None and not vc_formula and varcov is None:
        re_formula = "1"
    formulas = Formulas(formula, re_formula, dict(sorted((str(k), v) for k, v in (vc_formula or {}).items())))
    try:
        rows, recipe = _read(formulas, frame, namespace, groups, time, varcov, subset, missing)
        response, y = _response(recipe)
        fixed, block = recipe.encoder("fixed"), recipe.encoder("block")
        parts = [recipe.component(name) for name in formulas.components]
    except FormulaError:
        suggest_quoting(" ; ".join(map(str, [formula, re_formula, *formulas.components.values()])), frame.columns)
        raise
    _check_sizes(fixed, block)
    _check_factors(recipe, parts, bool(bars))
    intercept = rows.groups.title if isinstance(groups, str) else "Group"
    names = Names(
        response=response,
        fixed=tuple(fixed.info.column_names),
        block=tuple(intercept if name == "Intercept" else name for name in block.info.column_names),
        components=tuple(formulas.components),
        effects=tuple(part.effect_names() for part in parts),
        terms={name: (span.start, span.stop) for name, span in fixed.info.term_name_slices.items()},
        factors=fixed.codings(),
    )
    components, rare = tuple(part.fitted() for part in parts), _rare_levels(fixed, rows.groups.codes)
    return rows.problem(y, fixed.matrix(), block.matrix(), components, names, rare, recipe)


def _read(
    formulas: Formulas, frame: pd.DataFrame, namespace: Mapping[str, Any], *selection: Any
) -> tuple[Rows, Recipe]:
    """Drop the rows with missing values before patsy sees any, so that transforms learn from the rows used."""
    columns, variables = _sources(formulas, frame, namespace)
    tables = {name: value for name, value in variables.items() if _is_table(value, len(frame))}
    gaps = {name: is_missing(values) for name, values in columns.items()}
    gaps |= {name: pd.isna(value).any(axis=1) for name, value in tables.items() if isinstance(value, np.ndarray)}
    rows = select_rows(frame, gaps, *selection)
    variables |= {name: value[rows.used] for name, value in tables.items()}
    labelled_by = rows.groups.columns, rows.time.columns if rows.time else ()
    return rows, Recipe(formulas, used_rows(columns, rows.used), variables, rows.index, *labelled_by)


def used_rows(columns: Mapping[str, pd.Series], used: Bools) -> pd.DataFrame:
    cleaned = {name: plain(values[used].reset_index(drop=True)) for name, values in columns.items()}
    return pd.DataFrame(cleaned, index=pd.RangeIndex(used.sum()))


def _is_table(value: Any, length: int) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2 and len(value) == length


def _sources(
    formulas: Formulas, frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Sort the names in the formulas into columns and the caller's other objects."""
    columns, variables = {}, {}
    namespace = {"np": np, **namespace}
    for code in formulas.codes():
        values, functions = names_in(code)
        for name, called in (*((name, False) for name in values), *((name, True) for name in functions)):
            value = namespace.get(name)
            is_vector = (
                isinstance(value, pd.Series | np.ndarray | list) and np.ndim(value) == 1 and len(value) == len(frame)
            )
            if not called and has_column(frame, name):
                columns[name] = column(frame, name)
            elif is_vector:
                columns[name] = aligned(frame, value, repr(name)).rename(name)
            elif (
                name in namespace and (name != code or _is_table(value, len(frame))) and (callable(value) or not called)
            ):
                variables[name] = value
            elif not is_built_in(name, code):
                raise FormulaError(no_such_column(frame, name))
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
    return name, value[:, 0]


def _check_sizes(fixed: Encoder, block: Encoder) -> None:
    for factors in block.categorical_terms():
        for code, value in factors.items():
            if len(value.labels) > MAX_BLOCK:
                raise SizeLimitError(
                    f"{code!r} in re_formula has {len(value.labels):,} levels, each with a variance and covariances "
                    f"of its own; the limit is {MAX_BLOCK}. For one common variance use "
                    f"vc_formula={{'name': '0 + {code}'}}."
                )
    check_block(block.count_columns())
    check_columns(fixed.count_columns(), fixed.length)


def _check_factors(recipe: Recipe, parts: list[ComponentEncoder], from_bars: bool) -> None:
    encoders = [recipe.encoder("fixed"), recipe.encoder("block"), *(part.encoder for part in parts)]
    factors = {
        code: value for encoder in encoders for code, value in encoder.values.items() if isinstance(value, Levels)
    }
    for code, factor in factors.items():
        if not set(names_in(code)[0]) & set(recipe.group_columns + recipe.time_columns):
            warn_if_similar(factor.labels, code)
        if len(factor.labels) == 1 and code in encoders[0].values:
            raise DataError(
                f"The factor {code!r} has the one level {listing(factor.labels)} in the rows used. Remove it."
            )
    slopes = {code for encoder in encoders[:2] for code in encoder.values}
    for part in parts:
        if from_bars and any(not code.startswith("C(") or code in part.name for code in part.factors):
            raise FormulaError(
                f"The random effect {part.name!r} is a factor, which needs a single bar and the only block."
            )
        for code, value in part.encoder.values.items():
            if not from_bars and code in recipe.table and code not in slopes and _is_whole(value):
                warn(
                    f"{code!r} in vc_formula holds integers, so it is a random slope. If they label levels, write "
                    f"C({code}); if a slope is meant, I({code}) says so.",
                    NumericComponentWarning,
                )


def _is_whole(value: Levels | Floats) -> bool:
    return not isinstance(value, Levels) and bool((value % 1 == 0).all())


def _rare_levels(fixed: Encoder, groups: Ints) -> tuple[str, ...]:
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
