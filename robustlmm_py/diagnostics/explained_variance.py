"""The shares of the variance that the fixed part and the whole model explain."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..display.frames import with_notes
from ..exceptions import NotAvailableError
from ..gaussian import Gaussian
from ..results.fit import Fit
from ..results.icc import relative_noise
from ..results.noise import stray_cells
from ..results.other_answer import LEAST_SHARE, second_fit, second_opinion, with_reason


def r_squared(fit: Fit) -> pd.Series:
    """With the plain fit's shares in a note, where they differ."""
    shares = _shares(fit)
    plain = second_fit(fit)
    if plain is None:
        return shares
    labels = [f"the {name} R²" for name in shares.index]
    theirs = _shares(plain).to_numpy()
    notes = second_opinion(fit, labels, shares.to_numpy(), theirs, np.zeros(2), LEAST_SHARE)
    return with_notes(shares, with_reason(fit, notes))


def _shares(fit: Fit) -> pd.Series:
    """Nakagawa and Schielzeth's f / (f + u + e) and (f + u) / (f + u + e).

    f is the variance of X beta over the rows. After Johnson, u is the mean of z' G z, and e likewise the mean residual
    variance. Rows that were set aside for their leverage would dominate f, so then only the rows kept count.
    What all residuals of a single field share cannot be seen in it, and is not counted.
    """
    design = fit.design if fit.precisions is None else fit.design.with_precisions(fit.precisions[fit.design.order])
    structure = design.structure
    beta, gamma, eta = fit.scaled
    rows = np.arange(structure.n_rows)
    if fit.record.robustness.n_leverage:
        rows = rows[~stray_cells(fit)[design.order]]
    fixed = np.var(design.x[rows] @ beta, ddof=1)
    of_effects = eta * np.mean(gamma[: structure.n_ratios] @ structure.entries(rows, rows))
    residual = eta * structure.residual.entries(rows, rows, gamma[structure.n_ratios :]).mean()
    if fit.observation.has_known_variances:
        raise NotAvailableError(
            "With known variances, compare tau2 of heterogeneity() with and without the moderators."
        )
    if not fit.observation.has_scale:
        residual = relative_noise(fit)
    elif structure.residual.correlation is not None and not design.has_independent_groups:
        ones = np.ones((structure.n_rows, 1))
        shared = Gaussian(design).at(gamma).factors[0].residuals.multiply(ones).mean() / len(ones)
        residual = (residual - eta * shared) * len(ones) / (len(ones) - 1)
    explained = {"marginal": fixed, "conditional": fixed + of_effects}
    return pd.Series(explained, name="r2") / (fixed + of_effects + residual)
