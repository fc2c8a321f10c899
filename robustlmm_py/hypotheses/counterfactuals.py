"""The fitted rows with some of their variables set to other values."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._arrays import Ints
from .._typing import Unchecked
from ..reading.new_rows import Extras, NewRows, new_rows
from ..reading.problem import Problem


def rows_with(problem: Problem, rows: Ints, settings: Mapping[str, Unchecked], with_variances: bool) -> NewRows:
    """Each setting is one value, or one for each of these rows."""
    assert problem.recipe is not None
    frame = problem.frame().iloc[rows]
    for name, value in settings.items():
        values = value if np.ndim(value) else [value] * len(rows)
        is_categorical = isinstance(frame[name].dtype, pd.CategoricalDtype)
        frame[name] = pd.Categorical(values, dtype=frame[name].dtype) if is_categorical else values
    sources = problem.recipe.sources
    structure = problem.structure
    unnamed = {"weights": structure.residual.weights, "offset": problem.given_offset()}
    if problem.time_labels is not None:
        unnamed["time"] = problem.time_labels.to_flat_index()[structure.occasions].to_numpy()
    extras = {what: values[rows] for what, values in unnamed.items() if values is not None and not sources.get(what)}
    return new_rows(problem, frame, "variance" if with_variances else "mean", True, Extras(**extras))
