"""The results class. It labels the numbers of a fit, and hands each task to its module."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._typing import FilePath
from ..diagnostics.verdict import summary_notes
from ..storage import archive as storage
from .diagnostics import Diagnostics
from .dropout import Dropout
from .meta_analysis import MetaAnalysis
from .tests import Tests

if TYPE_CHECKING:
    from ..display.document import Report
    from ..report.page import HtmlReport


class RobustMixedLMResults(Diagnostics, Tests, Dropout, MetaAnalysis):
    """A fitted model, as `RobustMixedLM.fit` returns it.

    Names mean what they mean in statsmodels' MixedLMResults. With crossed factors, `cov_re`, `random_effects`,
    `n_groups` and `outliers().rows` are those of the first one written.

    Attributes
    ----------
    model : RobustMixedLM
        What was fitted.
    estimator, cov_type : str
        The estimator, and the kind of standard errors.
    converged : bool
        Whether the iteration reached a solution.
    convergence : Convergence
        Its `iterations`, the size of the next `step`, and a `message`.
    objective : float
        The tau-objective T; -2 log L for "ml", "reml", "reweighted" and "adaptive"; NaN for "smdm".
    scale : float
        The residual variance. Under "adaptive", that of a typical group. It is 1 for a family that has none.
    nobs, n_groups, df_resid : int
        The rows used, the groups, and the groups less one.
    k_fe, k_re, k_vc : int
        The numbers of fixed effects, of correlated random effects, and of variance components.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> fit.df_fe.round(1).to_dict()
    {'Intercept': 17.0, 'Days': 17.0}
    """

    def summary(
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
    ) -> Report:
        """Summarise the fit. Read the notes under its tables.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname_fe, xname_re : sequence of str, optional
            Names for the fixed effects, and for the variance parameters.
        title : str, optional
            In place of the usual one.
        alpha : float
            Intervals cover with probability 1 - alpha.
        exponentiate : bool
            Show the coefficients as odds ratios, rate ratios, or after a logarithm plain ratios.

        Returns
        -------
        Report
            statsmodels' Summary, which prints, shows in a notebook, and exports as every table does.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> "Converged" in str(fit.summary())
        True
        """
        from ..report.summary import summarise

        return summarise(self._fit, yname, xname_fe, xname_re, title, alpha, self._findings, exponentiate)

    @cached_property
    def _findings(self) -> list[str]:
        return [] if self._fit.method.is_classical else summary_notes(self._fit)

    def report(self, path: FilePath | None = None, *, progress: bool | None = None) -> HtmlReport:
        """Make one HTML page about the fit, which needs no network.

        It has the model, the coefficients, the ANOVA table, the sensitivity to outliers, the checks, the outliers,
        diagnostic plots, and a methods paragraph with references. It shows some of the data's values and labels, so
        share it as you would share those.

        Parameters
        ----------
        path : path, optional
            Where to write the page.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds.

        Returns
        -------
        HtmlReport
            It shows in a notebook, and has `html`, `methods` and `save`.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.report().methods[:38]
        'We fitted a linear mixed model for Rea'
        """
        from ..report.whole import whole_report

        page = whole_report(self._fit, self._outliers(), self.weights.to_numpy(), progress)
        if path is not None:
            page.save(path)
        return page

    def save(self, path: FilePath) -> None:
        """Write the fit, with the rows and columns that it used, to a file that `load` reads.

        The file is replaced in one step, so a crash leaves the old one whole.

        Parameters
        ----------
        path : path
            Any name will do; ".rlmm" is the custom.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/sleep.rlmm")
        ...     ctau.load(f"{folder}/sleep.rlmm").params.equals(fit.params)
        True
        """
        storage.save(self._fit, path)

    def __copy__(self) -> RobustMixedLMResults:
        return type(self)(self.model, self._fit)

    def __deepcopy__(self, memo: dict[int, Any]) -> RobustMixedLMResults:
        # Nothing can change a fit's records, so a copy shares them, with any function or rho that no file could hold.
        copied: RobustMixedLMResults = type(self.model)._results(self._fit)
        return copied

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._results_from_bytes, (storage.to_bytes(self._fit),)
