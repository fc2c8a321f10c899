"""An HTML page that needs no network: its frame and style, and its text, tables and figures."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._typing import FilePath
from ..display.formats import Page, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120
# The page may load nothing and run nothing, whatever text it holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 56rem; margin: 0 auto;
       padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; padding-bottom: .2rem; border-bottom: 1px solid #d4d4d4; }
h3 { font-size: 1rem; margin-bottom: .3rem; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1rem; font-size: .9rem; }
a { color: #2166ac; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1rem; }
dt { color: #555; } dd { margin: 0; }
.wide { overflow-x: auto; margin: .8rem 0;
        background: linear-gradient(to left, white 60%, transparent) right / 3rem 100% no-repeat local,
                    linear-gradient(to left, #999, transparent) right / 1.2rem 100% no-repeat scroll; }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e4e4e4; white-space: nowrap; }
th { border-bottom: 2px solid #888; }
img { display: block; width: 100%; height: auto; }
.note { font-size: .85rem; color: #555; margin: .3rem 0; }
.lead, .warning { padding: .6rem .9rem; border-left: 4px solid #2166ac; background: #f1f6fb; }
.warning { border-color: #b2182b; background: #fcf1f2; }
@media (max-width: 36rem) { table { font-size: .72rem; } th, td { padding: .2rem .3rem; } }
@media print { nav { display: none; } h2, h3 { break-after: avoid; } .wide { break-inside: avoid; } }
"""


class HtmlReport:
    """One self-contained HTML page. It shows in a notebook. `fit.report` makes it.

    Attributes
    ----------
    html : str
        The whole page.
    methods : str
        The methods paragraph and its references, as plain text.
    """

    def __init__(self, title: str, opening: str, sections: dict[str, str], methods: str) -> None:
        self.methods = methods
        links = "".join(f'<a href="#part{number}">{name}</a>' for number, name in enumerate(sections))
        body = [f"<h1>{html.escape(title)}</h1>", f"<nav>{links}</nav>", opening]
        for number, (name, content) in enumerate(sections.items()):
            body.append(f'<section id="part{number}">\n<h2>{name}</h2>\n{content}\n</section>')
        head = [
            '<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{html.escape(title)}</title>",
            f"<style>{_STYLE}</style>",
        ]
        lines = [
            "<!DOCTYPE html>",
            '<html lang="en">',
            "<head>",
            *head,
            "</head>",
            "<body>",
            *body,
            "</body>",
            "</html>",
        ]
        self.html = "\n".join(lines)

    def save(self, path: FilePath) -> None:
        """Write the page to a file.

        Parameters
        ----------
        path : path
            Such as "report.html".

        Examples
        --------
        >>> import tempfile
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("strength ~ 1 + (1 | batch)", datasets.load("pastes")).fit("reml")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report().save(f"{folder}/report.html")
        """
        Path(path).expanduser().write_text(self.html, encoding="utf-8")

    def __repr__(self) -> str:
        return f"<HTML report of {len(self.html) / 1000:,.0f} kB; save(path) writes it>"

    def _repr_html_(self) -> str:
        # In a frame, so that its style and the notebook's leave each other alone. There, links would leave the page.
        start, _, rest = self.html.partition("<nav>")
        source = html.escape(start + rest.partition("</nav>")[2]).replace("$", "&#36;")
        return f'<iframe sandbox srcdoc="{source}" style="width:100%; height:45rem; border:1px solid #ccc"></iframe>'


def paragraph(text: str, kind: str = "") -> str:
    """`kind` is "note", "lead" or "warning"."""
    opening = f'<p class="{kind}">' if kind else "<p>"
    return f"{opening}{html.escape(text)}</p>"


def facts(pairs: dict[str, str]) -> str:
    entries = (f"<dt>{html.escape(name)}</dt><dd>{html.escape(value)}</dd>" for name, value in pairs.items())
    return f"<dl>{''.join(entries)}</dl>"


def items(texts: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(text)}</li>" for text in texts) + "</ul>"


def tables(page: Page) -> str:
    """Each scrolls by itself on a narrow screen, where a shadow shows that it goes on."""
    parts = [f"<h3>{html.escape(page.title)}</h3>"] if page.title else []
    parts += [f'<div class="wide">{html_table(grid)}</div>' for grid in page.grids]
    return "\n".join(parts + [paragraph(note, "note") for note in page.notes])


def picture(draw: Callable[[], Figure], description: str) -> str:
    """A bitmap, whose size does not grow with the data. The figure is never shown, and is closed again."""
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    stream = io.BytesIO()
    with plt.ioff():
        figure = draw()
        try:
            figure.set(dpi=_DOTS_PER_INCH, facecolor="white")
            # savefig would draw the figure twice.
            FigureCanvasAgg(figure).print_png(stream)
        finally:
            plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    style = f"max-width:{6.5 * figure.get_figwidth():.0f}rem"
    return f'<div class="wide"><img alt="{html.escape(description)}" style="{style}" src="{source}"></div>'
