"""The fixed effects' columns, or their slopes, averaged over a grid of the variables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from ..design.limits import check_entries
from ..display.labels import joined
from ..exceptions import OptionError
from ..reading.factors import Levels
from ..reading.formulas import Factors
from ..reading.problem import Problem
from .grid_variables import GridVariables
from .slopes import slope_of

Values = dict[str, Levels | Floats]


class ReferenceGrid:
    """`contrasts` (m, k) and `offsets` (m,) for each combination of the kept variables, the last one fastest.

    Each term is averaged over its own variables only, so that the whole grid is never built.
    """

    def __init__(self, problem: Problem, grid: GridVariables, proportional: bool, side: str = "fixed") -> None:
        assert problem.recipe is not None
        self._grid = grid
        self._encoder = problem.recipe.encoder(side)
        self._proportional = proportional
        self._corners: list[str] = []
        self._mean_offset: float | None = None
        self._count = math.prod(len(grid.variables[name].values) for name in grid.kept)
        self._averaged = [name for name, variable in grid.variables.items() if len(variable.values) > 1]
        self._averaged = [name for name in self._averaged if name not in grid.kept]
        offsets = problem.recipe.sides.get("offset", ()) if side == "fixed" else ()
        by_variables = self._terms_by_variables([*self._encoder.terms, *offsets])
        for averaged in by_variables:
            size = self._count * math.prod(len(grid.variables[name].values) for name in averaged)
            # The labels of a mean take about as much memory as a hundred numbers.
            check_entries(4 * size * len(self._encoder.names) + 100 * self._count, "This grid")
        self.contrasts = np.zeros((self._count, len(self._encoder.names)))
        self.offsets = np.zeros(self._count)
        for averaged, terms in by_variables.items():
            self._add_terms(terms, averaged)
        if side == "fixed":
            self.contrasts = problem.fixed_columns(self.contrasts)
            self._add_given_offset(problem.given_offset())

    def _terms_by_variables(self, terms: Sequence[Factors]) -> dict[tuple[str, ...], list[Factors]]:
        found: dict[tuple[str, ...], list[Factors]] = {}
        for term in terms:
            inputs = {name for code in term for name in self._grid.inputs_of(code)}
            found.setdefault(tuple(name for name in self._averaged if name in inputs), []).append(term)
        return found

    def _points(self, averaged: tuple[str, ...]) -> dict[str, Ints]:
        """Each variable's position among its values, at every combination of the kept and these averaged ones."""
        moving = (*self._grid.kept, *averaged)
        shape = [len(self._grid.variables[name].values) for name in moving]
        places = dict.fromkeys(self._grid.variables, np.zeros(math.prod(shape), dtype=np.intp))
        return places | dict(zip(moving, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))

    def _add_terms(self, terms: list[Factors], averaged: tuple[str, ...]) -> None:
        places = self._points(averaged)
        weights = self._within_nests(self._weights(averaged), places, averaged)
        size = weights.size
        index = pd.RangeIndex(size)
        table = pd.DataFrame(index=index)
        for name, variable in self._grid.variables.items():
            table[name] = variable.values.iloc[places[name]].set_axis(index)
        values = {code: self._factor_at(code, table, places) for code in self._grid.factors}
        if self._grid.trend is None:
            self._add(terms, values, weights)
            return
        # The product rule: one summand for each factor that moves.
        for code in dict.fromkeys(code for term in terms for code in term):
            slopes = self._slopes_of(code, table)
            if slopes is not None:
                self._add([term for term in terms if code in term], values | {code: slopes}, weights)

    def _factor_at(self, code: str, table: pd.DataFrame, places: Mapping[str, Ints]) -> Levels | Floats:
        factor = self._grid.factors[code]
        if code not in self._grid.direct_terms:
            return factor.evaluate(table, table.index)
        values = self._grid.variables[code].values
        if isinstance(factor.fitted, Levels):
            return Levels(places[code], pd.Index(values))
        return values.to_numpy(dtype=float)[places[code], None]

    def _slopes_of(self, code: str, table: pd.DataFrame) -> Floats | None:
        """The factor's derivative in the trend's variable; None if it is zero, as for any categorical factor."""
        factor = self._grid.factors[code]
        trend = self._grid.trend
        if code == trend:
            return np.ones((len(table), 1))
        if isinstance(factor.fitted, Levels) or trend not in self._grid.inputs_of(code):
            return None
        slopes, has_corner = slope_of(factor, table, trend, self._grid.columns[trend])
        if has_corner and code not in self._corners:
            self._corners.append(code)
        return slopes

    def _add(self, terms: list[Factors], values: Values, weights: Floats) -> None:
        matrix = self._encoder.matrix(values, weights.size)
        means = (weights[:, None] @ matrix.reshape(*weights.shape, -1))[:, 0]
        spans = self._encoder.spans
        for term in terms:
            if term in spans:
                self.contrasts[:, spans[term]] += means[:, spans[term]]
            else:
                self.offsets += (np.asarray(values[term[0]]).reshape(weights.shape) * weights).sum(axis=1)

    def _add_given_offset(self, given: Floats | None) -> None:
        name = self._grid.offset_column
        if self._grid.trend is not None:
            self.offsets += float(name == self._grid.trend)
        elif name is not None:
            averaged = (name,) if name in self._averaged else ()
            values = self._grid.variables[name].values.to_numpy(dtype=float)[self._points(averaged)[name]]
            self.offsets += values.reshape(self._count, -1) @ self._weights(averaged)
        elif given is not None:
            self.offsets += given.mean()
            self._mean_offset = float(given.mean())

    def _weights(self, averaged: tuple[str, ...]) -> Floats:
        """Of each combination of these variables: equal, or as often as the factors' levels occur together."""
        variables = [self._grid.variables[name] for name in averaged]
        weights = np.ones([len(variable.values) for variable in variables])
        observed = [variable.observed for variable in variables if variable.observed is not None]
        if self._proportional and observed:
            on_grid = np.ones(len(observed[0]), dtype=bool)
            for name, variable in self._grid.variables.items():
                if variable.observed is not None and name not in self._grid.kept:
                    on_grid &= variable.observed >= 0
            if not on_grid.any():
                raise OptionError("No row has the levels that `at` chooses, so they have no proportions.")
            counts = np.zeros([len(variable.values) for variable in variables if variable.observed is not None])
            np.add.at(counts, tuple(places[on_grid] for places in observed), 1)
            weights *= counts.reshape(
                [1 if variable.observed is None else len(variable.values) for variable in variables]
            )
        return weights.ravel() / weights.sum()

    @cached_property
    def _nests(self) -> list[tuple[str, str, Ints]]:
        """Each factor whose levels occur with one level of another each: its name, the other's, and those levels."""
        factors = {name: found.observed for name, found in self._grid.variables.items() if found.observed is not None}
        nests = []
        for (inner, levels), (outer, outer_levels) in permutations(factors.items(), 2):
            on_grid = levels >= 0
            parents = np.full(len(self._grid.variables[inner].values), -1)
            parents[levels[on_grid]] = outer_levels[on_grid]
            is_finer = len(parents) > len(self._grid.variables[outer].values) > 1
            if is_finer and (parents[levels[on_grid]] == outer_levels[on_grid]).all():
                nests.append((inner, outer, parents))
        return nests

    def _within_nests(self, weights: Floats, places: Mapping[str, Ints], averaged: tuple[str, ...]) -> Floats:
        """(m, points) the weights, of a nested factor's levels only within their own level of the outer one."""
        plain = np.tile(weights, self._count)
        nested = plain.copy()
        moving = (*self._grid.kept, *averaged)
        for inner, outer, parents in self._nests:
            if inner not in moving:
                continue
            parent = parents[places[inner]]
            nested *= parent == places[outer] if outer in moving else parent >= 0
            if inner in averaged and not self._proportional:
                nested /= np.bincount(parents + 1)[parent + 1]
        nested = nested.reshape(self._count, -1)
        totals = nested.sum(axis=1, keepdims=True)
        return np.where(totals > 0, nested / np.maximum(totals, 1e-300), weights)

    def notes(self) -> list[str]:
        """Where the means are taken."""
        notes = []
        if self._averaged:
            how = ", in the observed proportions" if self._proportional else ""
            notes.append(f"Averaged over {', '.join(self._averaged)}{how}.")
        notes += [f"{inner} is nested in {outer}." for inner, outer, _ in self._nests]
        notes += self._notes_on_numbers()
        if self._corners:
            notes.append(f"{joined(self._corners)} has a corner there. The slope is that on the higher side.")
        return notes

    def _notes_on_numbers(self) -> list[str]:
        notes = []
        held = []
        two_valued = []
        for name, variable in self._grid.variables.items():
            value = variable.values.iloc[0]
            if len(variable.values) > 1 or name in self._grid.kept:
                continue
            column = self._grid.columns.get(name)
            is_number = isinstance(value, float)
            # The mean of a centred column is zero but for rounding.
            is_zero = is_number and column is not None and abs(value) < 1e-12 * column.abs().max()
            held.append(f"{name} = {0 if is_zero else value:.6g}" if is_number else f"{name} = {value}")
            if variable.observed is None and column is not None and column.nunique() == 2 and value == column.mean():
                two_valued.append(name)
        if self._mean_offset is not None:
            held.append(f"offset = {self._mean_offset:.6g}")
        if held:
            notes.append(f"At {', '.join(held)}.")
        for name in two_valued:
            notes.append(f"{name} has two values, and is held at its mean. C({name}) in the formula weighs both alike.")
        for name in self._grid.kept:
            variable = self._grid.variables[name]
            column = self._grid.columns.get(name)
            if variable.observed is None and column is not None and list(variable.values) == [column.mean()]:
                notes.append(f"{name} is a number, and is held at its mean. Choose its values with at=.")
        return notes
