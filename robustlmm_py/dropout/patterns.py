"""Who left when, by arm, and how their values went before."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..exceptions import OptionError, listing
from ..prediction.scales import shown_responses
from ..results.fit import Fit
from .visits import Visits, visits_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ARMS = 6


def plot_missing(fit: Fit, by: str | None) -> Figure:
    from ..plots.dropout import missing_plot

    visits = visits_of(fit.problem)
    last = visits.last_seen()
    assert visits.times is not None and visits.time_labels is not None
    by = by or _arm_column(fit, visits)
    if by is not None and not (by in visits.frame and visits.frame[by].nunique() <= _MOST_ARMS):
        raise OptionError(f"by must be a column of up to {_MOST_ARMS} levels, among {listing(visits.frame, 20)}.")
    values = np.full(len(last), np.nan)
    values[visits.fitted] = shown_responses(fit)
    columns = {"time": visits.times, "last": np.where(last < 0, -1, visits.times[last]), "value": values}
    table = pd.DataFrame(columns | {"arm": "all" if by is None else visits.frame[by].array})
    return missing_plot(table, visits.time_labels, fit.problem.names.time, fit.problem.names.response)


def _arm_column(fit: Fit, visits: Visits) -> str | None:
    """The first column of the fixed part that has few values, and that no patient changes."""
    recipe = fit.problem.recipe
    assert recipe is not None
    for code in recipe.codes("fixed"):
        for name in recipe.columns_in(code):
            column = visits.frame[name]
            if column.nunique() <= _MOST_ARMS and column.groupby(visits.patients).nunique().max() == 1:
                return name
    return None
