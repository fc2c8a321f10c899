"""A checked data set and model in the user's own order and units, and its design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Bools, Floats, Ints
from .._typing import Label, Unchecked
from ..design.core import ColumnNames, Design, build_design, with_family
from ..design.linked import Latent
from ..design.penalty import Penalty, Smooth
from ..design.structure import Structure
from ..design.terms import Term
from ..estimators.options import number
from ..exceptions import OptionError
from ..observation import GAUSSIAN, Censored, Hurdle, Observation
from ..observation.transformations import BoxCox
from .left_side import saved_transformation
from .limits import limits_under
from .names import Names, TermNames
from .recipe import Recipe
from .rows import ONE_FIELD
from .source import Source
from .times import Clock
from .values import combine


@dataclass(frozen=True)
class Problem:
    y: Floats  # (N,) with the offset still in it
    exog: Floats  # (N, k)
    structure: Structure
    groups: Ints  # (N,) positions in group_labels; with crossed factors, those of the first one written
    names: Names
    index: pd.Index  # (N,) the user's row labels
    group_labels: pd.Index
    time_labels: pd.Index | None
    n_dropped: int  # rows with missing values
    rare_levels: tuple[str, ...]
    recipe: Recipe | None  # None for a model made from arrays
    offset: Floats | None = None  # (N,) the sum of offset= and the formula's offsets
    crossed: bool = False  # whether a term or a correlation ties rows of different `groups`
    whole_groups: bool = False  # see `Design`
    clock: Clock | None = None  # of a correlation that needs times
    scale_origin: Floats | float = 0.0  # (m,) what was taken from the columns of scale_formula
    observation: Observation = GAUSSIAN
    measured: Floats | None = None  # (N,) the response before Box and Cox's transformation, if y is after it
    empty_cell_terms: tuple[str, ...] = ()  # interactions of which some combination of levels has no row
    remarks: tuple[str, ...] = ()  # on how the data were read
    source: Source | None = None  # of a model from a formula that has a time, or dropped rows
    smooths: tuple[Smooth, ...] = ()
    prior: float | None = None
    zeros: Problem | None = None  # whether each response is zero, if that has random terms

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before the observation model was stored gets the one that its formula spells out."""
        vars(self).update(state)
        if "observation" not in state and self.recipe is not None:
            transformation = saved_transformation(self.recipe.sides, self.recipe.table, self.y)
            vars(self)["observation"] = Observation(transformation)

    @cached_property
    def design(self) -> Design:
        names = self.names
        columns = ColumnNames(names.fixed, [_effect_titles(term) for term in names.random], names.scale, names.gamma)
        is_linear = self.observation.is_linear
        y = self.y - self.offset if is_linear and self.offset is not None else self.y
        exog = np.column_stack([np.ones(len(y)), self.exog]) if self.observation.absorbs_intercept else self.exog
        design = build_design(
            y, exog, self.structure, self.blocks, columns, partial(_predictors, self.exog, self.recipe)
        )
        design = replace(design, whole_groups=self.whole_groups)
        if self.smooths or self.prior is not None:
            penalty = Penalty(self.smooths, self.prior, self.exog.std(axis=0))
            design = replace(design, penalty=penalty.take(design.order))
        return design if is_linear else with_family(design, self.observation, self.offset)

    def with_prior(self, prior: Unchecked) -> Problem:
        if prior is None:
            return self
        if self.observation.has_scale:
            raise OptionError("prior is for separation under family=, which a Gaussian response cannot have.")
        return replace(self, prior=number("prior", prior, 1e-6, 1e6), zeros=self.zeros and self.zeros.with_prior(prior))

    @property
    def latent_terms(self) -> list[Latent]:
        return [term for term in self.structure.terms if isinstance(term, Latent)]

    @property
    def blocks(self) -> Ints:
        """(N,) rows of different blocks are independent. The terms' levels and the series are numbered within them."""
        return self.blocks_of(self.groups)

    def blocks_of(self, groups: Ints) -> Ints:
        return np.zeros_like(groups) if self.crossed else groups

    @property
    def outer_groupings(self) -> dict[str, tuple[Ints, pd.Index]]:
        """Those that lie within no independent group: the groups themselves, or all crossed factors."""
        if not self.crossed:
            return {self.names.groups: (self.groups, self.group_labels)}
        latent = {names.grouping for term, names in self.named_terms if isinstance(term, Latent)}
        return {name: levels for name, levels in self.groupings.items() if name not in latent}

    @property
    def named_terms(self) -> list[tuple[Term, TermNames]]:
        return list(zip(self.structure.terms, self.names.random, strict=True))

    @property
    def is_blank(self) -> Bools:
        """(k,) the coefficients that are not shown: those dropped, and those of an empty combination."""
        design = self.design
        blank = design.is_dropped
        for alias in design.aliases.T:
            last = np.flatnonzero(alias)[-1]
            if any(first <= last < stop for first, stop in map(self.names.terms.__getitem__, self.empty_cell_terms)):
                blank = blank | (alias != 0)
        return blank

    def with_response(self, y: Floats) -> Problem:
        """The same model of other values, which any limits censor. It shares this one's design, and its row order."""
        design = self.design
        observation = self.observation.for_responses(y)
        if isinstance(observation, Censored):
            y, observation = observation.censor(y)
        zeros = self.zeros and self.zeros.with_response(1.0 * (observation.observed(y) == 0))
        other = replace(self, y=y, observation=observation, zeros=zeros)
        shifted = y - self.offset if observation.is_linear and self.offset is not None else y
        vars(other)["design"] = replace(design, y=shifted[design.order], observation=observation.take(design.order))
        return other

    def fixed_columns(self, encoded: Floats) -> Floats:
        """From all that the fixed formula encodes, which has an intercept even where thresholds stand in for it."""
        return encoded[..., int(self.observation.absorbs_intercept) :]

    def with_power(self, power: float, is_estimated: bool = True) -> Problem:
        """Under another power of Box and Cox."""
        observation = self.observation
        old = observation.transformation
        assert isinstance(old, BoxCox) and self.measured is not None
        new = replace(old, power=power, is_estimated=is_estimated)
        observation = replace(observation, transformation=new)
        if isinstance(observation, Censored):
            limits = (
                np.where(np.isfinite(limit), old.undo(np.asarray(limit)), limit)
                for limit in (observation.low, observation.high)
            )
            observation = replace(observation, **limits_under(new, *limits))  # type: ignore[arg-type]
        return replace(self, y=new.apply(self.measured), observation=observation)

    def design_at_power(self, power: float) -> Design:
        """That problem's design, with the rows in the order of this one's."""
        other = self.with_power(power)
        design = self.design
        if not self.observation.is_linear:
            return replace(design, y=other.y[design.order], observation=other.observation.take(design.order))
        return design.with_response((other.y - (0 if self.offset is None else self.offset))[design.order])

    @property
    def log_jacobian(self) -> float:
        """What makes the likelihood that of the response as it was measured, under Box and Cox's transformation."""
        transformation = self.observation.transformation
        if not isinstance(transformation, BoxCox) or self.measured is None:
            return 0.0
        return (transformation.power - 1) * float(
            np.sum(transformation.log_ratios(self.measured) * self.observation.is_exact)
        )

    @property
    def left_side(self) -> Floats:
        """(N,) the response as the formula's left side gives it."""
        if self.measured is None:
            return self.y
        return self.measured * self.observation.is_exact if isinstance(self.observation, Hurdle) else self.measured

    def mean(self, beta: Floats) -> Floats:
        """(N,) the fixed part with the offset."""
        return self.exog @ beta + (0 if self.offset is None else self.offset)

    def frame(self) -> pd.DataFrame:
        """A copy of the rows and columns used, under the user's index."""
        names = self.names
        residual = self.structure.residual
        sources = self.recipe.sources if self.recipe else {}
        if self.recipe is None:
            columns: dict[Label, ArrayLike] = {
                names.response: self.y,
                **dict(zip(names.fixed, self.exog.T, strict=True)),
            }
        else:
            columns = dict(self.recipe.table.items())
        for what, title, labels, codes in (
            ("groups", names.groups, self.group_labels, self.groups),
            ("time", names.time, self.time_labels, self.structure.occasions),
        ):
            if labels is not None:
                for level, name in enumerate(sources.get(what) or [title]):
                    columns.setdefault(
                        name, (labels.get_level_values(level) if sources.get(what) else labels.to_flat_index())[codes]
                    )
        if residual.weights is not None and self.observation.has_free_scale:
            columns.setdefault((*sources.get("weights", ()), "weights")[0], residual.weights)
        if (given := self.given_offset()) is not None:
            columns.setdefault((*sources.get("offset", ()), "offset")[0], given)
        return pd.DataFrame(columns, copy=True).set_axis(self.index)

    def given_offset(self) -> Floats | None:
        """What came through offset=, and not through the formula."""
        if self.recipe is None or self.offset is None:
            return self.offset
        if "offset" not in self.recipe.sources:
            return None
        in_formula = self.recipe.fitted_encoder("offset").values.values()
        return self.offset - np.sum([np.asarray(values)[:, 0] for values in in_formula], axis=0)

    def reported(self, gamma: Floats) -> tuple[Floats, Floats]:
        """gamma as it stands in `params`, and each entry's derivative."""
        values = gamma.copy()
        slopes = np.ones(len(gamma))
        span = self.structure.correlation_span
        if (correlation := self.structure.residual.correlation) is not None:
            values[span], slopes[span] = correlation.reported(gamma[span])
        for place, term in enumerate(self.latent_terms, span.start):
            values[place], slopes[place] = term.reported(gamma[place])
        return values, slopes

    def from_reported(self, values: Floats) -> Floats:
        gamma = values.copy()
        span = self.structure.correlation_span
        if (correlation := self.structure.residual.correlation) is not None:
            gamma[span] = correlation.from_reported(values[span])
        return gamma

    def in_data_units(self, gamma: Floats, eta: float) -> Floats:
        """(J + 1,) variances and covariances times eta, the other parameters as reported, and eta."""
        return np.append(self.reported(gamma)[0] * np.where(self.structure.is_over_eta, eta, 1), eta)

    @cached_property
    def groupings(self) -> dict[str, tuple[Ints, pd.Index]]:
        """Each grouping factor by name, with the rows' codes and the levels' labels."""
        found = {}
        for term, names in self.named_terms:
            if names.grouping not in found:
                found[names.grouping] = self._levels(term, names)
        has_groups = any(names.levels is None for names in self.names.random) or self.crossed
        has_groups &= self.names.groups in found or not self.latent_terms
        if self.is_one_field and found:
            return found
        return found if has_groups else {self.names.groups: (self.groups, self.group_labels)} | found

    @cached_property
    def all_groupings(self) -> dict[str, tuple[Ints, pd.Index]]:
        """`groupings`, and the series of a correlation where groups= names them beside lme4's terms."""
        columns = self.series_columns
        if self.recipe is None or not columns or ":".join(columns) in self.groupings:
            return self.groupings
        return self.groupings | {":".join(columns): combine([self.recipe.table[name] for name in columns])}

    @property
    def series_columns(self) -> tuple[str, ...]:
        """The columns that groups= names beside lme4's terms, in a model with a correlation."""
        named = None if self.recipe is None else self.recipe.arguments.get("groups")
        if named is None or self.structure.residual.correlation is None:
            return ()
        return (named,) if isinstance(named, str) else tuple(named)

    def _levels(self, term: Term, names: TermNames) -> tuple[Ints, pd.Index]:
        if names.levels is None:
            return self.groups, self.group_labels
        if isinstance(term, Latent):
            return term.nodes_in(self.blocks)[0], names.levels
        if not names.within_groups:
            return term.levels, names.levels
        cells, codes = np.unique(self.groups * len(names.levels) + term.levels, return_inverse=True)
        parts = self.group_labels[cells // len(names.levels)], names.levels[cells % len(names.levels)]
        return codes, pd.MultiIndex.from_arrays(
            [part.get_level_values(i) for part in parts for i in range(part.nlevels)]
        )

    @property
    def is_one_field(self) -> bool:
        """Whether all rows are points of a single spatial field, and there is no random term; or else of no groups."""
        correlation = self.structure.residual.correlation
        is_spatial = correlation is not None and correlation.needs == "coordinates"
        is_ungrouped = self.names.groups == ONE_FIELD and not self.observation.is_linear
        return is_ungrouped or (is_spatial and len(self.group_labels) == 1 and not self.structure.terms)


def _effect_titles(term: TermNames) -> tuple[str, ...]:
    """For messages about a block's columns."""
    variances = tuple(name.removesuffix(" Var") for name in term.params if name.endswith(" Var"))
    return variances if len(variances) == len(term.columns) else term.columns


def _predictors(exog: Floats, recipe: Recipe | None) -> list[Floats]:
    """The numeric variables of the fixed part; for a model from arrays, its columns."""
    if recipe is None:
        # The zeros of a factor-by-number interaction are not values of the number.
        return [np.where((column == 0) & (np.mean(column == 0) > 0.25), np.nan, column) for column in exog.T]
    names: dict[str, None] = {}
    alone = []
    for code in recipe.codes("fixed"):
        values = recipe.fitted_values(code)
        if not isinstance(values, np.ndarray):
            continue
        numeric = [name for name in recipe.columns_in(code) if recipe.table[name].dtype.kind in "if"]
        names |= dict.fromkeys(numeric)
        if not numeric:
            # A term that uses no numeric column, such as a matrix of the caller's, stands for itself.
            alone += list(values.T)
    return [recipe.table[name].to_numpy(dtype=float) for name in names] + alone
