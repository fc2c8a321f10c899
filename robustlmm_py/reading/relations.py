"""What `related=` names, from a frame or a file, and the data's levels among its labels."""

from __future__ import annotations

import codecs
import csv
import io
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._arrays import Ints
from .._typing import Label, Unchecked
from ..design.limits import MAX_KINSHIP
from ..design.linked import Relations
from ..exceptions import DataError, OptionError, SizeLimitError, listing
from .containers import Table
from .pedigrees import UNKNOWN, as_text, from_pedigree
from .trees import from_tree

# Of a matrix's mean diagonal. Less asymmetry, or a smaller negative eigenvalue, is the rounding of a file.
_ROUNDING = 1e-4
# A singular matrix, as that of markers is, gets eigenvalues of this share so that it has an inverse.
_LEAST_EIGENVALUE = 1e-6


def read_relations(source: Unchecked) -> Relations:
    if isinstance(source, str) and source.lstrip().startswith(("(", "[&")):
        return from_tree(source)
    if isinstance(source, str | os.PathLike):
        text = _text_of(Path(source))
        if text.lstrip().startswith(("(", "[")) or Path(source).suffix.lower() in (".nwk", ".newick", ".tre", ".tree"):
            return from_tree(text)
        source = _frame_of(text, Path(source).name)
    elif isinstance(source, np.ndarray) and source.dtype.names is None:
        raise OptionError("An array in related has no labels. Give pd.DataFrame(matrix, index=labels, columns=labels).")
    try:
        frame = Table.of(source).frame
    except DataError:
        raise OptionError(f"related needs a frame or a path, not {type(source).__name__}.") from None
    frame = _with_row_labels(frame)
    # Three rows of a pedigree without a header have the labels 0, 1 and 2 both ways too.
    is_unlabelled = isinstance(frame.columns, pd.RangeIndex) and len(frame) == 3 and not frame.equals(frame.T)
    return _from_matrix(frame) if _is_square(frame) and not is_unlabelled else from_pedigree(frame)


def _text_of(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"The file {str(path)[:200]!r} of related cannot be read: {error}") from None
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise DataError(f"{path.name!r} is not a text file. Save it as CSV, or give it as a frame.")
    return text


def _frame_of(text: str, name: str) -> pd.DataFrame:
    """All cells as text. The first line is a header unless it looks like an individual's."""
    lines = [line for line in io.StringIO(text, newline=None) if line.strip() and not line.startswith(("#", "sep="))]
    if not lines:
        raise DataError(f"The file {name!r} is empty.")
    separator = max(";\t,|", key=lines[0].count)
    if separator not in lines[0]:
        separator = " "
        lines = [line.strip() for line in lines]
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    except csv.Error as error:
        raise DataError(f"{name!r} cannot be read as a table: {error}") from None
    if len(rows) > 1 and len(rows[1]) == len(rows[0]) + 1:
        # R writes no heading above its row names.
        rows[0].insert(0, "")
    if ragged := [row for row in rows if len(row) != len(rows[0])]:
        raise DataError(
            f"In {name!r}, the row {listing(ragged[0])} has {len(ragged[0])} cells, and not {len(rows[0])}."
        )
    frame = pd.DataFrame(rows, dtype=object)
    frame = frame.loc[(frame != "").any(axis=1), (frame != "").any()]
    if frame.empty:
        raise DataError(f"The file {name!r} is empty.")
    head = frame.iloc[0]
    body = frame.iloc[1:].set_axis(list(head), axis=1).reset_index(drop=True)
    if _is_square(matrix := _with_row_labels(body)):
        return matrix
    if head.iloc[0] == "" and len(head) > 3:
        return body.iloc[:, 1:]
    is_individual = head.iloc[1:].str.lower().isin(UNKNOWN).any() or head.str.isdigit().all()
    return frame.reset_index(drop=True) if is_individual or head.isin(body.to_numpy().ravel()).any() else body


def _with_row_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A matrix whose first or last column holds its labels gets them as its index."""
    if frame.shape[1] == len(frame) + 1:
        for labels, values in ((frame.iloc[:, 0], frame.iloc[:, 1:]), (frame.iloc[:, -1], frame.iloc[:, :-1])):
            if _is_square(values.set_axis(labels)):
                return values.set_axis(labels)
    return frame


def _is_square(frame: pd.DataFrame) -> bool:
    return len(frame) == frame.shape[1] > 0 and set(map(as_text, frame.index)) == set(map(as_text, frame.columns))


def _from_matrix(frame: pd.DataFrame) -> Relations:
    """Its inverse, which is dense."""
    if len(frame) > MAX_KINSHIP:
        raise SizeLimitError(
            f"The matrix has {len(frame):,} rows; the limit is {MAX_KINSHIP:,}. A pedigree or a tree may be larger."
        )
    labels = pd.Index([as_text(label) for label in frame.index], dtype=object)
    if labels.has_duplicates:
        raise DataError(f"The matrix has more than one row named {listing(labels[labels.duplicated()])}.")
    frame = frame.set_axis([as_text(label) for label in frame.columns], axis=1)[labels]
    if not all(dtype.kind in "iuf" for dtype in frame.dtypes):
        frame = frame.apply(lambda column: pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce"))
    matrix = frame.to_numpy(dtype=float, na_value=np.nan)
    size = np.abs(np.diag(matrix)).mean()
    for fault, is_bad in (
        ("no number", ~np.isfinite(matrix)),
        ("two values", np.abs(matrix - matrix.T) > _ROUNDING * size),
    ):
        if is_bad.any():
            pair = listing(labels[np.argwhere(is_bad)[0]])
            raise DataError(f"The matrix must be finite and symmetric, but has {fault} for the pair {pair}.")
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    if sizes[0] < -_ROUNDING * size * len(sizes) ** 0.5 or not size:
        culprits = listing(labels[np.argsort(-np.abs(axes[:, 0]))[:3]])
        raise DataError(
            f"The matrix is not positive semi-definite: it has the eigenvalue {sizes[0]:.3g}, mostly from {culprits}. "
            "Give covariances or relationships, and not distances."
        )
    inverse = (axes / np.maximum(sizes, _LEAST_EIGENVALUE * size)) @ axes.T
    rows, columns = np.nonzero(np.tril(np.abs(inverse) > 1e-12 * np.diag(inverse).min()))
    return Relations("matrix", labels, np.diag(matrix).copy(), rows, columns, inverse[rows, columns])


def _loosely(label: Label) -> str:
    """Newick writes a space as an underscore, and a reader of numbers drops leading zeros."""
    text = as_text(label).replace("_", " ")
    return text.lstrip("0") if text.isdigit() else text


def nodes_of(relations: Relations, levels: pd.Index, name: str) -> Ints:
    """The place of each of these levels among the labels."""
    places = pd.Index([as_text(label) for label in relations.labels]).get_indexer([as_text(level) for level in levels])
    loose = pd.Series(np.arange(len(relations.labels)), [_loosely(label) for label in relations.labels])
    loose = loose[~loose.index.duplicated(keep=False)]
    places = np.where(places < 0, loose.reindex([_loosely(level) for level in levels], fill_value=-1), places)
    if (places < 0).any():
        raise DataError(
            f"The {relations.kind} of {name!r} lacks {(places < 0).sum():,} of its levels: "
            f"{listing(levels[places < 0])}. Add them, or leave those rows out. It has {listing(relations.labels, 3)}."
        )
    return places


def relabelled(relations: Relations, levels: pd.Index, nodes: Ints) -> Relations:
    """With the data's own labels; and if those are whole numbers, so are the others."""
    labels = relations.labels.to_numpy(dtype=object, copy=True)
    if levels.dtype.kind in "if" and all(label.isdigit() for label in labels):
        labels[:] = [int(label) for label in labels]
    labels[nodes] = levels.to_numpy(dtype=object)
    return replace(relations, labels=pd.Index(labels.tolist()))
