"""Predictions for the population or for given groups, with their intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, dots, pair_codes, slices, stable_order
from ..design.core import Design
from ..design.correlations import ByLevel
from ..design.groupings import Grouping
from ..design.structure import Structure
from ..exceptions import DataError, NotAvailableError
from ..gaussian import Gaussian
from ..observation import Observation, TwoParts
from ..reading.new_rows import NewRows
from ..reading.problem import Problem
from ..results.fit import Fit
from .effects import Effects, effects_of
from .random_effects import terms_of
from .result import Prediction
from .strays import spread_widening, strays_of

# New points of a spatial field that join it at once. The work grows with the cube of the total.
_POINTS_AT_ONCE = 1000


def fitted_rows(problem: Problem) -> NewRows:
    everything = np.ones(len(problem.y), dtype=bool)
    offset = 0.0 if problem.offset is None else problem.offset
    series = problem.all_groupings[":".join(problem.series_columns)][0] if problem.series_columns else None
    trials = getattr(problem.observation, "trials", None)
    rows = NewRows(problem.index, everything, problem.exog, offset, problem.structure, problem.groups, series, trials)
    return rows if problem.zeros is None else replace(rows, zeros=fitted_rows(problem.zeros))


def observation_on(fit: Fit, rows: NewRows, conditional: bool, is_averaged: bool) -> Observation:
    """The zeros' random part is that of the rows' levels, or is averaged over, or is that of a typical one."""
    model = fit.observation if rows.sides is None else fit.observation.on_rows(rows.sides, len(rows.exog))
    if fit.zeros is None or not isinstance(model, TwoParts):
        return model
    model = replace(model, zero_effects=0.0)
    if rows.zeros is not None and conditional:
        linear = conditional_mean(fit.zeros, rows.zeros, effects_of(fit.zeros))
        return replace(model, zero_effects=linear - fixed_part(fit.zeros, rows.zeros))
    if rows.zeros is not None and is_averaged:
        return replace(model, zero_variance=_of_effects(fit.zeros, rows.zeros))
    return model


def _of_effects(fit: Fit, rows: NewRows) -> Floats:
    """z' G z for each row."""
    assert rows.structure is not None
    structure = fit.design.scaling.apply(rows.structure)
    every = np.arange(structure.n_rows)
    return np.maximum(fit.scaled.eta * fit.scaled.gamma[: structure.n_ratios] @ structure.entries(every, every), 0)


def fixed_part(fit: Fit, rows: NewRows) -> Floats:
    return fit.fixed_values(rows.exog) + rows.offset


def for_population(fit: Fit, rows: NewRows) -> Prediction:
    assert rows.structure is not None
    structure = _with_spreads(fit, rows, by_level=False)
    noise = fit.scaled.eta * fit.design.scaling.apply(structure).row_variances(fit.scaled.gamma)
    if (noise <= 0).any():
        raise NotAvailableError("The fitted covariance is not semi-definite, and gives some of these rows no variance.")
    if not fit.observation.has_free_scale:
        noise = _of_effects(fit, rows)
    return Prediction(fit, rows, fixed_part(fit, rows), rows.exog, np.zeros(len(noise)), noise, strays_of(fit, None))


def _with_spreads(fit: Fit, rows: NewRows, by_level: bool) -> Structure:
    """The new rows' structure, with the residual variances that the adaptive estimator expects of them.

    Given its level, a residual is t on kappa + m degrees of freedom with the scale h^(-1/2); in a new level, on kappa
    with the scale 1. It is replaced by the normal law of the same 95% range.
    """
    assert rows.structure is not None
    if not fit.modelled_spreads and fit.record.family is None:
        return rows.structure
    precisions = np.ones(len(rows.exog))
    for name, noise in fit.modelled_spreads.items():
        if np.isinf(noise.kappa) or not fit.observation.has_scale:
            continue
        examples = fitted_examples(fit.problem, rows, name) if by_level else np.full(len(precisions), -1)
        levels = fit.problem.all_groupings[name][0][examples]
        known = noise.precisions / spread_widening(noise.kappa + noise.dof) ** 2
        new = spread_widening(noise.kappa) ** -2
        precisions *= np.where(examples >= 0, known[levels], new)
    return rows.structure.with_precisions(precisions)


def with_level_variances(fit: Fit, rows: NewRows) -> Structure | None:
    """The new rows' structure, with the residual variance that is expected in each one's own levels."""
    if rows.structure is None:
        return None
    precisions = np.ones(len(rows.exog))
    for name, noise in fit.modelled_spreads.items():
        examples = fitted_examples(fit.problem, rows, name)
        known = noise.precisions * (1 - 2 / (noise.kappa + noise.dof))
        precisions *= np.where(examples >= 0, known[fit.problem.all_groupings[name][0][examples]], 1 - 2 / noise.kappa)
    return rows.structure.with_precisions(precisions)


def _matching_rows(fitted_keys: Ints, new_keys: Ints) -> Ints:
    """For each new key, one fitted row that has it, or -1."""
    known, examples = np.unique(fitted_keys, return_index=True)
    places = pd.Index(known).get_indexer(new_keys)
    return np.where(places >= 0, examples[places], -1)


def _term_examples(problem: Problem, rows: NewRows, index: int) -> Ints:
    """For each new row, a fitted row that shares its effects of this term, or -1."""
    assert rows.structure is not None and rows.groups is not None
    fitted = problem.structure.terms[index].levels
    new = rows.structure.terms[index].levels
    count = max(fitted.max(), new.max()) + 1
    return _matching_rows(problem.blocks * count + fitted, problem.blocks_of(rows.groups) * count + new)


def fitted_examples(problem: Problem, rows: NewRows, grouping: str) -> Ints:
    """For each new row, a fitted row in its level of this grouping, or -1."""
    assert rows.groups is not None
    if terms := terms_of(problem, grouping):
        return _term_examples(problem, rows, terms[0])
    if grouping in problem.groupings:
        return _matching_rows(problem.groups, rows.groups)
    if rows.series is None:
        return np.full(len(rows.groups), -1)
    return _matching_rows(problem.all_groupings[grouping][0], rows.series)


def conditional_mean(fit: Fit, rows: NewRows, effects: Effects) -> Floats:
    """The fixed part plus the effects of each row's levels, which are zero for a new level."""
    assert rows.structure is not None
    mean = fixed_part(fit, rows)
    if rows.structure is fit.problem.structure:
        return mean + dots(rows.structure.loadings(), effects.per_row)
    if rows.structure.has_links:
        mean += Joined(fit, rows, effects, in_series=False).linked_part()
    for index, term in enumerate(rows.structure.terms):
        if term.is_linked:
            continue
        examples = _term_examples(fit.problem, rows, index)
        values = effects.per_row[examples][:, fit.problem.structure.places_of([index])]
        mean += dots(term.columns, values) * (examples >= 0)
    return mean


def for_groups(fit: Fit, rows: NewRows, effects: Effects) -> Prediction:
    """The new rows join the fitted ones as cells that are not kept, each with a residual of its own."""
    joined = Joined(fit, rows, effects, in_series=False)
    noise = joined.noise()
    of_effects = effects.eta * (joined.sigma.diagonal[joined.new] - noise)
    noise = effects.eta * noise * fit.observation.has_free_scale
    mean = conditional_mean(fit, rows, effects)
    prediction = Prediction(fit, rows, mean, joined.slopes(), of_effects, noise, strays_of(fit, effects))
    if fit.observation.absorbs_intercept:
        prediction.intercept_share = joined.sigma.innovations(np.ones((len(joined.sigma.keep), 1)))[joined.new, 0]
    return prediction


def forecast(fit: Fit, rows: NewRows, effects: Effects) -> Prediction:
    """Likewise, but each new residual correlates with those of its series, which thus say part of it.

    `se_obs` is the error of the whole forecast; `se_mean` leaves out what the series cannot say.
    """
    parts = []
    correlation = fit.problem.structure.residual.correlation
    assert correlation is not None
    at_once = _POINTS_AT_ONCE if correlation.needs == "coordinates" else len(rows.exog)
    for chosen in slices(len(rows.exog), at_once):
        joined = Joined(fit, some_rows(rows, chosen), effects, in_series=True)
        sigma = joined.sigma
        unforeseen = sigma.residual_diagonal[joined.new]
        of_effects = np.maximum(sigma.diagonal[joined.new] - unforeseen, 0)
        parts.append((joined.expected_residuals(), joined.slopes(), effects.eta * of_effects, effects.eta * unforeseen))
    residuals, slopes, of_effects, of_noise = map(np.concatenate, zip(*parts, strict=True))
    mean = conditional_mean(fit, rows, effects) + residuals
    return Prediction(fit, rows, mean, slopes, of_effects, of_noise, strays_of(fit, effects))


def some_rows(rows: NewRows, chosen: slice | Ints) -> NewRows:
    assert rows.structure is not None and rows.groups is not None
    series = None if rows.series is None else rows.series[chosen]
    sides = rows.sides and {side: columns[chosen] for side, columns in rows.sides.items()}
    rows = replace(rows, exog=rows.exog[chosen], structure=rows.structure.take(chosen), groups=rows.groups[chosen])
    return replace(rows, series=series, sides=sides, zeros=rows.zeros and some_rows(rows.zeros, chosen))


class Joined:
    """The Gaussian model of the new rows together with the fitted rows of their groups. `new` holds their places."""

    def __init__(self, fit: Fit, rows: NewRows, effects: Effects, in_series: bool, n_history: int = 0) -> None:
        """The first `n_history` new rows are a history, and always join their series."""
        assert rows.groups is not None
        problem = fit.problem
        new_blocks = problem.blocks_of(rows.groups)
        old = np.flatnonzero(np.isin(problem.blocks, new_blocks))
        groups = np.concatenate([problem.blocks[old], new_blocks])
        new_structure = _in_series(_with_spreads(fit, rows, by_level=True), problem, rows, in_series, n_history)
        structure = fit.structure_with_spreads.take(old).followed_by(new_structure)
        design = _in_blocks(fit, structure, np.vstack([problem.exog[old], rows.exog]), groups)
        order = design.order
        self._structure = design.structure
        self._x = design.x
        self._residuals = np.append((problem.y - effects.fitted)[old] * effects.used[old], np.zeros(len(rows.exog)))[
            order
        ]
        working = problem.y if fit.record.family is None else fit.record.family.working
        self.from_fixed_part = np.append((working - problem.mean(fit.record.beta))[old], np.zeros(len(rows.exog)))[
            order
        ]
        self._residual_params = effects.gamma[self._structure.n_ratios :]
        keep = np.append(effects.used[old], np.zeros(len(rows.exog), dtype=bool))[order]
        self.sigma = Gaussian(design, keep).at(effects.gamma)
        self.new = np.argsort(order)[len(old) :]

    def noise(self) -> Floats:
        """Each new row's residual variance, over eta."""
        return self._structure.residual.entries(self.new, self.new, self._residual_params)

    def slopes(self) -> Floats:
        """The derivatives of the predictions in beta."""
        return self.sigma.innovations(self._x)[self.new] if self._x.size else self._x[self.new]

    def linked_part(self) -> Floats:
        """What the fitted rows say of the linked terms at each new row."""
        places = self._structure.places_of(
            [index for index, term in enumerate(self._structure.terms) if term.is_linked]
        )
        return dots(self.sigma.effects(self.from_fixed_part) * places, self._structure.loadings())[self.new]

    def expected_residuals(self) -> Floats:
        """R_new,old R_old^-1 times the residuals of the cells used."""
        return -self.sigma.residual_innovations(self._residuals[:, None])[self.new, 0]


def design_of(fit: Fit, rows: NewRows) -> Design:
    """These rows by themselves, in their own series, with the spreads of any levels that were fitted."""
    assert rows.groups is not None
    structure = _with_spreads(fit, rows, by_level=True)
    correlation = structure.residual.correlation
    if correlation is not None:
        levels = correlation.levels if isinstance(correlation, ByLevel) else None
        correlation = correlation.on_other_rows(_series_examples(fit.problem, rows)[1], correlation.times, levels)
        structure = replace(structure, residual=replace(structure.residual, correlation=correlation))
    return _in_blocks(fit, structure, rows.exog, fit.problem.blocks_of(rows.groups))


def _in_blocks(fit: Fit, structure: Structure, exog: Floats, blocks: Ints) -> Design:
    """The fit's design on other rows, sorted by block, with the user's own fixed columns and no response."""
    order = stable_order(blocks)
    sizes = np.bincount(blocks)
    return replace(
        fit.design,
        y=np.zeros(len(order)),
        x=exog[order],
        structure=fit.design.scaling.apply(structure).take(order),
        offsets=np.append(0, np.cumsum(sizes[sizes > 0])),
        order=order,
        cache={},
    )


def _in_series(structure: Structure, problem: Problem, rows: NewRows, joins: bool, n_history: int) -> Structure:
    """With each new row in its fitted series if it `joins` one, and otherwise in a series that no other row is in."""
    new = structure.residual.correlation
    fitted = problem.structure.residual.correlation
    if new is None or fitted is None:
        return structure
    series = fitted.series.max() + 1 + np.arange(structure.n_rows)
    levels = new.levels if isinstance(new, ByLevel) else None
    if joins or n_history:
        examples, shared = _series_examples(problem, rows)
        is_joined = joins | (np.arange(len(series)) < n_history)
        if n_history:
            series = np.where(is_joined, series.max() + 1 + shared, series)
        series = np.where(is_joined & (examples >= 0), fitted.series[examples], series)
        if isinstance(fitted, ByLevel) and ((examples >= 0) & (fitted.levels[examples] != levels)).any():
            raise DataError("A new row is in another level of correlation_by than the rest of its series.")
    return replace(
        structure, residual=replace(structure.residual, correlation=fitted.on_other_rows(series, new.times, levels))
    )


def _series_examples(problem: Problem, rows: NewRows) -> tuple[Ints, Ints]:
    """For each new row, a fitted row of its series or -1; and a code that the new rows of one series share."""
    correlation = problem.structure.residual.correlation
    assert correlation is not None and rows.groups is not None and rows.structure is not None
    series = Grouping(pair_codes(problem.blocks, correlation.series))
    if series.count == 1:
        return 0 * rows.groups, 0 * rows.groups
    for name, (codes, labels) in problem.all_groupings.items():
        if len(labels) == series.count and series.is_inside(Grouping(codes)):
            terms = terms_of(problem, name)
            shared = (
                rows.structure.terms[terms[0]].levels if terms else rows.groups if rows.series is None else rows.series
            )
            return fitted_examples(problem, rows, name), shared
    raise NotAvailableError("The series of this model's correlation are not the levels of any of its groupings.")
