"""A titled set of tables, with notes, as plain text, HTML, LaTeX and Markdown."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from . import escaping

# A column with longer cells than this holds sentences, and is wrapped.
_LONGEST_CELL = 60
# The characters that fit across a page in LaTeX's normal size, and in each smaller one.
_LATEX_SIZES = {"": 70, r"\small": 76, r"\footnotesize": 82, r"\scriptsize": 92, r"\tiny": 110}


@dataclass(frozen=True)
class Grid:
    """A table of text."""

    cells: list[list[str]]
    has_header: bool
    align: str  # "l" or "r" for each column

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.cells, strict=True)]


@dataclass(frozen=True)
class Page:
    title: str
    grids: Sequence[Grid]
    notes: Sequence[str]


def as_text(page: Page) -> str:
    blocks = [_text_lines(grid) for grid in page.grids]
    width = max([60, *(len(line) for lines in blocks for line in lines)])
    out = [escaping.on_one_line(page.title).center(width).rstrip(), "=" * width]
    for grid, lines in zip(page.grids, blocks, strict=True):
        if grid.has_header:
            lines.insert(1, "-" * width)
        out += [*lines, "=" * width]
    for note in page.notes:
        out += textwrap.wrap(note, width, initial_indent="* ", subsequent_indent="  ")
    return "\n".join(out)


def _text_lines(grid: Grid) -> list[str]:
    """Aligned columns. Sentences in the last one run on over several lines."""
    rows = []
    for row in grid.cells:
        *first, last = (escaping.on_one_line(cell) for cell in row)
        parts = textwrap.wrap(last, _LONGEST_CELL) if len(last) > _LONGEST_CELL else [last]
        rows.append([*first, parts[0]])
        rows += [[""] * len(first) + [part] for part in parts[1:]]
    widths = Grid(rows, grid.has_header, grid.align).widths
    lines = []
    for row in rows:
        padded = []
        for cell, width, side in zip(row, widths, grid.align, strict=True):
            padded.append(cell.ljust(width) if side == "l" else cell.rjust(width))
        lines.append("  ".join(padded).rstrip())
    return lines


def as_html(page: Page) -> str:
    out = [f"<div><p><strong>{escaping.as_html(page.title)}</strong></p>"]
    out += [html_table(grid) for grid in page.grids]
    out += [f"<p><small>{escaping.as_html(note)}</small></p>" for note in page.notes]
    return "\n".join([*out, "</div>"])


def html_table(grid: Grid) -> str:
    out = ['<table class="simpletable">']
    for number, row in enumerate(grid.cells):
        tag = "th" if grid.has_header and number == 0 else "td"
        cells = []
        for cell, side in zip(row, grid.align, strict=True):
            alignment = "left" if side == "l" else "right"
            cells.append(f'<{tag} style="text-align:{alignment}">{escaping.as_html(cell)}</{tag}>')
        out.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*out, "</table>"])


def as_latex(page: Page, label: str) -> str:
    """A table environment that needs no package."""
    out = [r"\begin{table}", r"\centering", rf"\caption{{{escaping.as_latex(page.title)}}}"]
    if label:
        out.append(rf"\label{{{label}}}")
    for grid in page.grids:
        out += _latex_tabular(grid)
    out += [rf"{{\footnotesize {escaping.as_latex(note)}\par}}" for note in page.notes]
    return "\n".join([*out, r"\end{table}"])


def _latex_tabular(grid: Grid) -> list[str]:
    """In the largest size that fits across the page, with sentences wrapped."""
    columns = ""
    length = 0
    for width, side in zip(grid.widths, grid.align, strict=True):
        columns += side if width <= _LONGEST_CELL else r"p{0.55\linewidth}"
        length += 2 + (width if width <= _LONGEST_CELL else 38)
    size = next((name for name, room in _LATEX_SIZES.items() if length <= room), r"\tiny")
    rows = [" & ".join(map(escaping.as_latex, row)) + r" \\" for row in grid.cells]
    if grid.has_header:
        rows.insert(1, r"\hline")
    table = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}\par\medskip"]
    if size:
        return [rf"{{{size}\setlength{{\tabcolsep}}{{4pt}}", *table, "}"]
    return table


def as_markdown(page: Page) -> str:
    """Pipe tables, with the title above and the notes below."""
    blocks = []
    if page.title:
        blocks.append(f"**{escaping.as_markdown(page.title)}**")
    for grid in page.grids:
        rows = [[escaping.as_markdown(cell) for cell in row] for row in grid.cells]
        if not grid.has_header:
            rows.insert(0, [""] * len(grid.align))
        rows.insert(1, [":--" if side == "l" else "--:" for side in grid.align])
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join([*blocks, *map(escaping.as_markdown, page.notes)])
