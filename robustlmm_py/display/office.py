"""Tables for Word and for spreadsheets, in which the user's text stays text."""

from __future__ import annotations

import html
import io
import re
import zipfile
from numbers import Integral, Real

import numpy as np
import pandas as pd

from .escaping import without_controls
from .formats import Grid, Page

_SCHEMAS = "http://schemas.openxmlformats.org"
_OFFICE = "application/vnd.openxmlformats-officedocument"
# A4 with margins of an inch, in twentieths of a point.
_SECTION = (
    '<w:sectPr><w:pgSz w:w="11906" w:h="16838"/><w:pgMar w:top="1440" w:right="1440" w:bottom="1440" w:left="1440" '
    'w:header="720" w:footer="720" w:gutter="0"/></w:sectPr>'
)
# In twentieths of a point: the text's width on a page, and that of one character with its share of the margins.
_PAGE_WIDTH = 9000
_CHARACTER_WIDTH = 115
# What makes a spreadsheet read a cell as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_docx(page: Page) -> bytes:
    """The least that Word needs: a title, tables ruled as in a journal, and the notes."""
    body = [_paragraph(page.title, is_bold=True)]
    for grid in page.grids:
        body += [_table(grid), _paragraph("")]
    body += [_paragraph(note, size=18) for note in page.notes]
    document = f'<w:document xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main"><w:body>{"".join(body)}{_SECTION}'
    parts = {"word/document.xml": f"{document}</w:body></w:document>"}
    return _package(parts, {"word/document.xml": "wordprocessingml.document.main"})


def _relationship(target: str, kind: str) -> str:
    return (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" Target="{target}" '
        f'Type="{_SCHEMAS}/officeDocument/2006/relationships/{kind}"/></Relationships>'
    )


def _package(parts: dict[str, str], kinds: dict[str, str]) -> bytes:
    """The zip archive of an Office file, whose main part is the first of `kinds`."""
    types = "".join(
        f'<Override PartName="/{name}" ContentType="{_OFFICE}.{kind}+xml"/>' for name, kind in kinds.items()
    )
    index = {
        "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Default Extension="rels" '
        f'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>{types}</Types>',
        "_rels/.rels": _relationship(next(iter(kinds)), "officeDocument"),
    }
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in (index | parts).items():
            content = f'<?xml version="1.0" encoding="UTF-8"?>{text}'
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _as_xml(text: str) -> str:
    return html.escape(without_controls(text))


def _paragraph(text: str, side: str = "l", is_bold: bool = False, size: int = 20) -> str:
    """`size` is in half points."""
    layout = (
        f'<w:pPr><w:spacing w:before="20" w:after="20"/><w:jc w:val="{"left" if side == "l" else "right"}"/></w:pPr>'
    )
    bold = "<w:b/>" if is_bold else ""
    font = f'<w:rPr>{bold}<w:sz w:val="{size}"/></w:rPr>'
    return f'<w:p>{layout}<w:r>{font}<w:t xml:space="preserve">{_as_xml(text)}</w:t></w:r></w:p>'


def _table(grid: Grid) -> str:
    widths = [_CHARACTER_WIDTH * (width + 3) for width in grid.widths]
    widths = [width * min(sum(widths), _PAGE_WIDTH) // sum(widths) for width in widths]
    top, bottom = (f'<w:{edge} w:val="single" w:sz="6" w:space="0" w:color="000000"/>' for edge in ("top", "bottom"))
    parts = [
        f'<w:tbl><w:tblPr><w:tblW w:w="{sum(widths)}" w:type="dxa"/>'
        f"<w:tblBorders>{top}{bottom}</w:tblBorders></w:tblPr>"
    ]
    parts += ["<w:tblGrid>", *(f'<w:gridCol w:w="{width}"/>' for width in widths), "</w:tblGrid>"]
    for number, row in enumerate(grid.cells):
        is_header = grid.has_header and number == 0
        rule = f"<w:tcBorders>{bottom}</w:tcBorders>" if is_header else ""
        parts.append("<w:tr>")
        for cell, side, width in zip(row, grid.align, widths, strict=True):
            parts.append(
                f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{rule}</w:tcPr>'
                f"{_paragraph(cell, side, is_header)}</w:tc>"
            )
        parts.append("</w:tr>")
    return "".join([*parts, "</w:tbl>"])


def as_spreadsheet(frame: pd.DataFrame) -> str:
    """Comma-separated values, with an apostrophe before any text that would be run as a formula."""

    def inert(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = without_controls(value)
        return f"'{text}" if _FORMULA.match(value) or _FORMULA.match(text) else text

    safe = frame.astype(object).apply(lambda column: column.map(inert)).rename(index=inert, columns=inert)
    safe.index.names = list(map(inert, frame.index.names))
    safe.columns.names = list(map(inert, frame.columns.names))
    return str(safe.to_csv(lineterminator="\n"))


def as_workbook(frame: pd.DataFrame) -> bytes:
    """One sheet, with the labels before and above the numbers. Text is stored as text, so none of it is run."""
    rows = []
    for level in range(frame.columns.nlevels):
        is_last = level == frame.columns.nlevels - 1
        corner = frame.index.names if is_last else [None] * frame.index.nlevels
        rows.append([*corner, *frame.columns.get_level_values(level)])
    for label, values in zip(frame.index, frame.astype(object).to_numpy(), strict=True):
        rows.append([*(label if frame.index.nlevels > 1 else [label]), *values])
    lines = []
    for number, row in enumerate(rows, 1):
        cells = (_sheet_cell(f"{_column_name(place)}{number}", value) for place, value in enumerate(row))
        lines.append(f'<row r="{number}">{"".join(cells)}</row>')
    main = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
    parts = {
        "xl/workbook.xml": f'<workbook {main} xmlns:r="{_SCHEMAS}/officeDocument/2006/relationships"><sheets>'
        '<sheet name="Table" sheetId="1" r:id="rId1"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": _relationship("worksheets/sheet1.xml", "worksheet"),
        "xl/worksheets/sheet1.xml": f"<worksheet {main}><sheetData>{''.join(lines)}</sheetData></worksheet>",
    }
    kinds = {"xl/workbook.xml": "spreadsheetml.sheet.main", "xl/worksheets/sheet1.xml": "spreadsheetml.worksheet"}
    return _package(parts, kinds)


def _column_name(place: int) -> str:
    """A to Z, then AA."""
    return ("" if place < 26 else _column_name(place // 26 - 1)) + chr(ord("A") + place % 26)


def _sheet_cell(address: str, value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return f'<c r="{address}" t="b"><v>{int(value)}</v></c>'
    # A spreadsheet holds 15 digits, and would round a longer identifier.
    if isinstance(value, Real) and abs(float(value)) < (1e15 if isinstance(value, Integral) else np.inf):
        return f'<c r="{address}"><v>{float(value)!r}</v></c>'
    return f'<c r="{address}" t="inlineStr"><is><t xml:space="preserve">{_as_xml(str(value))}</t></is></c>'
