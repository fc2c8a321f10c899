"""Every visit that each patient was due to make, seen or not, with the covariates that can be known of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Bools, Ints
from ..design.limits import check_entries
from ..exceptions import DataError, NotAvailableError, listing
from ..reading.containers import Table
from ..reading.left_side import column_named
from ..reading.problem import Problem
from ..reading.source import Source
from ..reading.times import type_of_times
from ..reading.values import combine, factorise, is_missing, plain

# With a smaller share of all patients' visits in the data, the times are no planned visits.
_LEAST_PRESENT = 0.2


@dataclass(frozen=True)
class Visits:
    frame: pd.DataFrame  # the user's rows, and after them any absent visits
    response: str  # its column
    fitted: Ints  # where each fitted row is
    patients: Ints  # (M,)
    times: Ints | None  # (M,) places among `time_labels`
    time_labels: pd.Index | None
    is_ordered: bool  # whether those are in the order of time

    @property
    def is_missing(self) -> Bools:
        return is_missing(self.frame[self.response])

    def last_seen(self) -> Ints:
        """(M,) for each row, the row of its patient's last value; -1 for a patient with none."""
        if self.times is None or not self.is_ordered:
            raise NotAvailableError(
                "This needs the order of the visits. Give mixedlm time=, as numbers, dates or an ordered categorical."
            )
        seen = np.flatnonzero(~self.is_missing)
        seen = seen[np.argsort(self.times[seen])]
        last = np.full(self.patients.max() + 1, -1)
        last[self.patients[seen]] = seen
        return last[self.patients]


def visits_of(problem: Problem) -> Visits:
    recipe = problem.recipe
    if recipe is None:
        raise NotAvailableError("This needs a model made from a formula.")
    response = column_named(problem.observation.transformation.response)
    if response is None:
        raise NotAvailableError(f"The left side {problem.names.response!r} cannot be undone. Make it a column.")
    source = problem.source or _fitted_rows(problem)
    table = Table(source.frame, True)
    labelling = [*recipe.sources["groups"], *recipe.sources.get("time", ())]
    unnamed = [what for what, names in recipe.sources.items() if not names or not all(name in table for name in names)]
    if unnamed or any(name not in table for name in recipe.table):
        raise NotAvailableError(
            "Rows that are missing can be described only by columns. Put all that the model uses in the data."
        )
    frame = source.frame.assign(**{str(name): table.column(name).array for name in (*labelling, *recipe.table)})
    for name in labelling:
        _refuse_gaps(frame, name, "Without it the row belongs nowhere. Correct it, or drop the row.")
    fitted = np.flatnonzero(source.used)
    if "time" not in recipe.sources:
        return Visits(frame, response, fitted, _codes(frame, list(recipe.sources["groups"])), None, None, False)
    time = list(recipe.sources["time"])
    times, labels = combine([plain(frame[name]) for name in time])
    patients = _patients(problem, frame, times)
    frame, patients, times = _with_absent_visits(frame, patients, times, response)
    is_ordered = type_of_times(labels) is not None or getattr(frame[time[0]].dtype, "ordered", False)
    return Visits(frame, response, fitted, patients, times, labels, is_ordered)


def _fitted_rows(problem: Problem) -> Source:
    if problem.n_dropped:
        raise NotAvailableError("This result was saved without its incomplete rows. Fit the model again.")
    return Source(problem.frame(), np.ones(len(problem.y), dtype=bool))


def _codes(frame: pd.DataFrame, names: list[object]) -> Ints:
    return combine([plain(frame[name]).reset_index(drop=True) for name in names])[0]


def _refuse_gaps(frame: pd.DataFrame, name: object, remedy: str) -> None:
    gaps = is_missing(frame[name])
    if gaps.any():
        raise DataError(f"{name!r} is missing in the rows labelled {listing(frame.index[gaps], 5)}. {remedy}")


def _patients(problem: Problem, frame: pd.DataFrame, times: Ints) -> Ints:
    """The coarsest grouping within which no visit comes twice."""
    assert problem.recipe is not None
    groups = problem.recipe.sources["groups"]
    outer = () if problem.crossed else groups
    inner = sorted((part.grouping for part in problem.recipe.parts if part.grouping), key=len)
    for names in filter(None, [problem.series_columns, groups, *((*outer, *grouping) for grouping in inner)]):
        if not any(is_missing(frame[name]).any() for name in names):
            codes = _codes(frame, list(names))
            if not pd.Index(codes * (times.max() + 1) + times).has_duplicates:
                return codes
    raise DataError("A patient has two rows for one visit, counting those with missing values. Remove duplicates.")


def _with_absent_visits(
    frame: pd.DataFrame, patients: Ints, times: Ints, response: str
) -> tuple[pd.DataFrame, Ints, Ints]:
    """A column is filled in if no patient ever changes it, or if it is the same for all at each visit."""
    shape = (patients.max() + 1, times.max() + 1)
    if len(frame) < _LEAST_PRESENT * shape[0] * shape[1]:
        raise DataError(
            f"time has {shape[1]:,} values, of which most patients have few. Give time= the planned visit, or leave it "
            "out and add a row without a response for each value to impute."
        )
    check_entries(int(np.prod(shape)) * frame.shape[1], "All visits of all patients")
    is_absent = np.ones(shape, dtype=bool)
    is_absent[patients, times] = False
    patients, times = (np.append(old, new) for old, new in zip((patients, times), np.nonzero(is_absent), strict=True))
    columns = {}
    for place, (name, column) in enumerate(frame.items()):
        rows = np.append(np.arange(len(frame)), np.full(len(times) - len(frame), -1))
        if name != response:
            rows = _donors(column, rows, (patients, times))
        columns[place] = pd.Series(pd.api.extensions.take(column.array, rows, allow_fill=True))
    whole = pd.DataFrame(columns).set_axis(frame.columns, axis=1)
    return whole.set_axis(_extended(frame.index, len(whole))), patients, times


def _donors(column: pd.Series, rows: Ints, keys: tuple[Ints, Ints]) -> Ints:
    """The row from which each takes its value: its own if it has one."""
    try:
        known = np.flatnonzero(~is_missing(column))
        values = factorise(column.iloc[known])[0]
    except (DataError, TypeError):
        return rows
    for codes in keys:
        examples = np.full(codes.max() + 1, -1)
        examples[codes[known]] = np.arange(len(known))
        if len(known) > (examples >= 0).sum() and np.array_equal(values[examples[codes[known]]], values):
            donors = np.where(examples[codes] >= 0, known[examples[codes]], rows)
            donors[known] = known
            return donors
    return rows


def _extended(index: pd.Index, length: int) -> pd.Index:
    """Whole numbers go on from the last. Other labels give way to positions, if rows were added."""
    if length == len(index):
        return index
    if index.nlevels > 1 or index.dtype.kind not in "iu":
        return pd.RangeIndex(length)
    return pd.Index(np.append(index, index.max() + 1 + np.arange(length - len(index))))
