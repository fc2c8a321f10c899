"""What a model shows of its data before it is fitted, under statsmodels' names."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._arrays import Floats
from ._typing import Label, TableLike
from .prediction.random_effects import rows_of_group
from .reading.names import COMPONENT
from .reading.new_rows import Extras, new_rows
from .reading.problem import Problem


class ModelData:
    """What statsmodels' table builders look for, and `frame`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        names = problem.names
        self.param_names = list(names.params)
        self.xnames = list(names.fixed)
        self.ynames = names.response
        self.row_labels = problem.index

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses, under the user's index."""
        return self._problem.frame()


class ModelColumns:
    """The part of `RobustMixedLM` that holds its columns and groups."""

    def _adopt(self, problem: Problem) -> None:
        self._problem = problem
        names = problem.names
        z = problem.structure.terms[0].columns if names.block else np.zeros((len(problem.y), 0))
        self.endog, self.exog, self.exog_re = map(_read_only, (problem.left_side, problem.exog, z))
        self.endog_names = names.response
        self.exog_names = list(names.fixed)
        self.formula = None if problem.recipe is None else problem.recipe.formula
        self.nobs = len(problem.y)
        self.n_groups = len(problem.group_labels)
        self.k_fe = len(names.fixed)
        self.k_re = len(names.block)
        self.k_vc = sum(len(term.params) for term in names.random if term.role == COMPONENT)
        self.data = ModelData(problem)

    @property
    def group_labels(self) -> list[Label]:
        """The distinct groups, sorted."""
        return list(self._problem.group_labels)

    @property
    def groups(self) -> ArrayLike:
        """The group of each row used. With crossed factors, its level of the first one written."""
        return self._problem.group_labels.to_numpy()[self._problem.groups]

    def variance_components(self, group: Label) -> dict[str, pd.DataFrame]:
        """Return one group's matrices V_j, of which its covariance is a combination.

        Parameters
        ----------
        group : label
            One of `group_labels`.

        Returns
        -------
        dict of DataFrame
            By parameter name, labelled with the rows' index.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> list(model.variance_components(308))
        ['Subject Var', 'Subject x Days Cov', 'Days Var']
        """
        problem = self._problem
        rows = rows_of_group(problem, group)
        structure = problem.structure
        labels = problem.index[rows]
        matrices = structure.matrices(rows, structure.with_ratios(0))[1][: structure.n_ratios]
        return {name: pd.DataFrame(v, labels, labels) for name, v in zip(problem.names.gamma, matrices, strict=False)}

    def design_matrix(self, new: TableLike | None = None) -> pd.DataFrame:
        """Return the fixed effects' columns.

        Parameters
        ----------
        new : table, optional
            New rows. By default, those that are used.

        Returns
        -------
        DataFrame
            A row with a missing value gets NaN.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> model.design_matrix({"Days": [3]}).to_numpy().tolist()
        [[1.0, 3.0]]
        """
        if new is None:
            return pd.DataFrame(self.exog, self._problem.index, self.exog_names, copy=True)
        rows = new_rows(self._problem, new, "columns", True, Extras())
        matrix = np.full((len(rows.index), self.k_fe), np.nan)
        matrix[rows.complete] = rows.exog
        return pd.DataFrame(matrix, rows.index, self.exog_names)


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
