"""The entry points: `mixedlm`, `fit_many`, `compare`, `lr_test` and `load`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._threads import threads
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
]

mixedlm = RobustMixedLM.from_formula
MixedLM = RobustMixedLM


def compare(
    fits: Mapping[Any, RobustMixedLMResults] | Sequence[RobustMixedLMResults], show: str | None = "std_err"
) -> Report:
    """Fits side by side, from {name: fit} or a list. `show` puts "std_err", "pvalue" or nothing in brackets."""
    from .report.comparison import side_by_side

    if isinstance(fits, Sequence):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, RobustMixedLMResults) for fit in fits.values())
    ):
        raise OptionError("compare takes a dict of this package's results. For statsmodels' fit, use estimator='reml'.")
    return side_by_side(
        {name: fit._fit for name, fit in fits.items()}, show and choice("show", show, ("std_err", "pvalue"))
    )


def lr_test(smaller: RobustMixedLMResults | None, larger: RobustMixedLMResults) -> likelihood_ratio.LikelihoodRatio:
    """The likelihood-ratio test of nested models, both fitted by "adaptive", "ml", "reml" or "reweighted".

    It allows for a variance on its boundary. Robust fits are compared on the rows that either kept.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> data = datasets.load("sleepstudy")
    >>> fits = [ctau.mixedlm(f"Reaction ~ Days + ({own} | Subject)", data).fit("reml") for own in ("1", "Days")]
    >>> round(ctau.lr_test(*fits).statistic, 1)
    42.8
    """
    if smaller is None and isinstance(larger, RobustMixedLMResults):
        with threads(None):
            return likelihood_ratio.test_random_part(larger._fit)
    if not isinstance(smaller, RobustMixedLMResults) or not isinstance(larger, RobustMixedLMResults):
        raise OptionError("lr_test takes two of this package's results.")
    with threads(None):
        return likelihood_ratio.lr_test(smaller._fit, larger._fit)


def load(path: str | os.PathLike[str]) -> RobustMixedLMResults:
    """Read what `save` wrote. Its formulas are code and will run, so load only files that you trust."""
    return RobustMixedLM._results(storage.load(path))
