"""A robust fit beside REML: what changes, and which values make the difference."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._progress import progress_bar
from .._threads import default_threads, threads
from ..display import escaping
from ..display.exports import Exports
from ..display.formats import Page, html_table
from ..display.frames import ResultTable
from ..estimators import guarded
from ..prediction.effects import effects_of
from ..results.fit import Fit
from ..results.other_answer import AGREEMENT, fit_beside, plain_fit
from ..results.tables import parameter_table
from .culprits import GapSearch, largest
from .diagnosis import diagnosis_of
from .explanation import Explanation
from .suspects import Suspect, Suspects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sensitivity(Exports):
    """How a robust fit differs from REML, and why. It prints as a paragraph. `fit.sensitivity` makes it.

    Attributes
    ----------
    text : str
        The paragraph.
    table : ResultTable
        By coefficient: the `robust` estimate, that of `reml` (or `ml`), their `gap` in robust standard errors, and
        the p-value of each.
    culprits : ResultTable
        The rows and levels without which REML agrees, in the order found. `kind` is "cell" or "level"; `factor` is a
        level's grouping factor; `label` is the row's index label, or the level; and `gap` is the largest gap that is
        left once it and those above it are out. It is empty if the fits agree.
    explained : bool
        Whether every coefficient is within one standard error, once the culprits are out.
    cause : str or None
        Why there is another answer: "values", "levels", "minority", "skewness", "zeros", "dispersion" or "covariance".
        The summary and the report name the same one.
    """

    cause: str | None = None

    def __init__(self, fit: Fit, progress: bool | None) -> None:
        with progress_bar(progress, "sensitivity") as tick, threads(default_threads(len(fit.problem.y))):
            robust = fit
            if fit.method.is_classical:
                robust = fit_beside(fit, "adaptive")
                robust.derived["plain fit"] = fit
            classical = plain_fit(robust)
            tick("refitting")
            with guarded():
                suspects = Suspects(robust, effects_of(robust))
                search = GapSearch(robust, classical, suspects, tick)
                culprits = search.culprits()
                left = [search.largest_gap(search.without(culprits[: n + 1])) for n in range(len(culprits))]
                self._estimates = _estimates_of(robust, classical)
                self.table = _comparison(self._estimates, classical.options.estimator, search)
                name = "the adaptive fit" if fit.method.is_classical else "this fit"
                self.text = Explanation(robust, classical, name, self.table, suspects, search, culprits).paragraph()
        self.cause = diagnosis_of(robust).cause
        self.explained = bool((left[-1] if left else largest(search.first_gaps)) <= AGREEMENT)
        self.culprits = _table_of_culprits(culprits, suspects, left)
        if culprits and (found := search.without(culprits)) is not None:
            without = pd.DataFrame({"estimate": found.beta}, self.table.index)
            self._estimates[f"{classical.method.title} without the culprits"] = without

    def to_frame(self) -> pd.DataFrame:
        """Return `table` as a plain frame.

        Returns
        -------
        DataFrame
        """
        return self.table.to_frame()

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each coefficient with its 95% interval under both fits, and under REML without the culprits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
        >>> figure = model.fit("adaptive").sensitivity().plot()
        """
        from ..plots.coefficients import coefficient_plot

        return coefficient_plot(self._estimates, ax)

    def _page(self, most_rows: int | None = None) -> Page:
        tables = [self.table, self.culprits] if len(self.culprits) else [self.table]
        grids = [table._page(most_rows).grids[0] for table in tables]
        return Page(self.table.title, grids, [self.text, *self.table.notes])

    def __repr__(self) -> str:
        return textwrap.fill(self.text, 100, break_on_hyphens=False, break_long_words=False)

    def _repr_html_(self) -> str:
        tables = "\n".join(html_table(grid) for grid in self._page(400).grids)
        return f"<div><p>{escaping.as_html(self.text)}</p>\n{tables}</div>"


def _estimates_of(robust: Fit, classical: Fit) -> dict[str, pd.DataFrame]:
    return {fit.method.title: parameter_table(fit).iloc[: len(fit.record.beta)] for fit in (robust, classical)}


def _comparison(estimates: dict[str, pd.DataFrame], estimator: str, search: GapSearch) -> ResultTable:
    (robust_title, robust), (classical_title, classical) = estimates.items()
    columns = {
        "robust": robust["estimate"],
        estimator: classical["estimate"],
        "gap": search.first_gaps,
        "pvalue_robust": robust["pvalue"],
        f"pvalue_{estimator}": classical["pvalue"],
    }
    note = f"The gap is {classical_title}'s estimate less the robust one, in robust standard errors."
    return ResultTable.of(pd.DataFrame(columns), f"The {robust_title} fit beside {classical_title}", [note])


def _table_of_culprits(culprits: list[Suspect], suspects: Suspects, left: list[float]) -> ResultTable:
    columns = {
        "kind": ["cell" if culprit.factor is None else "level" for culprit in culprits],
        "factor": [culprit.factor for culprit in culprits],
        "label": [suspects.label_of(culprit) for culprit in culprits],
    }
    table = pd.DataFrame({name: pd.Series(values, dtype=object) for name, values in columns.items()})
    note = "The gap is the largest that is left, in robust standard errors, without this and those above it."
    return ResultTable.of(table.assign(gap=np.array(left, dtype=float)), "Culprits", [note])
