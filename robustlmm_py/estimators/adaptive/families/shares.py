"""The share of strays under a family, whose law may be much like the strays' own."""

from __future__ import annotations

from ...._arrays import Floats
from ..strays import share_of_strays
from .constants import FAMILY_TUNING


def sure_count(count: int) -> int:
    """So many more values are taken to belong. Where the data say nothing of the share, that takes it to its least."""
    return int(FAMILY_TUNING.sure_values * count**0.5)


def sure_share(ratios: Floats, least_count: float, start: float) -> float:
    """The most likely share, had those been seen too."""
    return float(share_of_strays(ratios, len(ratios) + sure_count(len(ratios)), least_count / len(ratios), start))
