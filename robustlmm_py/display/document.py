"""Several tables under one title, as statsmodels' own Summary class."""

from __future__ import annotations

import pandas as pd
from statsmodels.iolib import summary2

from .exports import Destination, Exports
from .formats import Grid, Page


class Report(Exports, summary2.Summary):
    """A summary or a comparison of fits. It prints and exports as every table does.

    Attributes
    ----------
    tables : list of DataFrame
        The tables, as text.
    extra_txt : list of str
        The notes.
    """

    _numbers: pd.DataFrame | None = None

    def _page(self, most_rows: int | None = None) -> Page:
        grids = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            rows = [[str(cell) for cell in row] for row in table.to_numpy()]
            header = [str(label) for label in table.columns]
            align = settings["align"] * table.shape[1]
            if settings["index"]:
                rows = [[str(label), *row] for label, row in zip(table.index, rows, strict=True)]
                header.insert(0, str(table.columns.name or ""))
                align = "l" + align
            if settings["header"]:
                rows.insert(0, header)
            grids.append(Grid(rows, bool(settings["header"]), align))
        return Page(str(self.title or ""), grids, self.extra_txt)

    def to_latex(self, buf: Destination = None, *, label: str = "") -> str | None:
        """Write `as_latex()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write. Text that does not end in ".tex", such as "tab:fit", is taken for `label`.
        label : str
            For LaTeX's references.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        if isinstance(buf, str) and not label and not buf.lower().endswith(".tex"):
            return self.as_latex(buf)
        return super().to_latex(buf, label=label)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates at full precision.

        Returns
        -------
        DataFrame
            One row for each parameter.
        """
        if self._numbers is None:
            return pd.concat(self.tables)
        return self._numbers.copy()


def report(
    title: str, facts: dict[str, str], tables: list[pd.DataFrame], notes: list[str], numbers: pd.DataFrame
) -> Report:
    """The facts in two columns, then tables of text, then notes. `numbers` is what `to_frame` gives."""
    out = Report()
    out._numbers = numbers
    out.add_title(title)
    if facts:
        pairs = [[f"{name}:", value] for name, value in facts.items()]
        if len(pairs) % 2:
            pairs.append(["", ""])
        half = len(pairs) // 2
        rows = [left + right for left, right in zip(pairs[:half], pairs[half:], strict=True)]
        out.add_df(pd.DataFrame(rows), index=False, header=False, align="l")
    for table in tables:
        out.add_df(table)
    for note in notes:
        out.add_text(note)
    return out
