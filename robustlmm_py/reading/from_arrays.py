"""From arrays to a checked problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.limits import check_block, check_columns
from ..design.names import Names
from ..design.structure import Component
from ..exceptions import DataError, OptionError
from .problem import Problem
from .rows import Rows, select_rows
from .values import aligned, as_frame, is_missing, plain, refuse_numeric_text, require_finite


def problem_from_arrays(
    endog: Any, exog: Any, groups: Any, exog_re: Any, exog_vc: Any, time: Any, varcov: Any, missing: str
) -> Problem:
    if np.ndim(endog) not in (1, 2) or np.shape(endog)[1:] not in ((), (1,)):
        raise DataError(f"endog must be one column of numbers, not of shape {np.shape(endog)}.")
    indexed = [value.index for value in (endog, exog) if isinstance(value, pd.Series | pd.DataFrame)]
    frame = pd.DataFrame(index=indexed[0] if indexed else pd.RangeIndex(len(endog)))
    if not indexed:
        groups, time = (
            v.set_axis(frame.index) if isinstance(v, pd.Series) and len(v) == len(frame) else v for v in (groups, time)
        )
    given = {"endog": endog, "exog": exog} | ({} if exog_re is None else {"exog_re": exog_re})
    tables = {what: columns_of(frame, values, what) for what, values in given.items()}
    check_columns(len(tables["exog"]), len(frame))
    check_block(len(tables.get("exog_re", ())))
    gaps = {f"{what} {name}": is_missing(values) for what, table in tables.items() for name, values in table.items()}
    rows = select_rows(frame, gaps, groups, time, varcov, None, missing)
    numbers = {
        what: as_numbers({n: v[rows.used] for n, v in table.items()}, rows.index) for what, table in tables.items()
    }
    if tables["endog"].popitem()[1].dtype.kind == "b":
        raise DataError("The response endog is boolean, and must be numeric. For yes/no use a generalised mixed model.")
    default = exog_re is None and exog_vc is None and varcov is None
    z = numbers.get("exog_re", np.ones((len(rows.index), int(default))))
    components, component_names, effects = _components(exog_vc, rows)
    x, fixed = numbers["exog"], tuple(tables["exog"])
    names = Names(
        response=str(endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None) or "y"),
        fixed=fixed,
        block=tuple(tables.get("exog_re", ["Group"] * default)),
        components=component_names,
        effects=effects,
        terms={name: (j, j + 1) for j, name in enumerate(fixed)},
    )
    codes, labels = rows.groups.codes, rows.groups.labels
    rare = tuple(
        name for name, values in zip(fixed, x.T, strict=True) if len(pd.unique(codes[values != 0])) <= 2 < len(labels)
    )
    return rows.problem(numbers["endog"][:, 0], x, z, components, names, rare, None)


def columns_of(frame: pd.DataFrame, values: Any, what: str) -> dict[str, pd.Series]:
    """A matrix's columns by name, with statsmodels' names where it has none."""
    if hasattr(values, "get_columns"):
        values = as_frame(values).set_axis(frame.index)
    if isinstance(values, pd.Series):
        values = values.to_frame(values.name or "x1")
    if isinstance(values, pd.DataFrame):
        names, parts = [str(name) for name in values.columns], [part for _, part in values.items()]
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
    return {name: aligned(frame, part, what).rename(name) for name, part in zip(names, parts, strict=True)}


def as_numbers(columns: dict[str, pd.Series], index: pd.Index) -> Floats:
    out = np.empty((len(index), len(columns)))
    for j, (name, values) in enumerate(columns.items()):
        values = plain(values)
        if values.dtype.kind not in "bif":
            refuse_numeric_text(values, name)
            raise DataError(f"The column {name!r} is not numeric. Code it as numbers, or use mixedlm with a formula.")
        out[:, j] = values
        require_finite(out[:, j], name, index)
    return out


def _components(spec: Any, rows: Rows) -> tuple[tuple[Component, ...], tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """statsmodels' VCSpec: for each component, one matrix for each group in sorted order."""
    if spec is None:
        return (), (), ()
    if not hasattr(spec, "mats") or rows.n_dropped:
        raise OptionError("exog_vc must be a statsmodels VCSpec for data with no missing values. Or use vc_formula.")
    codes, components, effects = rows.groups.codes, [], []
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for name, given in zip(spec.names, spec.mats, strict=True):
        matrices = [np.asarray(m.toarray() if hasattr(m, "toarray") else m, dtype=float) for m in given]
        if [m.shape[:-1] for m in matrices] != [own.shape for own in members]:
            raise DataError(f"exog_vc[{name!r}] needs one matrix for each group, with that group's number of rows.")
        width = max(m.shape[1] for m in matrices)
        check_columns(width, len(codes), f"The component {name!r}")
        values = np.zeros((len(codes), width))
        for own, matrix in zip(members, matrices, strict=True):
            values[own, : matrix.shape[1]] = matrix
        require_finite(values, name, rows.index)
        components.append(Component(np.zeros_like(codes), values))
        effects.append(tuple(f"{name}[{j}]" for j in range(width)))
    return tuple(components), tuple(map(str, spec.names)), tuple(effects)
