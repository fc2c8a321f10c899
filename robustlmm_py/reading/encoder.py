"""The columns of one side of a formula. Its factors are evaluated first, so that they can be checked and sized."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import patsy

from .._arrays import Floats
from .._typing import Foreign
from ..design.limits import MAX_COLUMNS
from ..exceptions import DataError, FormulaError, listing
from .factors import Levels
from .formulas import Factors
from .values import lookup

Values = Mapping[str, "Levels | Floats"]


class Encoder:
    """Terms, with the values that their factors had on the `length` rows that were fitted."""

    def __init__(self, terms: tuple[Factors, ...], values: Values, length: int) -> None:
        self.terms = terms
        self.values = values
        self.length = length
        self.factors = {code: value for code, value in values.items() if isinstance(value, Levels)}

    def count_columns(self) -> int:
        """The number of columns, or a lower bound that is quick to find if they are too many."""

        def width(value: Levels | Floats) -> int:
            if not isinstance(value, Levels):
                return int(value.shape[1])
            return len(value.labels) if value.contrast is None else max(len(value.labels) - 1, 2)

        widths = {code: width(value) for code, value in self.values.items()}
        least = max((len(self.terms), *(math.prod(widths[code] for code in term) for term in self.terms)))
        coded = any(value.contrast is not None for value in self.factors.values())
        return least if least > MAX_COLUMNS * (4 if coded else 1) else len(self.names)

    @cached_property
    def _info(self) -> Foreign:
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        few = {code: _first_row(value) for code, value in self.values.items()}
        try:
            return patsy.design_matrix_builders([terms], lambda: iter([_for_patsy(few)]), patsy.EvalEnvironment([]))[0]
        except (patsy.PatsyError, ValueError, IndexError) as error:
            raise FormulaError(f"The formula's columns cannot be built: {error}") from error

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._info.column_names)

    @property
    def spans(self) -> dict[Factors, slice]:
        """The columns of each term."""
        return {tuple(factor.name() for factor in term.factors): span for term, span in self._info.term_slices.items()}

    def matrix(self, values: Values | None = None, length: int | None = None) -> Floats:
        """The columns, for the fitted rows or for other values of the factors."""
        recoded = self.values
        if values is not None:
            recoded = {code: self._recoded(code, values[code]) for code in self.values}
        out = np.empty((self.length if length is None else length, len(self.names)), order="F")
        done = 0
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                columns = _columns_of(subterm, recoded, len(out))
                out[:, done : done + columns.shape[1]] = columns
                done += columns.shape[1]
        return out

    def _recoded(self, code: str, new: Levels | Floats) -> Levels | Floats:
        fitted = self.values[code]
        if not isinstance(new, Levels) or not isinstance(fitted, Levels):
            return new
        codes = lookup(fitted.labels, new.labels)[new.codes]
        if (codes < 0).any():
            raise DataError(
                f"{code!r} has the level {listing(new.labels[np.unique(new.codes[codes < 0])])}, unseen in the "
                f"fit. Use one of {listing(fitted.labels)}, or drop those rows."
            )
        return Levels(codes, fitted.labels, fitted.contrast)

    def categorical_terms(self) -> Iterator[dict[str, Levels]]:
        for term in self.terms:
            if found := {code: self.factors[code] for code in term if code in self.factors}:
                yield found

    def codings(self) -> dict[str, tuple[tuple[str, ...], Floats]]:
        """For each factor that is a term by itself, its levels and their rows of the design."""
        out = {}
        for term, parts in self._info.term_codings.items():
            if len(term.factors) == len(parts) == 1 and term.name() in self.factors:
                coding = parts[0].contrast_matrices[term.factors[0]].matrix
                out[term.name()] = tuple(map(str, self.factors[term.name()].labels)), np.asarray(coding, dtype=float)
        return out

    def reduced_codings(self) -> dict[str, Floats]:
        """The contrast matrices that have too few columns to tell all of a factor's levels apart."""
        found = {}
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                for factor, contrast in subterm.contrast_matrices.items():
                    if contrast.matrix.shape[1] < len(contrast.matrix) - 1:
                        found[factor.name()] = contrast.matrix
        return found

    def sum_coded(self) -> Encoder:
        """The same columns' span, with effects that sum to zero. A contrast of reduced rank is centred instead."""
        reduced = {code: coding - coding.mean(axis=0) for code, coding in self.reduced_codings().items()}
        recoded = {
            code: replace(factor, contrast=reduced.get(code, patsy.Sum)) for code, factor in self.factors.items()
        }
        return Encoder(self.terms, {**self.values, **recoded}, self.length)


def _columns_of(subterm: Foreign, values: Values, length: int) -> Floats:
    """All products of one column from each factor. In patsy's order, the first factor runs fastest."""
    product = np.ones((1, 1))
    for factor in subterm.factors:
        value = values[factor.name()]
        columns = subterm.contrast_matrices[factor].matrix[value.codes] if isinstance(value, Levels) else value
        if factor is subterm.factors[0]:
            product = columns
        else:
            product = (columns[..., None] * product[:, None]).reshape(length, columns.shape[1] * product.shape[1])
    return product


def _first_row(value: Levels | Floats) -> Levels | Floats:
    return value.take(np.zeros(1, dtype=np.intp)) if isinstance(value, Levels) else value[:1]


def _for_patsy(values: Values) -> dict[str, pd.Categorical | Floats]:
    return {code: value.for_patsy() if isinstance(value, Levels) else value for code, value in values.items()}
