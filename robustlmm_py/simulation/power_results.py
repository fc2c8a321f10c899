"""The table, the curves and the sample sizes of a power study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from .._arrays import Floats
from ..display.frames import ResultTable, ShownAsTable
from ..estimators.options import number
from ..exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PowerResults(ShownAsTable):
    """What `simulation.power` returns.

    Attributes
    ----------
    table : ResultTable
        By `estimator` and `n_groups`: the `power`; `lower` and `upper`, its 95% Monte Carlo limits; and the
        number of fits that `failed`.
    """

    def __init__(
        self, pvalues: dict[tuple[int, ...], Floats], estimators: list[str], factor: str, term: str, alpha: float
    ) -> None:
        self._factor = factor
        self._term = term
        rows = []
        labels = []
        for column, name in enumerate(estimators):
            for size, found in pvalues.items():
                hits = int((found[:, column] < alpha).sum())
                self._count = len(found)
                # Jeffreys' interval.
                lower, upper = betaincinv(hits + 0.5, len(found) - hits + 0.5, [0.025, 0.975])
                share = hits / len(found)
                rows.append((share, min(lower, share), max(upper, share), int(np.isnan(found[:, column]).sum())))
                labels.append((name, size[0] if len(size) == 1 else size))
        index = pd.MultiIndex.from_tuples(labels, names=["estimator", "n_groups"])
        table = pd.DataFrame(rows, index, ["power", "lower", "upper", "failed"])
        note = f"Two-sided tests at {alpha:g}, on {self._count:,} draws of each number of {factor}."
        self.table = ResultTable.of(table, f"Power for {term}", [note])

    def _shown_table(self) -> ResultTable:
        return self.table

    def sample_size(self, power: float = 0.8) -> pd.Series:
        """Find the number of groups at which each estimator reaches a power.

        It is interpolated between the sizes that were tried, and rounded up.

        Parameters
        ----------
        power : float
            The power wanted.

        Returns
        -------
        Series
            By estimator. NaN if no size reaches the power, and the least size if all do.

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> found = simulation.power(simulation.growth(10, 4), "t", effect=2, estimators=["reml"], n_draws=20, n_jobs=1)
        >>> found.sample_size(0.8).tolist()
        [10.0]
        """
        target = ndtri(number("power", power, high=1))
        if self.table.index.unique("n_groups").dtype.kind not in "if":
            raise OptionError("Several factors vary, so no one number is the size. Read the table, or vary one.")
        sizes = {}
        for name, line in self.table["power"].groupby(level="estimator", sort=False):
            roots = np.sqrt(line.index.get_level_values("n_groups").to_numpy(dtype=float))
            # The probit of the power is nearly linear in the root of the size.
            probits = np.maximum.accumulate(ndtri(line.to_numpy().clip(0.25 / self._count, 1 - 0.25 / self._count)))
            is_reached = probits[-1] >= target
            sizes[name] = np.ceil(np.interp(target, probits, roots) ** 2 - 1e-9) if is_reached else np.nan
        return pd.Series(sizes, name="n_groups").rename_axis("estimator")

    def plot(self, power: float = 0.8, ax: Axes | None = None) -> Figure:
        """Draw each estimator's power against the number of groups.

        Parameters
        ----------
        power : float
            Where to draw a line.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import simulation
        >>> found = simulation.power(simulation.growth(10, 4), "t", effect=2, estimators=["reml"], n_draws=20, n_jobs=1)
        >>> figure = found.plot()
        """
        from ..plots.power_curves import power_plot

        return power_plot(self.table, self._factor, self._term, number("power", power, high=1), ax)
