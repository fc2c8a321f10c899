"""Translate lme4's random terms, such as (t | g), into groups, re_formula and vc_formula."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import FormulaError, listing
from .formulas import parse
from .values import column, combine, is_missing


@dataclass(frozen=True)
class RandomTerm:
    effects: str
    independent: bool  # written with ||
    grouping: tuple[str, ...]


@dataclass(frozen=True)
class Translation:
    groups: list[str]
    re_formula: str | None
    vc_formula: dict[str, str]


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"""(["'`]).*?\1|.""", text, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def split_formula(formula: str) -> tuple[str, list[RandomTerm]]:
    """The fixed part, and the random terms."""
    if not isinstance(formula, str) or "|" not in formula:
        return formula, []
    *left, right = _split(formula, "~")
    fixed, terms = [], []
    for piece in _split(right, "+"):
        head, *removed = _split(piece, "-")
        head = head.strip()
        sides = _split(head[1:-1], "|") if head.startswith("(") and head.endswith(")") else []
        if len(sides) == 2 or (len(sides) == 3 and not sides[1]):
            nest = [_grouping(level) for level in _split(sides[-1], "/")]
            terms += [RandomTerm(sides[0].strip(), len(sides) == 3, sum(nest[:n], ())) for n in range(1, len(nest) + 1)]
            fixed += [f" - {part.strip()}" for part in removed]
        else:
            if _has_loose_bar(piece):
                raise FormulaError(f"In {piece.strip()!r}, write a random term in brackets of its own: + (1 | group).")
            fixed.append(f" + {piece.strip()}")
    return "~".join(
        [*left, ("" if "".join(fixed).startswith(" + ") else " 1") + "".join(fixed).removeprefix(" +")]
    ), terms


def _has_loose_bar(text: str) -> bool:
    """A bar is Python's own only inside a call, as in I(a | b)."""
    calls: list[bool] = []
    for token in re.finditer(r"""(["']).*?\1|\w\s*\(|[()|]""", text):
        if token[0] == "|" and not any(calls):
            return True
        if token[0] == ")":
            del calls[-1:]
        elif token[0].endswith("("):
            calls.append(token[0] != "(")
    return False


def _grouping(text: str) -> tuple[str, ...]:
    pattern = r"""Q\((["'])(.*)\1\)|`(.*)`|(?:C|factor)\((\w+)\)"""
    names = (name.strip() for name in _split(text, ":"))
    return tuple(found[found.lastindex or 0] if (found := re.fullmatch(pattern, name)) else name for name in names)


def translate(terms: list[RandomTerm], frame: pd.DataFrame) -> Translation:
    outer = _outermost(list(dict.fromkeys(term.grouping for term in terms)), frame)
    blocks: list[str] = []
    singles: list[tuple[str, tuple[str, ...]]] = []
    for term in terms:
        effects = [":".join(factors) for factors in parse(term.effects, "The random term")[1]]
        inner = () if set(term.grouping) == set(outer) else tuple(n for n in term.grouping if n not in outer)
        if term.independent or len(effects) == 1:
            singles += [(effect, inner) for effect in effects]
        elif inner or blocks:
            raise FormulaError(
                f"({term.effects} | {':'.join(term.grouping)}) asks for a second block of correlated effects. Only "
                "one block, for the outermost grouping, is supported. Write || for independent effects."
            )
        else:
            blocks.append(term.effects)
    if not blocks and (own := sorted((effect for effect, inner in singles if not inner), key=bool)):
        singles.remove((own[0], ()))
        blocks.append(f"0 + {own[0]}" if own[0] else "1")
    components = {}
    for effect, inner in singles:
        factors = [f"C({name})" if name.isidentifier() else f"C(Q({name!r}))" for name in inner]
        name = ":".join(filter(None, [*inner, effect])) or "Intercept"
        if name in components:
            raise FormulaError(f"The random effect {name!r} is in the formula twice. Remove one.")
        components[name] = "0 + " + (":".join(filter(None, [*factors, effect])) or "1")
    return Translation(list(outer), blocks[0] if blocks else None, components)


def _outermost(groupings: list[tuple[str, ...]], frame: pd.DataFrame) -> tuple[str, ...]:
    """The grouping that holds all the others, whether the formula says so or only the labels do."""
    columns = {name: column(frame, name) for grouping in groupings for name in grouping}
    if len(groupings) == 1:
        return groupings[0]
    present = ~np.any([is_missing(values) for values in columns.values()], axis=0)

    def count(names: tuple[str, ...]) -> int:
        return len(combine([columns[name][present] for name in names])[1])

    outer = min(groupings, key=lambda grouping: (count(grouping), len(grouping)))
    for other in groupings:
        if count((*outer, *other)) > count(other):
            a, b = ":".join(outer), ":".join(other)
            raise FormulaError(
                f"The grouping factors {listing([a, b])} are crossed, and crossed random effects are not supported. "
                f"Make one a fixed effect; or, if the labels of {b} are only reused within {a}, write (1 | {a}/{b})."
            )
    return outer
