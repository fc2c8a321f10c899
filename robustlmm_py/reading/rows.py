"""The rows that a model uses, with their groups and occasions."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from ..design.names import Names
from ..design.structure import Component, Structure
from ..exceptions import DataError, OptionError, SimilarLabelsWarning, listing, warn
from .problem import Problem
from .recipe import Recipe
from .values import combine, is_missing, labels_from, plain, refuse_numeric_text, subset_mask
from .varcov import read_varcov


@dataclass(frozen=True)
class Labelling:
    """`groups` or `time`, on the rows used."""

    codes: Ints
    labels: pd.Index
    columns: tuple[Any, ...]  # empty if they came without names
    title: str


@dataclass(frozen=True)
class Rows:
    used: Bools
    index: pd.Index
    n_dropped: int
    groups: Labelling
    time: Labelling | None
    matrices: Floats
    matrix_names: tuple[str, ...]

    def problem(
        self,
        y: Floats,
        exog: Floats,
        z: Floats,
        components: tuple[Component, ...],
        names: Names,
        rare_levels: tuple[str, ...],
        recipe: Recipe | None,
    ) -> Problem:
        """These rows with their columns, checked."""
        groups, time = self.groups, self.time
        return Problem(
            y=y,
            exog=exog,
            structure=Structure(z, components, self.matrices, time.codes if time else None),
            groups=groups.codes,
            names=replace(names, matrices=self.matrix_names, groups=groups.title, time=time.title if time else "time"),
            index=self.index,
            group_labels=groups.labels,
            time_labels=time.labels if time else None,
            n_dropped=self.n_dropped,
            rare_levels=rare_levels,
            recipe=recipe,
        ).check()


def select_rows(
    frame: pd.DataFrame,
    gaps: Mapping[str, Bools],
    groups: Any,
    time: Any,
    varcov: Any,
    subset: Any,
    missing: Any,
) -> Rows:
    """One mask for the whole model. `gaps` says where each of its columns is missing."""
    if missing not in ("drop", "raise", "none"):
        raise OptionError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    if groups is None:
        raise OptionError("Say which rows belong together: give groups=, or a term such as (1 | subject).")
    group_parts = labels_from(frame, groups, "groups")
    time_parts = [] if time is None else labels_from(frame, time, "time")
    chosen, gaps = subset_mask(frame, subset), dict(gaps)
    for what, parts in (("groups", group_parts), ("time", time_parts)):
        for part in parts:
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
    occasions = _labelling(time_parts, used, "time") if time_parts else None
    if occasions is not None and isinstance(varcov, Mapping) and varcov:
        for part in time_parts:
            refuse_numeric_text(plain(part[used]), occasions.title)
        # The matrices may still cover an occasion that lost all its rows.
        known = ~np.any([is_missing(part) for part in time_parts], axis=0)
        every = _labelling(time_parts, known, "time", quiet=True)
        if all(hasattr(v, "__len__") and len(v) == len(every.labels) for v in varcov.values()):
            occasions = Labelling(every.codes[used[known]], every.labels, every.columns, every.title)
    matrices = read_varcov(varcov, None if occasions is None else occasions.labels)
    dropped = int(chosen.sum() - used.sum())
    return Rows(used, frame.index[used], dropped, _labelling(group_parts, used, "Group"), occasions, *matrices)


def _labelling(parts: list[pd.Series], used: Bools, default: str, quiet: bool = False) -> Labelling:
    columns = tuple(part.name for part in parts if part.name is not None)
    title = " x ".join(map(str, columns)) or default
    codes, labels = combine([plain(part[used]) for part in parts])
    for level in range(0 if quiet else len(parts)):
        distinct = labels.unique(level) if len(parts) > 1 else labels
        if distinct.dtype.kind == "f" and np.isinf(distinct).any():
            raise DataError(f"{title!r} has an infinite label. Correct it, or set it to NaN to drop the rows.")
        warn_if_similar(distinct if distinct.dtype.kind == "O" else (), title)
    return Labelling(codes, labels, columns if len(columns) == len(parts) else (), title)


def warn_if_similar(labels: Iterable[Any], name: str) -> None:
    spellings: dict[str, list[Any]] = {}
    for label in labels:
        spellings.setdefault(unicodedata.normalize("NFKC", str(label)).strip().casefold(), []).append(label)
    if similar := [label for same in spellings.values() if len(same) > 1 for label in same]:
        warn(
            f"{name!r} has labels that differ only by letter case or surrounding spaces, and count as different: "
            f"{listing(similar, 8)}. If they mean the same, clean them with .str.strip().str.lower().",
            SimilarLabelsWarning,
        )
