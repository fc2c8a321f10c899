"""From arrays to a checked problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._typing import Unchecked
from ..design.limits import check_block, check_columns
from ..design.terms import Correlated, Pooled, Term
from ..exceptions import DataError, OptionError
from .assembly import assemble
from .containers import Table
from .names import BLOCK, COMPONENT, Names, TermNames, block_params
from .problem import Problem
from .refusals import checked
from .rows import Arguments, Rows, select_rows
from .values import as_numbers, is_missing, require_finite


def problem_from_arrays(
    endog: Unchecked, exog: Unchecked, exog_re: Unchecked, exog_vc: Unchecked, given: Arguments
) -> Problem:
    """The index is that of endog or exog. If neither has one, everything goes by position."""
    if np.ndim(endog) not in (1, 2) or np.shape(endog)[1:] not in ((), (1,)):
        raise DataError(f"endog must be one column of numbers, not of shape {np.shape(endog)}.")
    table = Table.around(endog, exog)
    matrices = {"endog": endog, "exog": exog} | ({} if exog_re is None else {"exog_re": exog_re})
    columns = {what: columns_of(table, values, what) for what, values in matrices.items()}
    check_columns(len(columns["exog"]), len(table))
    check_block(len(columns.get("exog_re", ())))
    gaps = {f"{what} {name}": is_missing(values) for what, named in columns.items() for name, values in named.items()}
    rows = select_rows(table, gaps, given)
    numbers = {}
    for what, named in columns.items():
        numbers[what] = as_matrix({name: values[rows.used] for name, values in named.items()}, rows.index)
    if columns["endog"].popitem()[1].dtype.kind == "b":
        raise DataError("The response endog is boolean, and must be numeric. Use mixedlm with family='binomial'.")
    terms, random = _components(exog_vc, rows)
    if exog_re is not None or (exog_vc is None and given.varcov is None and given.correlation is None):
        effects = tuple(columns.get("exog_re", ["Group"]))
        z = np.ascontiguousarray(numbers.get("exog_re", np.ones((len(rows.index), 1))))
        block_columns = effects if exog_re is not None else ("Intercept",)
        terms.insert(0, Correlated(np.zeros_like(rows.groups.codes), z))
        random.insert(0, TermNames(BLOCK, block_params(effects), rows.groups.title, block_columns, effects))
    x = numbers["exog"]
    fixed = tuple(columns["exog"])
    codes = rows.groups.codes
    response = str(endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None) or "y")
    names = Names(response, fixed, {name: (j, j + 1) for j, name in enumerate(fixed)}, random=tuple(random))
    reach = (len(pd.unique(codes[values != 0])) for values in x.T)
    rare = tuple(name for name, count in zip(fixed, reach, strict=True) if count <= 2 < len(rows.groups.labels))
    problem = assemble(numbers["endog"][:, 0], x, terms, names, rows, given, np.zeros((len(x), 0)))
    return checked(replace(problem, rare_levels=rare))


def is_named_table(values: Unchecked) -> bool:
    return isinstance(values, pd.DataFrame) or hasattr(values, "get_columns") or hasattr(values, "column_names")


def columns_of(table: Table, values: Unchecked, what: str) -> dict[str, pd.Series]:
    """A matrix's columns by name, with statsmodels' names where it has none."""
    if isinstance(values, pd.Series):
        values = values.to_frame(values.name or "x1")
    if is_named_table(values):
        source = Table.of(values)
        names = [str(name) for name in source.frame.columns]
        parts = [part if source.indexed else part.array for _, part in source.frame.items()]
    else:
        matrix = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if matrix.ndim not in (1, 2):
            raise DataError(f"{what} must be a vector or a matrix, not of shape {matrix.shape}.")
        parts = list(matrix[None] if matrix.ndim == 1 else matrix.T)
        names = [f"{'x_re' if what == 'exog_re' else 'x'}{j}" for j in range(1, len(parts) + 1)]
        if hasattr(values, "design_info"):
            names = values.design_info.column_names
        elif what == "exog" and (constant := [j for j, part in enumerate(parts) if np.all(part == 1)]):
            names = [*names[: constant[0]], "const", *names[constant[0] : -1]]
    if not parts or len(set(names)) < len(names):
        raise DataError(f"{what} needs at least one column, and a different name for each.")
    return {name: table.aligned(part, what).rename(name) for name, part in zip(names, parts, strict=True)}


def as_matrix(columns: dict[str, pd.Series], index: pd.Index) -> Floats:
    out = np.empty((len(index), len(columns)))
    for j, (name, values) in enumerate(columns.items()):
        out[:, j] = as_numbers(values, name, index, "Code it as numbers, or use mixedlm with a formula.")
    return out


def _components(spec: Unchecked, rows: Rows) -> tuple[list[Term], list[TermNames]]:
    """statsmodels' VCSpec: for each component, one matrix for each group in sorted order."""
    terms: list[Term] = []
    names: list[TermNames] = []
    if spec is None:
        return terms, names
    if not hasattr(spec, "mats") or rows.n_dropped:
        raise OptionError("exog_vc must be a statsmodels VCSpec for data with no missing values. Or use vc_formula.")
    codes = rows.groups.codes
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for name, given in zip(spec.names, spec.mats, strict=True):
        matrices = [np.asarray(m.toarray() if hasattr(m, "toarray") else m, dtype=float) for m in given]
        if [m.shape[:-1] for m in matrices] != [group_rows.shape for group_rows in members]:
            raise DataError(f"exog_vc[{name!r}] needs one matrix for each group, with that group's number of rows.")
        width = max(m.shape[1] for m in matrices)
        check_columns(width, len(codes), f"The component {name!r}")
        values = np.zeros((len(codes), width))
        for group_rows, matrix in zip(members, matrices, strict=True):
            values[group_rows, : matrix.shape[1]] = matrix
        require_finite(values, name, rows.index)
        effects = tuple(f"{name}[{j}]" for j in range(width))
        terms.append(Pooled(np.zeros_like(codes), values))
        names.append(TermNames(COMPONENT, (f"{name} Var",), rows.groups.title, effects, effects))
    return terms, names
