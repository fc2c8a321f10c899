"""The package's errors and warnings: one class for each cause."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from statsmodels.tools import sm_exceptions

_SILENCED: ContextVar[bool] = ContextVar("silenced", default=False)


class RobustLMMError(ValueError):
    """Base of every error that the package raises on purpose."""


class DataError(RobustLMMError):
    """The data cannot be used as they are."""


class FormulaError(RobustLMMError):
    """A formula or hypothesis cannot be read or evaluated."""


class OptionError(RobustLMMError):
    """An argument has a value that is unknown, or does not apply."""


class UnknownArgumentError(OptionError, TypeError):
    """An argument does not exist."""


class IdentifiabilityError(RobustLMMError):
    """The data cannot tell some parameters apart."""


class ExactFitError(RobustLMMError):
    """So many observations are fitted exactly that the scale is zero."""


class SizeLimitError(RobustLMMError):
    """The problem is past a documented size limit."""


class StorageError(RobustLMMError):
    """A saved result cannot be written or read."""


class NotAvailableError(RobustLMMError, AttributeError):
    """This estimator or model does not define the quantity."""


class RobustLMMWarning(UserWarning):
    """Base of every warning of the package."""


class ConvergenceWarning(RobustLMMWarning, sm_exceptions.ConvergenceWarning):
    """The iteration stopped before it reached a solution."""


class BoundaryWarning(RobustLMMWarning):
    """A variance is zero, or the random effects are perfectly correlated."""


class SingularInformationWarning(RobustLMMWarning):
    """The observations that kept weight say nothing, or too little, about some parameter."""


class CollinearityWarning(RobustLMMWarning):
    """Columns of the fixed part depend on others, and were dropped."""


class FewGroupsWarning(RobustLMMWarning):
    """A sandwich or a wild bootstrap was chosen with under 20 groups, where another kind would do better."""


class TiedResponseWarning(RobustLMMWarning):
    """Over a fifth of the pairs of responses within groups are exactly equal."""


class RareLevelWarning(RobustLMMWarning):
    """A factor level occurs in only one or two groups."""


class LeverageWarning(RobustLMMWarning):
    """Rows far out in a predictor do not fit the others, and were not used."""


class SimilarLabelsWarning(RobustLMMWarning):
    """Labels differ only by letter case, surrounding spaces or a full stop."""


class NumericComponentWarning(RobustLMMWarning):
    """An integer column in vc_formula is taken as a slope."""


class StatsmodelsArgumentWarning(RobustLMMWarning):
    """statsmodels' reml=, method=, use_sparse= or use_sqrt= has no effect here."""


class ResponseWarning(RobustLMMWarning):
    """The response looks like counts, ratings or censored values under a Gaussian model; or no power suits it."""


class SeparationWarning(RobustLMMWarning):
    """A term predicts some responses perfectly, so its coefficient has no finite estimate."""


class OverdispersionWarning(RobustLMMWarning):
    """Counts or proportions vary more than their family allows."""


class ApproximationWarning(RobustLMMWarning):
    """Laplace's approximation is poor, as it is for yes or no in very small groups."""


class PilotEffectWarning(RobustLMMWarning):
    """A power study takes a pilot's own estimate for the effect."""


class FailedDrawsWarning(RobustLMMWarning):
    """Some bootstrap or simulation draws, or some of many responses, gave no fit."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and its distance from the function that asks."""
    frame = sys._getframe(1)
    depth = 0
    inside = (__name__.partition(".")[0], "functools")
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in inside:
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep the call."""
    if not _SILENCED.get():
        warnings.warn(message, category, stacklevel=caller_frame()[1] + 1)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the package's warnings in this thread alone. `warnings.catch_warnings` would change them for all."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote a few items for a message."""
    shown = [repr(item.item() if hasattr(item, "item") and getattr(item, "ndim", 0) == 0 else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
