"""Tables for Word and for spreadsheets, in which the user's text stays text."""

from __future__ import annotations

import html
import io
import re
import zipfile

import pandas as pd

from .formats import Grid, Page

_SCHEMAS = "http://schemas.openxmlformats.org"
_TYPES = (
    f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Override PartName="/word/document.xml" '
    'ContentType="application/vnd.openxmlformats-officedocument.wordprocessingml.document.main+xml"/></Types>'
)
_RELATIONSHIPS = (
    f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" Target="word/document.xml" '
    f'Type="{_SCHEMAS}/officeDocument/2006/relationships/officeDocument"/></Relationships>'
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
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
    document = (
        f'<w:document xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main"><w:body>{"".join(body)}</w:body></w:document>'
    )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in (
            ("[Content_Types].xml", _TYPES),
            ("_rels/.rels", _RELATIONSHIPS),
            ("word/document.xml", document),
        ):
            archive.writestr(
                zipfile.ZipInfo(name), f'<?xml version="1.0" encoding="UTF-8"?>{text}', zipfile.ZIP_DEFLATED
            )
    return stream.getvalue()


def _paragraph(text: str, side: str = "l", is_bold: bool = False, size: int = 20) -> str:
    """`size` is in half points."""
    layout = (
        f'<w:pPr><w:spacing w:before="20" w:after="20"/><w:jc w:val="{"left" if side == "l" else "right"}"/></w:pPr>'
    )
    bold = "<w:b/>" if is_bold else ""
    font = f'<w:rPr>{bold}<w:sz w:val="{size}"/></w:rPr>'
    return f'<w:p>{layout}<w:r>{font}<w:t xml:space="preserve">{html.escape(_NOT_XML.sub(" ", text))}</w:t></w:r></w:p>'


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
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    safe = frame.astype(object).apply(lambda column: column.map(inert)).rename(index=inert, columns=inert)
    safe.index.names = list(map(inert, frame.index.names))
    safe.columns.names = list(map(inert, frame.columns.names))
    return str(safe.to_csv(lineterminator="\n"))
