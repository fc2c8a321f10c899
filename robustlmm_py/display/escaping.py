"""Users' text as HTML, LaTeX and Markdown, in which it must stay text."""

from __future__ import annotations

import html
import re
import unicodedata

_LATEX_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "…": r"\ldots{}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "−": "$-$",
    "°": r"$^\circ$",
    "¹": "$^1$",
    "²": "$^2$",
    "³": "$^3$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}
_LATEX_SYMBOLS = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "·": "cdot"}
_LATEX_SYMBOLS |= {"∞": "infty", "→": "rightarrow", "←": "leftarrow", "µ": "mu"}
# The Greek capitals that differ from Latin ones. LaTeX has no command for the others.
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_LOOKING_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
# pdfLaTeX sets these letters and accents with no package.
_PLAIN_LETTERS = "ßæÆœŒøØłŁı£§"
_PLAIN_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u"}
_PLAIN_ACCENTS |= {"\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c"}


def on_one_line(text: str) -> str:
    """With a space for each line break, tab or other control character."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", without_controls(text))


def without_controls(text: str) -> str:
    """With a space for each control character but a tab or a line feed, and for what is no character at all."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]", " ", text)


def as_html(text: str) -> str:
    # Notebooks would set text between two dollar signs as mathematics.
    return html.escape(without_controls(text)).replace("$", "<span>$</span>")


def as_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", " ".join(on_one_line(text).split()))


def as_latex(text: str) -> str:
    """For pdfLaTeX with no package. A character that it cannot set, such as a Chinese one, is shown by its number."""
    return "".join(_latex_character(sign) for sign in unicodedata.normalize("NFC", " ".join(on_one_line(text).split())))


def _latex_character(sign: str) -> str:
    if sign in _LATEX_SIGNS:
        return _LATEX_SIGNS[sign]
    if sign.isascii() or sign in _PLAIN_LETTERS:
        return sign
    if sign in _LATEX_SYMBOLS:
        return f"$\\{_LATEX_SYMBOLS[sign]}$"
    if sign in _LOOKING_LATIN:
        return _LOOKING_LATIN[sign]
    if "α" <= sign <= "ω" or sign in _GREEK_CAPITALS:
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if sign.isupper() else name}$"
    letter, *accents = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and len(accents) == 1 and accents[0] in _PLAIN_ACCENTS:
        return f"\\{_PLAIN_ACCENTS[accents[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(sign):04X}{{]}}"
