"""A data frame of results that carries its title and notes, and exports itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .document import Report, report, shown, shown_df, shown_pvalue


class ResultTable(pd.DataFrame):
    """A pandas frame with `title` and `notes`. What is computed from it is a plain frame again."""

    _metadata = ["title", "notes"]
    title: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str, notes: Sequence[str] = ()) -> ResultTable:
        """The frame's numbers under this title."""
        table = cls(frame)
        table.title, table.notes = title, tuple(notes)
        return table

    def _report(self) -> Report:
        columns = {}
        for name, values in self.items():
            style = shown_pvalue if name == "pvalue" else shown_df if str(name).startswith("df") else shown
            columns[name] = [style(value) if isinstance(value, float) else str(value) for value in values]
        labels = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in self.index]
        heading = ", ".join(str(name) for name in self.index.names if name is not None)
        return report(self.title, {}, [pd.DataFrame(columns, labels).rename_axis(columns=heading)], list(self.notes))

    def as_latex(self, label: str = "") -> str:
        """A LaTeX table with the title and notes."""
        return self._report().as_latex(label)

    def as_markdown(self) -> str:
        """A Markdown table with the title and notes."""
        return self._report().as_markdown()

    def as_html(self) -> str:
        """What a notebook shows."""
        return self._report().as_html()

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """`as_latex()`; with arguments, pandas' own."""
        return super().to_latex(*arguments, **{"escape": True, **options}) if arguments or options else self.as_latex()

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """`as_markdown()`; with arguments, pandas' own."""
        return super().to_markdown(*arguments, **options) if arguments or options else self.as_markdown()

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return "\n".join([repr(pd.DataFrame(self)), *(f"* {note}" for note in self.notes)])
