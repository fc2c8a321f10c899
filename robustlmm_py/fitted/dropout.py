"""What a fit can say of its missing responses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._typing import Label
from ..dropout.imputations import Imputations
from ..dropout.patterns import plot_missing
from .estimates import BaseResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Dropout(BaseResults):
    """The part of the results class that imputes."""

    def impute(
        self,
        strategy: str = "at-random",
        *,
        reference: Mapping[str, Label] | None = None,
        method: str = "draws",
        n: int = 50,
        delta: Mapping[str, Mapping[Label, float]] | float | None = None,
        seed: int = 0,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> Imputations:
        """Fill in the missing responses, and the absent visits where the model has a `time`.

        Gaps before a patient's last value are always at random. A patient with rows but no value is imputed from the
        covariates alone, and under a reference-based strategy as one of the reference arm. Values that a robust fit
        distrusts stay in the data, but inform no imputation.

        Parameters
        ----------
        strategy : str
            "at-random", "jump-to-reference", "copy-reference" or "copy-increments"; or a column that gives one of
            those for each patient.
        reference : dict, optional
            The reference arm, such as {"therapy": "placebo"}.
        method : {"draws", "conditional-mean"}
            Random draws, for Rubin's rules; or one set of conditional means, for the jackknife.
        n : int
            The number of draws.
        delta : dict or float, optional
            What is added to the imputed values, by column and level, such as {"therapy": {"drug": 2}}.
        seed : int
            The same seed gives the same draws on any number of jobs.
        n_jobs : int
            Processes, through joblib. -1 uses all cores.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        Imputations

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> fit.impute("jump-to-reference", reference={"therapy": "placebo"}, n=5)
        <5 draws: 80 of 688 values of change are imputed (jump-to-reference)>
        """
        read = type(self.model).from_formula
        return Imputations(self._fit, read, strategy, reference, method, n, delta, seed, n_jobs, progress)

    def plot_missing(self, by: str | None = None) -> Figure:
        """Draw who left when, and for each arm the mean values of those who left after each visit, with their number.

        Parameters
        ----------
        by : str, optional
            The column of the arms. By default the first in the formula that has few values and no patient changes.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> trial = datasets.load("antidepressant")
        >>> fit = ctau.mixedlm("change ~ C(visit)*therapy + (1 | patient)", trial, time="visit").fit("reml")
        >>> figure = fit.plot_missing()
        """
        return plot_missing(self._fit, by)
