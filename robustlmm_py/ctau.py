"""The entry points: `mixedlm`, `fit_many`, `compare`, `lr_test`, `pool` and `load`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from ._threads import threads
from ._typing import FilePath, Foreign
from .dropout.pooling import PooledResults, pooled_fits, pooled_others
from .estimators.options import choice
from .estimators.rho import Bisquare, Optimal, Rho, Rocke
from .exceptions import OptionError
from .fitted import RobustMixedLMResults
from .hypotheses import likelihood_ratio
from .many import fit_many
from .model import RobustMixedLM
from .storage import archive as storage

if TYPE_CHECKING:
    from .display.document import Report

__all__ = [
    "Bisquare",
    "MixedLM",
    "Optimal",
    "Rho",
    "RobustMixedLM",
    "RobustMixedLMResults",
    "Rocke",
    "compare",
    "fit_many",
    "load",
    "lr_test",
    "mixedlm",
    "pool",
]

mixedlm = RobustMixedLM.from_formula
MixedLM = RobustMixedLM


def compare(
    fits: Mapping[str, RobustMixedLMResults | PooledResults] | Sequence[RobustMixedLMResults | PooledResults],
    show: str | None = "std_err",
    *,
    stars: bool = False,
    rename: Mapping[str, str] | None = None,
    keep: Sequence[str] | None = None,
    statistics: Sequence[str] | None = None,
    exponentiate: bool = False,
) -> Report:
    """Set fits side by side, as a table for yourself or for a journal.

    Parameters
    ----------
    fits : dict or list
        {name: fit}, or fits alone. Pooled results count as fits.
    show : {"std_err", "interval", "pvalue", None}
        What stands in brackets beside each estimate. Intervals are at 95%.
    stars : bool
        Mark the coefficients whose p-values are below 0.05, 0.01 and 0.001.
    rename : dict, optional
        {row: name to show}. Rows of different fits that get the same name share a line.
    keep : list of str, optional
        The rows to show, in order. A term stands for all its coefficients.
    statistics : list of str, optional
        Any of "rows", "groups", "AIC", "BIC", "ICC" and "R2", in place of what each fit set aside. AIC and BIC are left
        out, with a note, unless the likelihoods can be compared.
    exponentiate : bool
        Show the coefficients as odds or rate ratios, for the fits that have any.

    Returns
    -------
    Report
        It prints and exports as every table does: `to_latex`, `to_html`, `to_markdown`, and for Word `to_docx`.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> model = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
    >>> table = ctau.compare({name: model.fit(name) for name in ("adaptive", "reml")})
    >>> round(float(table.to_frame().loc["Days", ("reml", "estimate")]), 1)
    10.5
    """
    from .report.comparison import Style, side_by_side

    if isinstance(fits, Sequence):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, RobustMixedLMResults | PooledResults) for fit in fits.values())
    ):
        raise OptionError("compare takes a dict of this package's results. For statsmodels' fit, use estimator='reml'.")
    style = Style(
        show and choice("show", show, ("std_err", "interval", "pvalue")), stars, rename, keep, statistics, exponentiate
    )
    return side_by_side(
        {name: fit if isinstance(fit, PooledResults) else fit._fit for name, fit in fits.items()}, style
    )


def lr_test(smaller: RobustMixedLMResults | None, larger: RobustMixedLMResults) -> likelihood_ratio.LikelihoodRatio:
    """Compare nested models by their likelihoods.

    The test allows for a variance on its boundary. Robust fits are compared on the rows that either kept.

    Parameters
    ----------
    smaller : fit or None
        None stands for independent errors, and so tests the whole random part.
    larger : fit
        Both are by the same one of "adaptive", "ml", "reml" and "reweighted".

    Returns
    -------
    LikelihoodRatio
        With `statistic`, `df`, `pvalue`, `boundary` and `nobs`.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> smaller = ctau.mixedlm("Reaction ~ Days + (1 | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> round(ctau.lr_test(smaller, fit).statistic, 1)
    42.8
    """
    if smaller is None and isinstance(larger, RobustMixedLMResults):
        with threads(None):
            return likelihood_ratio.test_random_part(larger._fit)
    if not isinstance(smaller, RobustMixedLMResults) or not isinstance(larger, RobustMixedLMResults):
        raise OptionError("lr_test takes two of this package's results.")
    with threads(None):
        return likelihood_ratio.lr_test(smaller._fit, larger._fit)


def pool(fits: Iterable[Foreign], *, alpha: float = 0.05) -> PooledResults:
    """Pool the fits of one model to several imputed data sets, by Rubin's rules.

    The degrees of freedom are Barnard and Rubin's. Only the fixed effects are pooled.

    Parameters
    ----------
    fits : list
        At least two of this package's results, or of statsmodels'.
    alpha : float
        Intervals cover with probability 1 - alpha.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> data = datasets.load("sleepstudy")
    >>> sets = [data.replace({"Days": {9: guess}}) for guess in (8, 9, 10)]
    >>> fits = [ctau.mixedlm("Reaction ~ Days + (1 | Subject)", rows).fit("reml") for rows in sets]
    >>> round(float(ctau.pool(fits).table.loc["Days", "estimate"]), 1)
    10.4
    """
    fits = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    are_ours = {isinstance(fit, RobustMixedLMResults) for fit in fits}
    if len(fits) < 2 or len(are_ours) > 1 or not all(hasattr(fit, "cov_params") for fit in fits):
        raise OptionError("pool takes a list of at least two fits, all of this package or all of statsmodels.")
    return pooled_fits([fit._fit for fit in fits], alpha) if are_ours.pop() else pooled_others(fits, alpha)


def load(path: FilePath) -> RobustMixedLMResults:
    """Read a fit that `save` wrote, in this or any earlier release.

    Opening a file and reading its numbers, tables and summary runs nothing of the file's. Evaluating its formulas
    on new rows does, as for predictions and marginal means, so do that only with files that you trust.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    RobustMixedLMResults

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/sleep.rlmm")
    ...     ctau.load(f"{folder}/sleep.rlmm")
    <REML fit: 180 observations in 18 groups>
    """
    return RobustMixedLM._results(storage.load(path))
