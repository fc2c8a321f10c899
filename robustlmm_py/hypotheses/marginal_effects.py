"""The effect of one variable, averaged over the fitted rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .._typing import Label, NameOrNames, Unchecked
from ..display.frames import ResultTable, ShownAsTable
from ..display.labels import spelled
from ..estimators.options import number
from ..exceptions import OptionError, listing
from ..observation import Hurdle, TwoParts
from ..observation.transformations import Unknown
from ..prediction.new_rows import fixed_part
from ..prediction.observed_means import observed_notes
from ..prediction.scales import Scale, errors_of
from ..reading.values import combine, factorise
from ..results.fit import Fit
from ..results.noise import stray_cells
from ..results.other_answer import opinion_on_table, second_fit
from .comparisons import Alternative, tested
from .counterfactuals import rows_with
from .grid_variables import GridVariables, listed
from .slopes import short_spans

# A variable with more distinct values cannot be meant as `by`.
_MOST_PANELS = 200


class MarginalEffects(ShownAsTable):
    """Average slopes, or average differences from a reference level. `fit.marginal_effects` makes them.

    Attributes
    ----------
    table : ResultTable
        `estimate`, `std_err`, `df`, `lower`, `upper`, `t` and `pvalue`.
    """

    table: ResultTable

    def __init__(
        self,
        fit: Fit,
        variable: str,
        by: NameOrNames | None,
        at: Mapping[str, Unchecked] | None,
        scale: str | None,
        alpha: float,
        part: str = "all",
    ) -> None:
        self._fit = fit
        if scale is None:
            scale = "link" if isinstance(fit.observation.transformation, Unknown) else "mean"
        whole = Scale(fit, scale, part=part)
        self._scales = whole.by_category() or {None: whole}
        grid = GridVariables(fit.problem, [], at, None)
        name = grid.column_meant(variable)
        settings = {column: list(grid.variables[column].values) for column in map(grid.column_meant, at or ())}
        panels = self._panels(listed(by))
        found = {}
        for values, (panel, rows) in product(product(*settings.values()), panels.items()):
            setting = dict(zip(settings, values, strict=True))
            for label, parts in self._effects(grid, name, rows, setting).items():
                for category, effect in zip(self._scales, parts, strict=True):
                    found[(label, *panel, *values, *(() if category is None else (category,)))] = effect
        estimates, gradient = np.hsplit(np.array(list(found.values())), [1])
        errors = errors_of(fit, gradient)
        df = fit.df_of(gradient)
        table = pd.DataFrame({"estimate": estimates[:, 0], "std_err": errors, "df": df})
        table = table.mask(pd.Series(np.isnan(errors)), axis=0)
        table = tested(table, gradient[:, :0], "none", Alternative(), number("alpha", alpha, high=1))
        names = ["contrast", *listed(by), *settings, *(() if None in self._scales else ("category",))]
        index = pd.MultiIndex.from_tuples(list(found), names=names)
        table = table.set_axis(index if len(names) > 1 else index.get_level_values(0))
        plain = second_fit(fit)
        theirs = None if plain is None else MarginalEffects(plain, variable, by, at, scale, alpha, part).table
        self.table = ResultTable.of(
            table,
            f"Average effect of {name} on {what_is_shown(whole)}",
            [
                "Averaged over the fitted rows. P-values and intervals are not adjusted.",
                *notes_on_part(whole),
                *fit.cautions,
                *opinion_on_table(fit, table, theirs),
                *observed_notes(whole, [name]),
            ],
        )

    def _shown_table(self) -> ResultTable:
        return self.table

    def _panels(self, by: list[str]) -> dict[tuple[Label, ...], Ints]:
        """The rows of each level of `by`, without any that were set aside for a wild predictor."""
        problem = self._fit.problem
        used = ~stray_cells(self._fit) | (not self._fit.record.robustness.n_leverage)
        if not by:
            return {(): np.flatnonzero(used)}
        frame = problem.frame()
        if unknown := [name for name in by if name not in frame]:
            raise OptionError(f"by={listing(unknown)} is not a column of the model. Choose from {listing(frame, 20)}.")
        codes, labels = combine([frame[name].reset_index(drop=True) for name in by])
        if len(labels) > _MOST_PANELS:
            raise OptionError(f"by has {len(labels):,} levels. For a number, choose its values with at=.")
        keys = list(labels) if len(by) > 1 else [(label,) for label in labels]
        return {key: rows for code, key in enumerate(keys) if len(rows := np.flatnonzero(used & (codes == code)))}

    def _averages(self, rows: Ints, settings: Mapping[str, Unchecked], factors: Floats | float = 1.0) -> Floats:
        """(scales, 1 + P) the mean over these rows of the factors times each value, and of that times its gradient."""
        first = next(iter(self._scales.values()))
        new = rows_with(self._fit.problem, rows, settings, first.needs_variances)
        linear = fixed_part(self._fit, new)
        weights = np.broadcast_to(factors, len(rows)) / len(rows)
        parts = (scale.on(new).at(linear, new.exog, new.structure) for scale in self._scales.values())
        return np.array([np.append(weights @ part.values, weights @ part.gradient) for part in parts])

    def _linear(self, rows: Ints, setting: dict[str, Unchecked], name: str, chosen: Ints, values: Floats) -> Floats:
        new = rows_with(self._fit.problem, rows[chosen], setting | {name: values}, False)
        return new.exog @ self._fit.record.beta + new.offset

    def _effects(self, grid: GridVariables, name: str, rows: Ints, setting: dict[str, Unchecked]) -> dict[str, Floats]:
        column = grid.columns[name]
        if not grid.is_covariate(name) or (column.nunique() == 2 and name not in setting):
            if name in setting:
                raise OptionError(f"The levels of {name!r} are all compared, so leave it out of at.")
            levels = list(factorise(column)[1])
            reference = levels[grid.reference_of(name, self._fit.problem)]
            base = self._averages(rows, setting | {name: reference})
            others = [level for level in levels if level != reference]
            return {
                f"{spelled(level)} - {spelled(reference)}": self._averages(rows, setting | {name: level}) - base
                for level in others
            }
        grid.meant_as_trend(name)
        numbers = column.to_numpy(dtype=float)
        centres = np.full(len(rows), float(setting[name])) if name in setting else numbers[rows]
        low, high = short_spans(partial(self._linear, rows, setting, name), centres, numbers, name)
        ends = [self._averages(rows, setting | {name: end}, 1 / (high - low)) for end in (low, high)]
        return {name: ends[1] - ends[0]}


def what_is_shown(scale: Scale) -> str:
    """Such as 'the mean of Reaction'."""
    fit = scale.fit
    observation = fit.observation
    if scale.part == "zero":
        kind = "a zero" if isinstance(observation, Hurdle) else "an extra zero"
        return f"the {'logit' if scale.name == 'link' else 'probability'} of {kind}"
    if scale.name == "link" or scale.is_link:
        is_left_side = observation.has_scale and (fit.problem.measured is None)
        return fit.problem.names.response if is_left_side else f"the linear predictor of {fit.problem.names.response}"
    response = observation.transformation.response
    if scale.by_category():
        return f"the probabilities of {response}"
    return f"the mean of {response}" if scale.name == "mean" else f"the typical value of {response}"


def notes_on_part(scale: Scale) -> list[str]:
    """Where a table is not of the whole response."""
    if not isinstance(scale.fit.observation, TwoParts) or scale.part == "zero":
        return []
    zeros = "the zeros" if isinstance(scale.fit.observation, Hurdle) else "the extra zeros"
    if scale.part == "conditional":
        return [f"These leave out {zeros}."]
    if scale.is_link and "zeros" in scale.fit.observation.regressors:
        return [f"These leave out {zeros}. scale='mean' or 'response' includes them."]
    return []
