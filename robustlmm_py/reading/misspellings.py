"""What a user most likely meant by a name that is not a column of the data."""

from __future__ import annotations

import difflib
import re

from ..exceptions import listing

_R_FUNCTIONS = {"factor": "C()", "ordered": "C(x, Poly)", "relevel": "C(x, Treatment('level'))", "ifelse": "np.where()"}
_R_FUNCTIONS |= {name: f"np.{name}()" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")}
_R_FUNCTIONS |= {"c": "a list in square brackets", "cut": "pd.cut()", "interaction": "a:b", "s": "ns(x, df=4)"}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "pi": "np.pi"}


def remedy_for_missing_column(name: str, columns: list[str]) -> str:
    """A file that was not split, a near miss, a name from R; or else the columns that there are."""
    for separator in ";\t,":
        if name.lower() in _split_headings(columns, separator):
            decimal = ", and decimal=',' if its numbers have decimal commas" if separator == ";" else ""
            return f"The file was not split into columns: read it with sep={separator!r}{decimal}."
    folded = {label.strip("\ufeff \t\xa0").lower(): label for label in columns}
    near = difflib.get_close_matches(name.lower(), folded, 1, 0.6)
    if near == [name.lower()]:
        return f"Did you mean {folded[near[0]]!r}? It differs in letter case or spaces; rename it."
    if name in _R_CONSTANTS:
        return f"For R's {name}, write {_R_CONSTANTS[name]}."
    if name in _R_FUNCTIONS and len(name) > 1:
        return f"For R's {name}(), write {_R_FUNCTIONS[name]}."
    if near and name not in _R_FUNCTIONS:
        return f"Did you mean {folded[near[0]]!r}?"
    remedy = f"The columns are {listing(columns, 12)}."
    if any(label.startswith("Unnamed: ") for label in columns[1:]) or len(columns) == 1:
        remedy += " If the file has lines above its header, read it with skiprows=."
    if name in _R_FUNCTIONS:
        remedy += f" For R's {name}(), write {_R_FUNCTIONS[name]}."
    return remedy


def _split_headings(columns: list[str], separator: str) -> list[str]:
    headings = []
    for label in columns:
        if separator in label:
            headings += re.split(rf"[\s\"]*{separator}[\s\"]*", label.strip('" ').lower())
    return headings
