"""A model's formulas as records, with all that is needed to apply them to the fitted rows or to new ones."""

from __future__ import annotations

import importlib
import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..exceptions import FormulaError
from .encoder import Encoder
from .factors import Factor
from .formulas import Factors, caller_namespace, is_built_in, names_in


@dataclass(frozen=True)
class Part:
    """How one random term is made from the data."""

    side: str  # which of the recipe's sides gives its columns
    correlated: bool
    column: int | None = None  # only this column of that side
    grouping: tuple[str, ...] = ()  # columns of the data that make its levels; none if those are the groups
    by_level: bool = False  # the side is a single term, whose categorical factors make the levels


@dataclass(frozen=True)
class Recipe:
    formula: str  # the response and the fixed part, as text
    sides: dict[str, tuple[Factors, ...]]  # "response", "fixed", "offset", "scale", and those of the parts
    parts: tuple[Part, ...]  # one for each random term but varcov's
    arguments: dict[str, Any]  # the formulas that were given to mixedlm
    table: pd.DataFrame  # the columns and rows used, by position
    variables: dict[str, Any]  # the other names that the formulas use
    index: pd.Index  # that the formulas see
    sources: dict[str, tuple[Any, ...]]  # the columns that hold "groups", "time", "weights" and "offset"

    def __getstate__(self) -> dict[str, Any]:
        """Neither patsy's objects nor modules pickle. The first are rebuilt, the second imported."""
        modules = {name: value.__name__ for name, value in self.variables.items() if inspect.ismodule(value)}
        variables = {name: value for name, value in self.variables.items() if name not in modules}
        return vars(self) | {"built": {}, "variables": variables, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["variables"] |= {name: importlib.import_module(path) for name, path in state.pop("modules").items()}
        vars(self).update(state)

    @cached_property
    def built(self) -> dict[Any, Any]:
        """Factors by code, encoders by side, and which sides are known to give the fitted columns."""
        return {}

    def codes(self, *sides: str) -> list[str]:
        return list(dict.fromkeys(code for side in sides for term in self.sides.get(side, ()) for code in term))

    def factor(self, code: str) -> Factor:
        if code not in self.built:
            self.built[code] = Factor(code, self.table, self._names(code), self.index)
        factor: Factor = self.built[code]
        return factor

    def encoder(self, side: str) -> Encoder:
        if ("side", side) not in self.built:
            values: dict[str, Any] = {code: self.factor(code).fitted for code in self.codes(side)}
            self.built["side", side] = Encoder(self.sides.get(side, ()), values, len(self.table))
        encoder: Encoder = self.built["side", side]
        return encoder

    def _names(self, code: str) -> dict[str, Any]:
        """A saved result cannot hold the user's own functions, so they are sought where it is used."""
        names, (values, functions) = dict(self.variables), names_in(code, self.variables)
        for name in (*functions, *(value for value in values if value not in self.table)):
            if name not in names and (name in self.arguments.get("shadowed", ()) or not is_built_in(name, code)):
                if name not in (namespace := caller_namespace(0)):
                    raise FormulaError(f"The formula uses {name!r}, which was not saved. Define it, then predict.")
                names[name] = namespace[name]
        return names
