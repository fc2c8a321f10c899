"""What the last pass found out about the noise."""

from __future__ import annotations

import numpy as np

from ..base import FactorNoise, Noise
from .update import Update


def noise_of(update: Update) -> Noise:
    """Each factor's kappa, share of strays, and its levels' h, m and b."""
    factors = []
    for number, spreads in enumerate(update.spreads):
        verdict = update.levels.get(number)
        found = FactorNoise(
            kappa=1 / spreads.inverse_kappa if spreads.inverse_kappa else np.inf,
            stray_share=verdict.share if verdict else np.nan,
            precisions=np.exp(spreads.log_precisions),
            dof=spreads.dof,
            probabilities=verdict.probabilities if verdict else np.ones(len(spreads.dof)),
        )
        factors.append(found)
    return Noise(update.cells.share, tuple(factors))
