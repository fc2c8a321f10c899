"""A model's formulas as records, with all that is needed to apply them to the fitted rows or to new ones."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from .._arrays import Floats
from .._typing import Label
from ..exceptions import FormulaError, NotAvailableError
from .arithmetic import is_arithmetic
from .encoder import Encoder
from .factors import FormulaFactor, Levels
from .formulas import Factors, caller_namespace, is_built_in, names_in
from .references import imported


@dataclass(frozen=True)
class Part:
    """How one random term is made from the data."""

    side: str  # which of the recipe's sides gives its columns
    correlated: bool
    column: int | None = None  # only this column of that side
    grouping: tuple[str, ...] = ()  # columns of the data that make its levels; none if those are the groups
    by_level: bool = False  # the side is a single term, whose categorical factors make the levels
    over: tuple[str, ...] = ()  # the columns that place a latent term's rows


@dataclass(frozen=True)
class Recipe:
    """`factor` and `encoder` evaluate the formulas. `fitted_values` and `fitted_encoder` run no code of a file's."""

    formula: str  # the response and the fixed part, as text
    sides: dict[str, tuple[Factors, ...]]  # "response", "fixed", "offset", "scale", and those of the parts
    parts: tuple[Part, ...]  # one for each random term but varcov's
    arguments: dict[str, Any]  # the formulas that were given to mixedlm
    table: pd.DataFrame  # the columns and rows used, by position
    variables: dict[str, Any]  # the other names that the formulas use
    index: pd.Index  # that the formulas see
    sources: dict[str, tuple[Label, ...]]  # the columns that hold "groups", "time", "weights" and "offset"
    # Of a recipe from a file: the names that are yet to be imported, and the values of the factors that are code.
    references: dict[str, str] = field(default_factory=dict)
    saved_values: dict[str, Levels | Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Neither patsy's objects nor modules pickle. The first are rebuilt, the second imported."""
        modules = {name: value.__name__ for name, value in self.variables.items() if inspect.ismodule(value)}
        variables = {name: value for name, value in self.variables.items() if name not in modules}
        return vars(self) | {"built": {}, "variables": variables, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["variables"] |= {name: imported(f"{path}:") for name, path in state.pop("modules").items()}
        vars(self).update({"references": {}} | state)

    @cached_property
    def built(self) -> dict[Any, Any]:
        """Factors by code, encoders by side, and which sides are known to give the fitted columns."""
        return {}

    def codes(self, *sides: str) -> list[str]:
        return list(dict.fromkeys(code for side in sides for term in self.sides.get(side, ()) for code in term))

    def columns_in(self, code: str) -> list[str]:
        """The columns of the data that a factor reads."""
        return [name for name in dict.fromkeys(names_in(code, self.variables)[0]) if name in self.table]

    def factor(self, code: str) -> FormulaFactor:
        if code not in self.built:
            self.built[code] = FormulaFactor(code, self.table, self._names(code), self.index)
        factor: FormulaFactor = self.built[code]
        return factor

    def encoder(self, side: str) -> Encoder:
        if ("side", side) not in self.built:
            values = {code: self.factor(code).fitted for code in self.codes(side)}
            self.built["side", side] = Encoder(self.sides.get(side, ()), values, len(self.table))
        encoder: Encoder = self.built["side", side]
        return encoder

    def is_arithmetic(self, code: str) -> bool:
        """Whether a factor of a saved recipe can be evaluated without running code of the file's."""
        is_shadowed = any(name in self.arguments.get("shadowed", ()) for name in names_in(code, self.variables)[1])
        return not is_shadowed and is_arithmetic(code, {*self.table, *self.variables}, self.references)

    def fitted_values(self, code: str) -> Levels | Floats | None:
        """A factor on the fitted rows. None if it is code, and an older file did not keep its values."""
        if self.saved_values is not None and code in self.saved_values:
            return self.saved_values[code]
        if self.saved_values is None or code in self.built or self.is_arithmetic(code):
            return self.factor(code).fitted
        return None

    def fitted_encoder(self, side: str) -> Encoder:
        """One with the terms and the span of `encoder`, though a factor that is code may lose its coding."""
        if self.saved_values is None:
            return self.encoder(side)
        values = {}
        for code in self.codes(side):
            found = self.fitted_values(code)
            if found is None:
                raise NotAvailableError(
                    f"This needs the term {code!r}, whose values this older file did not keep, and opening a file runs "
                    "none of its code. If you trust the file, call predict(fit.model.data.frame) first."
                )
            values[code] = found
        return Encoder(self.sides.get(side, ()), values, len(self.table))

    def namespace(self) -> dict[str, Any]:
        """All the other names that the formulas use, imported if they came from a file."""
        return self.variables | self._imported(list(self.references))

    def _imported(self, names: list[str]) -> dict[str, Any]:
        found = {name: imported(self.references[name]) for name in names if name in self.references}
        return {name: value for name, value in found.items() if value is not None}

    def _names(self, code: str) -> dict[str, Any]:
        """A saved result cannot hold the user's own functions, so they are sought where it is used."""
        values, functions = names_in(code, self.variables)
        needed = [*functions, *(value for value in values if value not in self.table)]
        names = self.variables | self._imported(needed)
        for name in needed:
            is_users = name in self.arguments.get("shadowed", ()) or not is_built_in(name, code)
            if name in names or not is_users:
                continue
            namespace = caller_namespace(0)
            if name not in namespace:
                raise FormulaError(f"The formula uses {name!r}, which was not saved. Define it, then predict.")
            names[name] = namespace[name]
        return names
