"""lme4's random terms, such as (t | g), as records; and whether their groupings are nested or crossed."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from .._arrays import pair_codes
from ..exceptions import FormulaError
from .containers import Table
from .formulas import Factors, parse_terms, split_outside_brackets
from .values import factorise, is_missing, plain


@dataclass(frozen=True)
class Bar:
    """One (effects | grouping). A nest such as g/k gives one for each depth."""

    effects: tuple[Factors, ...]
    independent: bool  # written with ||
    grouping: tuple[str, ...]  # columns
    latent: str = ""  # "ar1" or "exponential", for a process
    over: tuple[str, ...] = ()  # the columns of its times or places

    @property
    def title(self) -> str:
        """Of a latent term."""
        return f"{self.latent}({' + '.join(self.over)}{' | ' if self.grouping else ''}{':'.join(self.grouping)})"


def _latent(head: str, own_names: Container[str]) -> Bar | None:
    """Without a bar, a function of the caller's by the same name is meant."""
    found = re.fullmatch(r"(ar1|exponential)\s*\((.*)\)", head, re.DOTALL)
    if not found:
        return None
    left, *right = split_outside_brackets(found[2], "|")
    if not right and found[1] in own_names:
        return None
    over = tuple(name for part in split_outside_brackets(left, "+") for name in _grouping(part) if name != "0")
    if len(right) > 1 or not over or "" in over or (found[1] == "ar1" and len(over) > 1):
        raise FormulaError(f"{head!r} cannot be read. Write ar1(t | group) or exponential(x + y | group), of columns.")
    return Bar(((),), False, _grouping(right[0].replace("/", ":")) if right else (), found[1], over)


def split_bars(right: str, own_names: Container[str] = ()) -> tuple[str, list[Bar]]:
    """The fixed part of a right side, and its random terms."""
    if not re.search(r"\||\bar1\b|\bexponential\b", right):
        return right, []
    fixed = []
    bars = []
    for piece in split_outside_brackets(right, "+"):
        head, *removed = split_outside_brackets(piece, "-")
        head = head.strip()
        sides = split_outside_brackets(head[1:-1], "|") if head.startswith("(") and head.endswith(")") else []
        if latent := _latent(head, own_names):
            bars.append(latent)
            fixed += [f" - {part.strip()}" for part in removed]
        elif len(sides) == 2 or (len(sides) == 3 and not sides[1]):
            if not (effects := parse_terms(sides[0], "The random term")):
                raise FormulaError(f"The random term {head!r} has no effect in it.")
            nest = [_grouping(level) for level in split_outside_brackets(sides[-1], "/")]
            groupings = (tuple(dict.fromkeys(sum(nest[:depth], ()))) for depth in range(1, len(nest) + 1))
            bars += [Bar(effects, len(sides) == 3, grouping) for grouping in groupings]
            fixed += [f" - {part.strip()}" for part in removed]
        else:
            if _has_loose_bar(piece):
                raise FormulaError(f"In {piece.strip()!r}, write a random term in brackets of its own: + (1 | group).")
            fixed.append(f" + {piece.strip()}")
    return ("" if "".join(fixed).startswith(" + ") else " 1") + "".join(fixed).removeprefix(" +"), bars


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
    def column(name: str) -> str:
        if wrapped := re.fullmatch(r"(?:C|factor|as\.factor)\((.*)\)", name):
            return column(wrapped[1].strip())
        found = re.fullmatch(r"""Q\((["'])(.*)\1\)|`(.*)`""", name)
        return found[found.lastindex or 0] if found else name

    return tuple(column(name.strip()) for name in split_outside_brackets(text, ":"))


def nesting_order(groupings: list[tuple[str, ...]], table: Table) -> tuple[list[tuple[str, ...]], bool]:
    """The distinct groupings from the fewest levels to the most, and whether the first holds all the others.

    The formula may say so, or only the labels.
    """
    distinct = list({frozenset(grouping): grouping for grouping in reversed(groupings)}.values())[::-1]
    columns = {name: table.column(name) for grouping in distinct for name in grouping}
    if len(distinct) == 1:
        return distinct, True
    present = ~np.any([is_missing(values) for values in columns.values()], axis=0)
    if not present.any():
        return distinct, True
    codes = {name: factorise(plain(values[present]))[0] for name, values in columns.items()}

    def count(names: tuple[str, ...]) -> int:
        cells, *others = (codes[name] for name in dict.fromkeys(names))
        for inner in others:
            cells = pair_codes(cells, inner)
        return int(cells.max()) + 1

    counts = {grouping: count(grouping) for grouping in distinct}
    outer, *inner = sorted(distinct, key=lambda grouping: (counts[grouping], len(grouping)))
    return [outer, *inner], all(
        set(outer) <= set(grouping) or count((*outer, *grouping)) == counts[grouping] for grouping in inner
    )
