"""A model's formulas, with all that is needed to apply them to the fitted rows or to new ones."""

from __future__ import annotations

import importlib
import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.limits import check_columns
from ..design.structure import Component
from ..exceptions import FormulaError
from .formulas import Encoder, Levels, Term, Values, caller_namespace, is_built_in, lookup, names_in, parse
from .values import combine


@dataclass(frozen=True)
class Formulas:
    fixed: str  # with the response
    block: str | None
    components: dict[str, str]

    @cached_property
    def sides(self) -> dict[str, list[Term]]:
        """Terms by role: 'response', 'fixed', 'block', and 'vc:' with each component's name."""
        response, fixed = parse(self.fixed, "The formula")
        if len(response) != 1 or len(response[0]) != 1:
            raise FormulaError(f"The formula {self.fixed!r} needs one response to the left of ~.")
        if not fixed:
            raise FormulaError("The formula has no fixed effect. Keep at least the intercept: 'y ~ 1'.")
        sides = {"response": response, "fixed": fixed, "block": []}
        random = {f"vc:{name}": formula for name, formula in self.components.items()}
        for role, formula in ({} if self.block is None else {"block": self.block}).items() | random.items():
            left, sides[role] = parse(formula, "re_formula" if role == "block" else "vc_formula")
            if left or (role != "block" and not sides[role]):
                raise FormulaError(f"The random formula {formula!r} must have terms, and nothing to the left of ~.")
        return sides

    def codes(self, *roles: str) -> list[str]:
        chosen = (self.sides[role] for role in roles or sorted(self.sides, key=lambda role: role != "response"))
        return list(dict.fromkeys(code for terms in chosen for term in terms for code in term))


@dataclass(frozen=True)
class Recipe:
    formulas: Formulas
    table: pd.DataFrame  # the columns and rows used, by position
    variables: dict[str, Any]  # the other names that the formulas use
    index: pd.Index
    group_columns: tuple[Any, ...]  # where new data hold these, if known
    time_columns: tuple[Any, ...]

    def __getstate__(self) -> dict[str, Any]:
        """Neither patsy's objects nor modules pickle. The first are rebuilt, the second imported."""
        modules = {name: value.__name__ for name, value in self.variables.items() if inspect.ismodule(value)}
        variables = {name: value for name, value in self.variables.items() if name not in modules}
        return vars(self) | {"encoders": {}, "variables": variables, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["variables"] |= {name: importlib.import_module(path) for name, path in state.pop("modules").items()}
        vars(self).update(state)

    @cached_property
    def encoders(self) -> dict[str, Encoder]:
        return {}

    def encoder(self, role: str) -> Encoder:
        if role not in self.encoders:
            self.encoders[role] = Encoder(self.formulas.sides[role], self.table, self._names(role), self.index)
        return self.encoders[role]

    def _names(self, role: str) -> dict[str, Any]:
        """A saved result cannot hold the user's own functions, so they are sought where it is used."""
        names = dict(self.variables)
        for code in self.formulas.codes(role):
            values, functions = names_in(code)
            for name in (*functions, *(value for value in values if value not in self.table)):
                if name not in names and not is_built_in(name, code):
                    if name not in (namespace := caller_namespace(0)):
                        raise FormulaError(f"The formula uses {name!r}, which was not saved. Define it, then predict.")
                    names[name] = namespace[name]
        return names

    def component(self, name: str) -> ComponentEncoder:
        return ComponentEncoder(name, self.encoder(f"vc:{name}"))


class ComponentEncoder:
    """One entry of vc_formula. A single term is kept as level codes, so that it may have any number of levels."""

    def __init__(self, name: str, encoder: Encoder) -> None:
        self.name, self.encoder = name, encoder
        self.factors = {code: value for code, value in encoder.values.items() if isinstance(value, Levels)}
        widths = [value.shape[1] for value in encoder.values.values() if not isinstance(value, Levels)]
        coded = any(value.contrast is not None for value in self.factors.values())
        self.by_level = len(encoder.terms) == 1 and bool(self.factors) and not coded and max(widths, default=1) == 1
        if not self.by_level:
            check_columns(encoder.count_columns(), encoder.length, f"The component {name!r}")

    @cached_property
    def _levels(self) -> tuple[Any, pd.Index]:
        return _cells(self.factors)

    def fitted(self) -> Component:
        if not self.by_level:
            return Component(np.zeros(self.encoder.length, dtype=np.int64), self.encoder.matrix())
        return Component(self._levels[0], _product(self.encoder.values, self.encoder.length))

    def new(self, table: pd.DataFrame, index: pd.Index, with_levels: bool) -> Component:
        values = self.encoder.evaluate(table, index, numbers_only=self.by_level and not with_levels)
        levels = np.zeros(len(index), dtype=np.int64)
        if not self.by_level:
            return Component(levels, self.encoder.matrix(values, len(index)))
        if with_levels:
            codes, labels = _cells({code: value for code, value in values.items() if isinstance(value, Levels)})
            known = lookup(self._levels[1], labels)
            levels = np.where(known < 0, len(self._levels[1]) + np.arange(len(known)), known)[codes]
        return Component(levels, _product(values, len(index)))

    def effect_names(self) -> tuple[str, ...]:
        if not self.by_level:
            return tuple(f"{self.name}[{label}]" for label in self.encoder.info.column_names)
        names = []
        for cell in self._levels[1]:
            level = dict(zip(self.factors, cell if len(self.factors) > 1 else [cell], strict=True))
            parts = (f"{code}[{level[code]}]" if code in level else code for code in self.encoder.terms[0])
            names.append(f"{self.name}[{':'.join(parts)}]")
        return tuple(names)


def _cells(factors: dict[str, Levels]) -> tuple[Any, pd.Index]:
    return combine([pd.Series(value.for_patsy()) for value in factors.values()])


def _product(values: Values, length: int) -> Floats:
    out = np.ones((length, 1))
    for value in values.values():
        out = out if isinstance(value, Levels) else out * value
    return out
