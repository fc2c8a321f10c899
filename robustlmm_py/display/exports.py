"""The methods by which every result prints, shows in a notebook, and exports."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from .._typing import FilePath
from . import formats, office
from .formats import Page

Destination: TypeAlias = FilePath | IO[str] | None
# A longer table is shortened on the screen, and says so. No export is.
MOST_ROWS_SHOWN = 400


class Exports:
    r"""What every table of results can do.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> print(fit.anova().as_markdown())
    **Type III tests of Reaction**
    <BLANKLINE>
    |  | F | df\_num | df\_denom | pvalue |
    | :-- | --: | --: | --: | --: |
    | Days | 45.853 | 1 | 17 | \<0.001 |
    """

    def _page(self, most_rows: int | None = None) -> Page:
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers at full precision.

        Returns
        -------
        DataFrame
            A plain copy.
        """
        raise NotImplementedError

    def as_text(self) -> str:
        """Return aligned columns of plain text, with the title and notes.

        Returns
        -------
        str
        """
        return formats.as_text(self._page())

    def as_html(self) -> str:
        """Return an HTML fragment, with the title and notes.

        Returns
        -------
        str
        """
        return formats.as_html(self._page())

    def as_latex(self, label: str = "") -> str:
        """Return a LaTeX table that needs no package, with the title and notes.

        Parameters
        ----------
        label : str
            For LaTeX's references.

        Returns
        -------
        str
        """
        return formats.as_latex(self._page(), label)

    def as_markdown(self) -> str:
        """Return Markdown's pipe tables, with the title and notes.

        Returns
        -------
        str
        """
        return formats.as_markdown(self._page())

    def to_html(self, buf: Destination = None) -> str | None:
        """Write `as_html()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        return _written(self.as_html(), buf)

    def to_latex(self, buf: Destination = None, *, label: str = "") -> str | None:
        """Write `as_latex()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.
        label : str
            For LaTeX's references.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        return _written(self.as_latex(label), buf)

    def to_markdown(self, buf: Destination = None) -> str | None:
        """Write `as_markdown()` to a file, or return it.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        return _written(self.as_markdown(), buf)

    def to_docx(self, path: FilePath) -> None:
        """Write a file that Word opens, with the title and notes.

        Parameters
        ----------
        path : path
            Such as "table.docx".
        """
        Path(path).expanduser().write_bytes(office.as_docx(self._page()))

    def to_spreadsheet(self, buf: Destination = None) -> str | None:
        """Write the numbers for a spreadsheet, in which a label such as "=1+1" is not run as a formula.

        A name that ends in ".xlsx" gets a workbook. All else gets comma-separated values, which in a named file
        begin with the byte-order mark by which Excel knows their encoding.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write.

        Returns
        -------
        str or None
            The text, unless it was written.
        """
        if isinstance(buf, str | os.PathLike) and Path(buf).suffix.lower() == ".xlsx":
            Path(buf).expanduser().write_bytes(office.as_workbook(self.to_frame()))
            return None
        return _written(office.as_spreadsheet(self.to_frame()).removesuffix("\n"), buf, "utf-8-sig")

    def __repr__(self) -> str:
        return formats.as_text(self._page(MOST_ROWS_SHOWN))

    def _repr_html_(self) -> str:
        return formats.as_html(self._page(MOST_ROWS_SHOWN))


def _written(text: str, destination: Destination, encoding: str = "utf-8") -> str | None:
    if destination is None:
        return text
    if isinstance(destination, str | os.PathLike):
        Path(destination).expanduser().write_text(text + "\n", encoding=encoding)
    else:
        destination.write(text + "\n")
    return None
