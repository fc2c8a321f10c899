"""The analysis of completed data, which differ only in their responses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._typing import Foreign, Unchecked
from ..estimators.options import check_options
from ..exceptions import DataError, OptionError, listing, silenced
from ..observation.transformations import Transformation
from ..reading.containers import Table
from ..reading.formula_sides import Formulas
from ..reading.formulas import sides_of
from ..reading.from_formula import read_formulas
from ..reading.left_side import column_named
from ..reading.lme4 import split_bars
from ..reading.response_arguments import ResponseArguments
from ..reading.rows import Arguments
from ..results.fit import Fit, fit_problem

_OF_THE_FIT = ("estimator", "cov_type", "judge", "points", "maxiter", "tol", "seed")


class Analysis:
    """One model of the rows that `subset` chooses. `read` is `mixedlm`, and `example` the fit to the first values."""

    def __init__(
        self,
        frame: pd.DataFrame,
        response: str,
        formula: Unchecked,
        subset: Unchecked,
        arguments: Mapping[str, Unchecked],
        read: Callable[..., Foreign],
    ) -> None:
        self._frame = frame.reset_index(drop=True)
        self._response = response
        self._chosen = self._rows_of(subset, arguments["eval_env"])
        self.is_mixed = "groups" in arguments or bool(split_bars(sides_of(formula, "The formula")[1])[1])
        self._formula = formula
        self._read = read
        self._of_model = {name: value for name, value in arguments.items() if name not in _OF_THE_FIT}
        self._options = check_options(**{name: value for name, value in arguments.items() if name in _OF_THE_FIT})
        self.example = self._mixed_fit(self._frame, self._chosen) if self.is_mixed else self._least_squares()
        recipe = self.example.problem.recipe
        assert recipe is not None
        if not any(response in recipe.columns_in(code) for code in recipe.codes("response")):
            raise OptionError(f"The left side does not use {response!r}, which is all that was imputed.")
        if any(response in recipe.columns_in(code) for code in recipe.codes("fixed", "offset")):
            raise OptionError(f"{response!r} was imputed as the response, and cannot be a predictor too.")

    def _rows_of(self, subset: Unchecked, namespace: Unchecked) -> Bools:
        if subset is None:
            return np.ones(len(self._frame), dtype=bool)
        if not isinstance(subset, str):
            raise OptionError("subset must be a query, such as 'visit == 7'.")
        try:
            found = self._frame.drop(columns=self._response).eval(subset, local_dict=dict(namespace))
        except Exception as error:
            raise OptionError(
                f"subset={subset!r} cannot be read from the columns beside the response: {error}"
            ) from None
        if not isinstance(found, pd.Series) or not pd.api.types.is_bool_dtype(found.dtype):
            raise OptionError(f"subset={subset!r} must be true or false for each row.")
        return np.asarray(found.to_numpy(dtype=bool, na_value=False))

    def _mixed_fit(self, frame: pd.DataFrame, rows: Bools) -> Fit:
        problem = self._read(self._formula, frame[rows], **{"missing": "raise"} | self._of_model)._problem
        return fit_problem(problem, self._options)

    def _least_squares(self) -> Fit:
        """As REML with a group for each row, and no random term."""
        if unknown := [name for name in self._of_model if name != "eval_env"]:
            raise OptionError(
                f"Without random terms the analysis is least squares, which takes no {listing(unknown)}. For another, "
                "fit each of frames, and use pool."
            )
        frame = self._frame[self._chosen]
        given = Arguments(pd.Index(np.arange(len(frame)), name="row"), missing="raise")
        formulas = Formulas(self._formula, "0", None, None)
        problem = read_formulas(formulas, Table.of(frame), given, ResponseArguments(), self._of_model["eval_env"])
        if len(frame) <= problem.design.x.shape[1] + 1:
            raise DataError(f"{len(frame)} rows are too few for the analysis. Check subset.")
        return fit_problem(replace(problem, rare_levels=()), check_options("reml"))

    def estimates(self, values: Floats, rows: Bools | None = None) -> tuple[Floats, Floats, bool]:
        """beta, its covariance and whether the fit converged, for these responses of all rows, on some of them."""
        rows = self._chosen if rows is None else rows & self._chosen
        if self.is_mixed:
            with silenced():
                fit = self._mixed_fit(self._frame.assign(**{self._response: values}), rows)
            if fit.problem.names.fixed != self.example.problem.names.fixed:
                raise DataError("Without one group the analysis loses a level of a factor. Use method='draws'.")
            return fit.record.beta, fit.between_fixed(np.eye(len(fit.record.beta))), fit.record.convergence.converged
        design = self.example.design
        kept = rows[self._chosen][design.order]
        x = design.x[kept]
        y = self._left_side(values[self._chosen])[design.order][kept]
        scaled, squares, rank, _ = np.linalg.lstsq(x, y, rcond=None)
        if rank < x.shape[1]:
            raise DataError("Without one group the analysis loses a level of a factor. Use method='draws'.")
        covariance = np.linalg.inv(x.T @ x) * squares[0] / (len(y) - rank)
        return design.beta_map @ scaled, design.beta_map @ covariance @ design.beta_map.T, True

    def is_linear_in(self, scale: Transformation) -> bool:
        """Whether the left side is, by its second differences on that scale."""
        values = scale.apply(self._frame[self._response].to_numpy()[self._chosen])
        sides = [self._left_side(scale.undo(values + steps * values.std())) for steps in range(3)]
        return bool(np.abs(sides[0] - 2 * sides[1] + sides[2]).max() <= 1e-8 * np.abs(sides).max())

    def _left_side(self, values: Floats) -> Floats:
        """Less any offset."""
        problem = self.example.problem
        recipe = problem.recipe
        assert recipe is not None
        code = recipe.codes("response")[0]
        if column_named(code) != self._response:
            table = recipe.table.assign(**{self._response: values})
            values = np.asarray(recipe.factor(code).evaluate(table, recipe.index))[:, 0]
        return values - (0 if problem.offset is None else problem.offset)
