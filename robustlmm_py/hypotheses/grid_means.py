"""The table of means or slopes on a reference grid, on any scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._typing import NameOrNames, Unchecked
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import choice, number
from ..exceptions import OptionError
from ..prediction.observed_means import observed_notes
from ..prediction.scales import Scale, Scaled, errors_of
from ..reading.new_columns import own_sides
from ..reading.new_rows import NewRows
from ..results.fit import Fit, t_quantile
from ..results.other_answer import opinion_on_table, second_fit
from .counterfactuals import rows_with
from .families import Level
from .grid_variables import GridVariables, listed
from .marginal_effects import notes_on_part, what_is_shown
from .reference_grid import ReferenceGrid

# A mean is averaged over the variances of at most so many fitted rows.
_ROWS_FOR_VARIANCES = 300
_NOT_ESTIMABLE = "What is NaN cannot be estimated: no row with weight informs it."


class GridMeans(ShownAsTable):
    """What `MarginalMeans` compares."""

    table: ResultTable
    # The same means of the plain fit, beside a robust one. Older pickles lack them.
    _plain: GridMeans | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Means that release 0.3.0 pickled knew only whether they had been transformed back."""
        vars(self).update(state)
        if "_scale" not in state:
            self._scale = Scale(self._fit, "response" if state.get("_transform") else "link")
            self._is_ordered = True

    def __init__(
        self,
        fit: Fit,
        factor: NameOrNames | None,
        by: NameOrNames | None,
        at: Mapping[str, Unchecked] | None,
        trend: str | None,
        alpha: float,
        weights: str = "equal",
        scale: str = "link",
        part: str = "all",
    ) -> None:
        self._fit = fit
        self._alpha = number("alpha", alpha, high=1)
        variables = GridVariables(fit.problem, [*listed(by), *listed(factor)], at, trend)
        proportional = choice("weights", weights, ("equal", "proportional")) == "proportional"
        grid = ReferenceGrid(fit.problem, variables, proportional)
        self._contrasts = grid.contrasts
        self._offsets = grid.offsets
        self._notes = grid.notes()
        self._by = variables.kept[: len(listed(by))]
        self._factors = variables.kept[len(self._by) :]
        self._levels = list(product(*(variables.variables[name].values for name in self._factors)))
        self._panels = list(product(*(variables.variables[name].values for name in self._by)))
        self._scale = Scale(fit, scale, part=part)
        self._notes += notes_on_part(self._scale)
        response = fit.problem.names.response
        if not fit.observation.has_scale or fit.problem.measured is not None:
            response += " on the scale of the model"
        self._what = f"Mean {response}" if trend is None else f"Slope of {response} in {variables.trend}"
        if not self._scale.is_link and trend is not None:
            raise OptionError("A trend is on the scale of the model. Leave out scale=, or use marginal_effects.")
        first = variables.columns.get(self._factors[0]) if self._factors else None
        is_categorical = first is None or isinstance(first.dtype, pd.CategoricalDtype)
        self._is_ordered = is_categorical or self._factors[0] in (at or ())
        self._scaled = {} if self._scale.is_link else self._on_scale(variables, at or {}, proportional)
        theirs = None
        if (plain := second_fit(fit)) is not None:
            self._plain = type(self)(plain, factor, by, at, trend, alpha, weights, scale, part)
            theirs = self._plain.table
        self.table = self._with_opinions(self._table_of_means(), theirs)

    def _with_opinions(self, table: ResultTable, theirs: ResultTable | None) -> ResultTable:
        opinions = opinion_on_table(self._fit, table, theirs) + observed_notes(self._scale, self._factors + self._by)
        return ResultTable.of(table, table.title, [*table.notes, *opinions])

    def _on_scale(
        self, variables: GridVariables, at: Mapping[str, Unchecked], proportional: bool
    ) -> dict[object, Scaled]:
        """By category, or under None. A mean is averaged over the variances that the fitted rows would have there."""
        fit = self._fit
        linear = fit.fixed_values(self._contrasts) + self._offsets
        sides = {}
        for side in own_sides(fit.problem, "mean"):
            sides[side] = ReferenceGrid(fit.problem, variables, proportional, side).contrasts
        if not self._scale.needs_variances:
            points = NewRows(
                pd.RangeIndex(len(linear)), ~np.isnan(linear), self._contrasts, 0.0, None, None, sides=sides
            )
            scales = self._scale.by_category() or {None: self._scale.on(points)}
            return {label: scale.at(linear, self._contrasts) for label, scale in scales.items()}
        rows = fit.design.order[:: len(fit.problem.y) // _ROWS_FOR_VARIANCES + 1]
        if (
            not (fit.problem.structure.residual.n_params or fit.zeros)
            and np.ptp(fit.problem.structure.loadings(), axis=0).max(initial=0) == 0
        ):
            rows = rows if fit.problem.structure.residual.weights is not None else rows[:1]
        held = {name: variables.variables[name].values for name in at if name in variables.columns}
        parts = []
        for place, labels in enumerate(panel + level for panel in self._panels for level in self._levels):
            settings = {name: np.resize(values.to_numpy(), len(rows)) for name, values in held.items()}
            settings |= {
                name: label for name, label in zip(variables.kept, labels, strict=True) if name in variables.columns
            }
            repeated = np.full(len(rows), place)
            points = rows_with(fit.problem, rows, settings, True)
            points = replace(points, sides={side: columns[repeated] for side, columns in sides.items()})
            parts.append(self._scale.on(points).at(linear[repeated], self._contrasts[repeated], points.structure))
        return {None: Scaled.averaged(parts)}

    def _table_of_means(self) -> ResultTable:
        table = self._estimates(self._contrasts, self._offsets)
        if not self._scale.follows_link:
            table["df"] = self._fit.df_of(self._scaled[None].gradient)
        quantile = t_quantile(self._alpha, table["df"].to_numpy())
        labels = [level + panel for panel in self._panels for level in self._levels]
        names = self._factors + self._by
        if self._scale.is_link:
            reach = quantile * table["std_err"]
            table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
            return self._titled(table, labels, names, self._what, [])
        tables = []
        for scaled in self._scaled.values():
            error = errors_of(self._fit, scaled.gradient) + 0 * scaled.values
            lower, upper = np.sort(scaled.limits(quantile * error), axis=1).T
            tables.append(table.assign(estimate=scaled.values + 0 * error, std_err=error, lower=lower, upper=upper))
        if None not in self._scaled:
            labels = [(*label, category) for category in self._scaled for label in labels]
            names = [*names, "category"]
        return self._titled(pd.concat(tables), labels, names, *self._title_and_notes())

    def _title_and_notes(self) -> tuple[str, list[str]]:
        """Of means that are not on the scale of the link."""
        observation = self._fit.observation
        response = observation.transformation.response
        if self._scale.part == "zero":
            return what_is_shown(self._scale).removeprefix("the ").capitalize(), []
        if self._scale.name == "mean":
            return f"Mean {response}", ["These are the model's arithmetic means, over the groups and the noise."]
        if not observation.has_scale or not self._scale.follows_link:
            what = f"Probabilities of {response}" if observation.categories else f"Expected {response}"
            return what, ["These hold for a typical group. scale='mean' averages over the groups."]
        return f"Mean {response}, transformed back", [
            f"These are means of {self._what.removeprefix('Mean ')}, transformed back with their intervals. They "
            f"estimate medians of {response}; scale='mean' gives its means."
        ]

    def _shown_table(self) -> ResultTable:
        return self.table

    def _estimates(self, contrasts: Floats, offsets: Floats) -> pd.DataFrame:
        error = np.sqrt(self._fit.fixed_variances(contrasts))
        estimate = self._fit.fixed_values(contrasts) + offsets
        table = pd.DataFrame(
            {"estimate": estimate, "std_err": error, "df": self._fit.record.errors.freedom.each(contrasts)}
        )
        return table.mask(pd.Series(np.isnan(error)), axis=0)

    def _titled(
        self, table: pd.DataFrame, labels: Sequence[Level], names: list[str], title: str, notes: list[str]
    ) -> ResultTable:
        if len(names) > 1:
            index = pd.MultiIndex.from_tuples(labels, names=names)
        elif names:
            index = pd.Index([label[0] for label in labels], name=names[0])
        else:
            index = pd.Index(["overall"])
        notes = self._notes + notes
        if table["estimate"].isna().any():
            notes.append(_NOT_ESTIMABLE)
        notes += self._fit.cautions
        return ResultTable.of(table.set_axis(index), title, notes)
