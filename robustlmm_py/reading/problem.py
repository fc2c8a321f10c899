"""A checked data set and model in the user's own order and units, and its design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from ..design.core import Design, build_design
from ..design.identifiability import check_identified
from ..design.limits import check_variance_parameters
from ..design.names import Names
from ..design.structure import Structure
from ..exceptions import DataError, IdentifiabilityError, listing
from .recipe import Recipe


@dataclass(frozen=True)
class Problem:
    y: Floats  # (N,)
    exog: Floats  # (N, k)
    structure: Structure
    groups: Ints  # (N,) positions in group_labels
    names: Names
    index: pd.Index  # (N,) the user's row labels
    group_labels: pd.Index
    time_labels: pd.Index | None
    n_dropped: int  # rows with missing values
    rare_levels: tuple[str, ...]
    recipe: Recipe | None  # None for a model made from arrays

    @cached_property
    def design(self) -> Design:
        return build_design(self.y, self.exog, self.structure, self.groups, self.names)

    def check(self) -> Problem:
        structure, names, count = self.structure, self.names, len(self.group_labels)
        check_variance_parameters(structure.n_params)
        if not structure.n_params:
            raise DataError("The model has no random effect. Give re_formula, vc_formula or varcov a term.")
        if len(set(names.params)) < len(names.params):
            raise DataError(f"Two parameters have the same name, among {listing(names.params, 30)}. Rename one.")
        if count < 2:
            raise DataError(
                f"{names.groups!r} has only one group, and a mixed model needs several. Check the groups column. "
                "Crossed factors, written as components of one group, are not supported."
            )
        if count == len(self.y):
            raise DataError(
                f"Every group in {names.groups!r} has a single row, so nothing separates the random effects from "
                "the residual. Check the groups column, or use a robust regression such as statsmodels' RLM."
            )
        if len(self.y) <= self.exog.shape[1] + 1:
            raise DataError(f"{len(self.y)} rows are too few for {self.exog.shape[1]} fixed effects. Remove terms.")
        self._check_occasions()
        try:
            check_identified(self.design, names)
        except IdentifiabilityError as error:
            if not self.rare_levels:
                raise
            hint = f"Note that {listing(self.rare_levels)} occurs in at most two groups: is it a typing error?"
            raise IdentifiabilityError(f"{error} {hint}") from None
        return self

    def _check_occasions(self) -> None:
        occasions = self.structure.occasions
        if occasions is None or self.time_labels is None:
            return
        repeats = np.flatnonzero(pd.Index(self.groups * len(self.time_labels) + occasions).duplicated())
        if repeats.size:
            row = repeats[:1]
            raise DataError(
                f"The occasion {listing(self.time_labels[occasions[row]])} of {self.names.time!r} is repeated within "
                f"the group {listing(self.group_labels[self.groups[row]])} (row {listing(self.index[row])}). "
                "Remove duplicate rows, or leave time out."
            )
