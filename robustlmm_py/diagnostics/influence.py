"""Which levels of a grouping factor drive the coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._progress import progress_bar
from .._threads import threads
from ..display.frames import ResultTable, ShownAsTable
from ..exceptions import NotAvailableError, OptionError, listing
from ..results.by_grouping import ByGrouping
from ..results.fit import Fit
from .deletion import by_refitting, in_one_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more levels than this, one step stands in for each refit.
MOST_REFITS = 200
_LEVELS_SHOWN = 10


class Influence(ShownAsTable):
    """What each level of a grouping factor does to the coefficients. `fit.influence` makes it.

    It prints and exports the levels of most influence; `to_frame()` has them all.

    Attributes
    ----------
    change : ResultTable
        Levels by coefficients: the estimate less that without the level. NaN where the other levels cannot give one.
    dfbetas : ResultTable
        The same in standard errors of the full fit.
    cooks : Series
        Cook's distance of each level: change' Cov^-1 change, over the number of coefficients.
    exact : bool
        Whether the model was fitted again without each level.
    notes : list of str
    """

    def __init__(self, fit: Fit, by: str | None, progress: bool | None) -> None:
        if by == "row" and by not in fit.problem.all_groupings:
            self._factor = "row"
            codes = np.arange(len(fit.problem.y))
            labels = fit.problem.index
        else:
            self._factor = grouping_named(fit, by)
            codes, labels = fit.problem.all_groupings[self._factor]
        self.exact = len(labels) <= MOST_REFITS
        method = by_refitting if self.exact else in_one_step
        with progress_bar(progress, "influence", len(labels)) as tick, threads(1 if self.exact else None):
            changes = method(fit, codes[fit.design.order], tick)
        k = len(fit.record.beta)
        errors = np.sqrt(np.diag(fit.record.errors.cov_params)[:k])
        index = labels if labels.nlevels > 1 else labels.rename(self._factor)
        change = pd.DataFrame(changes, index, list(fit.problem.names.fixed))
        self.notes = self._notes_on(fit, change)
        self.change = ResultTable.of(change, f"Estimate less that without each {self._factor}", self.notes)
        self.dfbetas = ResultTable.of(change / errors, f"{self.change.title}, in standard errors", self.notes)
        self.cooks = pd.Series(_cooks_distances(changes, fit.fixed_covariance), index, name="cooks")

    def _notes_on(self, fit: Fit, change: pd.DataFrame) -> list[str]:
        notes = []
        if not self.exact:
            notes.append(
                f"With over {MOST_REFITS} levels these are one-step approximations, not refits: the robustness weights "
                "are held, so they understate what a level does through the variances."
            )
        unknown = change.loc[:, ~fit.design.is_dropped].isna().any(axis=1)
        if unknown.any():
            notes.append(
                f"Without {listing(change.index[unknown])} some coefficients cannot be estimated, or the fit fails. "
                "Those changes are NaN: the level is indispensable, not harmless."
            )
        if not fit.record.convergence.converged:
            notes.append("The fit did not converge. Do not rely on these numbers.")
        return notes

    def to_frame(self) -> pd.DataFrame:
        """Return Cook's distance and the `dfbetas` of every level.

        Returns
        -------
        DataFrame
        """
        return pd.concat([self.cooks, self.dfbetas], axis=1)

    def _shown_table(self) -> ResultTable:
        order = np.argsort(-self.cooks.fillna(np.inf).to_numpy(), kind="stable")[:_LEVELS_SHOWN]
        title = f"The {len(order)} most influential of {len(self.cooks):,} levels of {self._factor}"
        key = "Beside Cook's distance: the estimate less that without the level, in standard errors."
        return ResultTable.of(self.to_frame().iloc[order], title, [key, *self.notes])

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw, for each coefficient, how far each level moves it. The farthest levels are named.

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
        >>> figure = model.fit("reml").influence().plot()
        """
        from ..plots.coefficients import influence_plot

        return influence_plot(self.dfbetas, self._factor, ax)


def grouping_named(fit: Fit, by: str | None) -> str:
    """By default the groups, or the first of crossed factors."""
    problem = fit.problem
    if problem.is_one_field and (by is None or not problem.latent_terms):
        raise NotAvailableError("Rows without groups have no levels to leave out. Give by='row'.")
    if by is None:
        return next(name for name, (codes, _) in problem.groupings.items() if np.array_equal(codes, problem.groups))
    try:
        return str(ByGrouping({name: name for name in problem.all_groupings})[by])
    except (KeyError, TypeError):
        raise OptionError(f"by={by!r} is no grouping factor. Choose from {listing(problem.all_groupings)}.") from None


def _cooks_distances(changes: Floats, covariance: Floats) -> Floats:
    """D' V^- d / rank(V), over the coefficients that have a standard error."""
    known = np.diag(covariance) > 0
    errors = np.sqrt(np.diag(covariance)[known])
    sizes, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / errors / errors[:, None])
    seen = sizes > 1e-13 * sizes.max(initial=0)
    return ((changes[:, known] / errors @ axes[:, seen]) ** 2 / sizes[seen]).sum(axis=1) / max(seen.sum(), 1)
