"""The package's one table type: a data frame that carries its title and notes, and exports itself."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence

import pandas as pd

from .._typing import Label, Unchecked
from .exports import Destination, Exports
from .formats import Grid, Page
from .labels import spelled
from .numbers import shown, shown_df, shown_pvalue, shown_statistic

# Columns that hold the user's labels, whose digits are all kept.
_LABELS = ("group", "level", "label", "time", "first", "second", "time_first", "time_second")


class ResultTable(Exports, pd.DataFrame):
    """A pandas frame that prints with all its columns, and exports with its title and notes.

    What is computed from it is a plain frame again.

    Attributes
    ----------
    title : str
    notes : tuple of str
    """

    _metadata = ["title", "notes"]
    title: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str, notes: Sequence[str] = ()) -> ResultTable:
        """Put a frame under a title.

        Parameters
        ----------
        frame : DataFrame
            The numbers.
        title : str
            What stands above them.
        notes : sequence of str
            What stands below.

        Returns
        -------
        ResultTable
        """
        table = cls(frame)
        table.title = title
        table.notes = tuple(notes)
        return table

    def _page(self, most_rows: int | None = None) -> Page:
        notes = list(self.notes)
        frame = self
        if most_rows is not None and len(self) > most_rows:
            frame = self.iloc[: most_rows // 8]
            notes.insert(0, f"These are the first {len(frame)} of {len(self):,} rows. as_text() has them all.")
        labels = [", ".join(map(spelled, label if isinstance(label, tuple) else [label])) for label in frame.index]
        columns = [[", ".join(str(name) for name in self.index.names if name is not None), *labels]]
        align = "l"
        for name, values in frame.items():
            style = _style_of(name)
            cells = [_cell(value, style) for value in values]
            columns.append([spelled(name), *cells])
            align += "r" if values.dtype.kind in "biuf" else "l"
        return Page(self.title, [Grid([list(row) for row in zip(*columns, strict=True)], True, align)], notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers alone.

        Returns
        -------
        DataFrame
            A plain copy.
        """
        return pd.DataFrame(self, copy=True)

    def to_html(self, buf: Destination = None, *arguments: Unchecked, **options: Unchecked) -> str | None:
        """Write `as_html()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.
        *arguments, **options
            With any of these, the table is pandas' own.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        if arguments or options:
            return pd.DataFrame.to_html(self, buf, *arguments, **options)
        return super().to_html(buf)

    def to_latex(self, buf: Destination = None, *arguments: Unchecked, **options: Unchecked) -> str | None:
        """Write `as_latex()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.
        *arguments, **options
            With any of these but `label`, the table is pandas' own.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        if arguments or set(options) - {"label"}:
            return pd.DataFrame.to_latex(self, buf, *arguments, **{"escape": True, **options})
        return super().to_latex(buf, **options)

    def to_markdown(self, buf: Destination = None, *arguments: Unchecked, **options: Unchecked) -> str | None:
        """Write `as_markdown()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.
        *arguments, **options
            With any of these, the table is pandas' own.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        if arguments or options:
            return pd.DataFrame.to_markdown(self, buf, *arguments, **options)
        return super().to_markdown(buf)


class NotedSeries(pd.Series):
    """A pandas series that prints with its `notes`. What is computed from it is a plain series again."""

    _metadata = ["_name", "notes"]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(textwrap.fill(note, 100) for note in self.notes)])


def with_notes(values: pd.Series, notes: Sequence[str]) -> pd.Series:
    """The series itself, if there are none."""
    if not notes:
        return values
    noted = NotedSeries(values)
    noted.notes = tuple(notes)
    return noted


def _cell(value: Label, style: Callable[[float], str]) -> str:
    if isinstance(value, float):
        return style(value)
    return "" if value is None else spelled(value)


def _style_of(column: Label) -> Callable[[float], str]:
    name = str(column)
    if "pvalue" in name or name in ("qvalue", "P>F"):
        return shown_pvalue
    if name in ("df", "df_num", "df_denom", "df denom", "df constraint", "percent"):
        return shown_df
    if name in _LABELS:
        return spelled
    return shown_statistic if name in ("t", "F") else shown


class ShownAsTable(Exports):
    """A result that prints and exports as one of its tables."""

    def _shown_table(self) -> ResultTable:
        raise NotImplementedError

    def _page(self, most_rows: int | None = None) -> Page:
        return self._shown_table()._page(most_rows)

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers at full precision.

        Returns
        -------
        DataFrame
            A plain copy of the table that is printed.
        """
        return self._shown_table().to_frame()
