"""The rows that a model uses, with their groups, occasions, weights and offsets."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._typing import Label, Unchecked
from ..design.correlations import CORRELATIONS, Correlation
from ..exceptions import DataError, OptionError, SimilarLabelsWarning, listing, warn
from .containers import Table
from .times import order_of
from .values import EXACT_INTEGERS, as_numbers, combine, is_missing, plain, refuse_numeric_text

# The name of the single group that a spatial field, a smooth or a meta-analysis without groups= has.
ONE_FIELD = "one field"


@dataclass(frozen=True)
class Arguments:
    """What both constructors take, besides the columns of the model."""

    groups: Unchecked
    time: Unchecked = None
    varcov: Unchecked = None
    correlation: Unchecked = None
    weights: Unchecked = None
    offset: Unchecked = None
    subset: Unchecked = None
    missing: Unchecked = "drop"
    correlation_by: Unchecked = None
    coordinates: Unchecked = None
    nugget: Unchecked = False
    related: Unchecked = None


@dataclass(frozen=True)
class Labelling:
    """`groups` or `time`, on the rows used."""

    codes: Ints
    labels: pd.Index
    title: str


@dataclass(frozen=True)
class Rows:
    chosen: Bools  # by `subset`
    used: Bools
    index: pd.Index
    n_dropped: int
    groups: Labelling
    time: Labelling | None
    time_order: pd.Index | None
    weights: Floats | None
    offset: Floats | None
    sources: dict[str, tuple[Label, ...]]  # the names that came with each argument


def as_one_field(given: Arguments, table: Table) -> Arguments:
    return replace(given, groups=pd.Index(np.zeros(len(table), dtype=np.int64), name=ONE_FIELD))


def select_rows(table: Table, gaps: Mapping[str, Bools], given: Arguments) -> Rows:
    """One mask for the whole model. `gaps` says where each of its columns is missing."""
    if not isinstance(given.missing, str) or given.missing not in ("drop", "raise", "none"):
        raise OptionError(f"missing must be 'drop' or 'raise', not {given.missing!r}.")
    correlation_class(given)
    if given.groups is None and given.coordinates is not None:
        given = as_one_field(given, table)
    if given.groups is None:
        raise OptionError("Say which rows belong together: give groups=, or a term such as (1 | subject).")
    parts = {"groups": table.labels(given.groups, "groups")}
    if given.time is not None:
        parts["time"] = table.labels(given.time, "time")
    if given.weights is not None:
        parts["weights"] = [table.vector(given.weights, "weights")]
    if given.offset is not None:
        parts["offset"] = [table.vector(given.offset, "offset")]
    chosen = table.subset_mask(given.subset)
    used = _complete_rows(chosen, dict(gaps), parts, given.missing)
    index = table.index[used]
    weights = read_weights(parts["weights"][0][used], index) if "weights" in parts else None
    offset = as_numbers(parts["offset"][0][used], "offset", index, "Give numbers.") if "offset" in parts else None
    time = _occasions(parts["time"], used, given) if "time" in parts else None
    order = order_of(parts["time"][0]) if len(parts.get("time", ())) == 1 else None
    sources = {what: _source_names(vectors, table) for what, vectors in parts.items()}
    groups = labelling(parts["groups"], used, "Group")
    return Rows(chosen, used, index, int(chosen.sum() - used.sum()), groups, time, order, weights, offset, sources)


def _source_names(parts: list[pd.Series], table: Table) -> tuple[Label, ...]:
    """The columns of new data that will stand for these. np.log(data.base) is named "base", and is not that column."""
    for part in parts:
        if part.name is None or part.name == ONE_FIELD:
            return ()
        if part.name in table and not _same_values(table.column(part.name), part):
            return ()
    return tuple(part.name for part in parts)


def _same_values(one: pd.Series, other: pd.Series) -> bool:
    if one.equals(other):
        return True
    return bool(one.astype(object).equals(other.astype(object)))


def _complete_rows(chosen: Bools, gaps: dict[str, Bools], parts: dict[str, list[pd.Series]], missing: str) -> Bools:
    """The chosen rows that lack nothing."""
    for what, vectors in parts.items():
        for part in vectors:
            name = what if part.name is None else str(part.name)
            gaps[name] = is_missing(part) | gaps.get(name, False)
    counts = {name: int((gap & chosen).sum()) for name, gap in gaps.items()}
    report = ", ".join(f"{count} in {name!r}" for name, count in counts.items() if count)
    if report and missing != "drop":
        raise DataError(f"There are missing values: {report}. Use missing='drop' to leave those rows out.")
    used = chosen & ~np.any(list(gaps.values()), axis=0)
    if not used.any():
        why = f"Missing values: {report}. Drop or fill the empty columns." if report else "Check the data and subset."
        raise DataError(f"No rows are left to fit. {why}")
    return used


def _occasions(parts: list[pd.Series], used: Bools, given: Arguments) -> Labelling:
    """The occasions of the rows used. varcov's matrices may also cover those that lost all their rows."""
    occasions = labelling(parts, used, "time")
    if not isinstance(given.varcov, Mapping) or not given.varcov:
        return occasions
    matrices = given.varcov.values()
    if not all(isinstance(matrix, pd.DataFrame) and occasions.labels.isin(matrix.index).all() for matrix in matrices):
        for part in parts:
            refuse_numeric_text(plain(part[used]), occasions.title)
    known = ~np.any([is_missing(part) for part in parts], axis=0)
    every = labelling(parts, known, "time", quiet=True)
    if all(hasattr(matrix, "__len__") and len(matrix) == len(every.labels) for matrix in given.varcov.values()):
        return replace(every, codes=every.codes[used[known]])
    return occasions


def labelling(parts: list[pd.Series], used: Bools, default: str, quiet: bool = False) -> Labelling:
    title = " x ".join(str(part.name) for part in parts if part.name is not None) or default
    codes, labels = combine([plain(part if used.all() else part[used]) for part in parts])
    for level in range(0 if quiet else len(parts)):
        check_labels(labels.unique(level) if len(parts) > 1 else labels, title)
    return Labelling(codes, labels, title)


def check_labels(labels: pd.Index, title: str) -> None:
    """Of a grouping or of time."""
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise DataError(f"{title!r} has an infinite label. Correct it, or set it to NaN to drop the rows.")
    if labels.dtype.kind == "f" and np.abs(labels).max() >= EXACT_INTEGERS:
        warn(
            f"{title!r} holds floats beyond 2**53, where different identifiers round to the same number. "
            "Read the column as text, or with dtype='Int64'.",
            SimilarLabelsWarning,
        )
    warn_if_similar(labels if labels.dtype.kind == "O" else (), title)


def warn_if_similar(labels: Iterable[Label], name: str) -> None:
    spellings: dict[str, list[Label]] = {}
    for label in labels:
        spellings.setdefault(unicodedata.normalize("NFKC", str(label)).strip().rstrip(".").casefold(), []).append(label)
    if similar := [label for same in spellings.values() if len(same) > 1 for label in same]:
        warn(
            f"{name!r} has labels that differ only by letter case, surrounding spaces or a full stop, and count as "
            f"different: {listing(similar, 8)}. If they mean the same, clean them with .str.strip(' .').str.lower().",
            SimilarLabelsWarning,
        )


def correlation_class(given: Arguments) -> type[Correlation] | None:
    """The structure that is asked for, if it has all that it needs and nothing is given that it does not."""
    name = given.correlation
    kind = None
    if name is not None:
        if not isinstance(name, str) or name not in CORRELATIONS:
            raise OptionError(f"correlation={name!r} is not available. Choose from {listing(CORRELATIONS, 20)}.")
        kind = CORRELATIONS[name]
    if not isinstance(given.nugget, bool | np.bool_):
        raise OptionError(f"nugget must be True or False, not {given.nugget!r}. Its size is estimated.")
    if kind is None and given.correlation_by is not None:
        raise OptionError("correlation_by needs correlation=. For unequal variances alone, use scale_formula.")
    if kind is not None and kind.needs == "coordinates":
        if given.coordinates is None:
            raise OptionError(f"correlation={name!r} needs coordinates=, the columns that place each row.")
    elif given.coordinates is not None or given.nugget:
        raise OptionError("coordinates and nugget are for correlation='exponential' or 'gaussian'.")
    elif kind is not None and kind.needs != "nothing" and given.time is None:
        raise OptionError(f"correlation={name!r} needs time=, to say when each row was observed.")
    return kind


def read_weights(values: pd.Series, index: pd.Index) -> Floats:
    weights = as_numbers(values, "weights", index, "Give each row's precision as a number.")
    if (bad := np.flatnonzero(weights < 1e-100)).size:
        raise DataError(
            f"weights must be positive, but is {weights[bad[0]]:g} in the row labelled {listing(index[bad[:7]], 5)}. "
            "To leave rows out use subset=."
        )
    return weights
