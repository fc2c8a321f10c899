"""Tables of text as plain text, HTML, LaTeX and Markdown, in which labels from the data stay text."""

from __future__ import annotations

import html
import re
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}


def shown(value: float, digits: int = 3) -> str:
    """Fixed decimals where they show the number well; blank if there is none."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e7:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.{digits + 2}f}" if 1e-4 <= abs(value) < 1 else f"{value:.{digits - 1}e}"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", " ".join(text.split()))


def protected_html(frame: pd.DataFrame) -> str:
    """pandas' own table, with dollar signs kept from a notebook's mathematics."""
    return str(frame.to_html()).replace("$", "<span>$</span>")


def shown_pvalue(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def shown_df(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.0f}" if value >= 1000 else f"{value:.1f}".removesuffix(".0")


def _html(text: str) -> str:
    # Notebooks would set text between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclass(frozen=True)
class _Grid:
    cells: list[list[str]]
    header: bool
    align: str  # "l" or "r" for each column


class Report(summary2.Summary):
    """statsmodels' Summary. `tables` holds data frames of strings, and `extra_txt` the notes."""

    def _grids(self) -> list[_Grid]:
        grids = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            index, header = bool(settings["index"]), bool(settings["header"])
            rows = [
                [str(label)] * index + [str(cell) for cell in row]
                for label, row in zip(table.index, table.to_numpy(), strict=True)
            ]
            top = [[str(table.columns.name or "")] * index + [str(label) for label in table.columns]] * header
            grids.append(_Grid(top + rows, header, "l" * index + settings["align"] * table.shape[1]))
        return grids

    def as_text(self) -> str:
        """Aligned columns of plain text."""
        blocks = []
        for grid in self._grids():
            widths = [max(map(len, column)) for column in zip(*grid.cells, strict=True)]
            pads = [str.ljust if side == "l" else str.rjust for side in grid.align]
            lines = [
                "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip() for row in grid.cells
            ]
            blocks.append((grid.header, lines))
        width = max(60, *(len(line) for _, lines in blocks for line in lines))
        out = [str(self.title or "").center(width).rstrip(), "=" * width]
        for header, lines in blocks:
            out += [lines[0], "-" * width, *lines[1:], "=" * width] if header else [*lines, "=" * width]
        for note in self.extra_txt:
            out += textwrap.wrap(note, width, initial_indent="* ", subsequent_indent="  ")
        return "\n".join(out)

    def as_html(self) -> str:
        """What a notebook shows."""
        out = [f"<div><p><strong>{_html(self.title or '')}</strong></p>"]
        for grid in self._grids():
            out.append('<table class="simpletable">')
            for number, row in enumerate(grid.cells):
                tag, sides = (
                    "th" if grid.header and not number else "td",
                    ("left" if s == "l" else "right" for s in grid.align),
                )
                cells = (
                    f'<{tag} style="text-align:{side}">{_html(c)}</{tag}>' for c, side in zip(row, sides, strict=True)
                )
                out.append(f"<tr>{''.join(cells)}</tr>")
            out.append("</table>")
        return "\n".join([*out, *(f"<p><small>{_html(note)}</small></p>" for note in self.extra_txt), "</div>"])

    def as_latex(self, label: str = "") -> str:
        """A table environment that needs no package."""
        out = [r"\begin{table}", r"\centering", rf"\caption{{{_latex(self.title or '')}}}"]
        out += [rf"\label{{{label}}}"] if label else []
        for grid in self._grids():
            rows = [" & ".join(map(_latex, row)) + r" \\" for row in grid.cells]
            rows.insert(int(grid.header), r"\hline")
            out += [
                rf"\begin{{tabular}}{{{grid.align}}}",
                *[r"\hline"] * grid.header,
                *rows,
                r"\hline",
                r"\end{tabular}\par\medskip",
            ]
        return "\n".join([*out, *(rf"{{\footnotesize {_latex(note)}\par}}" for note in self.extra_txt), r"\end{table}"])

    def as_markdown(self) -> str:
        """Pipe tables, with the title above and the notes below."""
        blocks = [f"**{_markdown(self.title)}**"] if self.title else []
        for grid in self._grids():
            rows = [[_markdown(cell) for cell in row] for row in grid.cells]
            rows = rows if grid.header else [[""] * len(grid.align), *rows]
            rows.insert(1, [":--" if side == "l" else "--:" for side in grid.align])
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join([*blocks, *map(_markdown, self.extra_txt)])

    to_latex, to_markdown, to_html = as_latex, as_markdown, as_html

    def __repr__(self) -> str:
        return self.as_text()


def report(title: str, facts: dict[str, str], tables: list[pd.DataFrame], notes: list[str]) -> Report:
    out = Report()
    out.add_title(title)
    if facts:
        pairs = [[f"{name}:", value] for name, value in facts.items()] + [["", ""]] * (len(facts) % 2)
        half = len(pairs) // 2
        out.add_df(
            pd.DataFrame([a + b for a, b in zip(pairs[:half], pairs[half:], strict=True)]),
            index=False,
            header=False,
            align="l",
        )
    for table in tables:
        out.add_df(table)
    for note in notes:
        out.add_text(note)
    return out
