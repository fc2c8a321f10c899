"""Each level's residual precision h, drawn from a gamma law of mean 1 on kappa degrees of freedom.

A level has m residual degrees of freedom and the sum of squares S, in units of the typical residual variance. The code
works with 1 / kappa, which is zero where all levels are equally noisy.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from ..._arrays import Floats

LEAST_KAPPA = 2.5
# Beyond this kappa is infinite. The spreads then differ by under 1%, and the score is lost in rounding.
_LARGEST_KAPPA = 1e4
# 1 / kappa has an exponential prior of this rate. Without it a few levels often seem to differ by chance, which costs
# up to 8% of the efficiency on small Gaussian designs.
_PRIOR_RATE = 10.0


def kappa_score(kappa: float, dof: Floats, squares: Floats) -> float:
    """The derivative in kappa of sum log Gamma((k + m)/2) - log Gamma(k/2) + (k/2) log k - ((k + m)/2) log(k + S)."""
    by_level = digamma((kappa + dof) / 2) - np.log1p(squares / kappa) + (squares - dof) / (kappa + squares)
    return float(by_level.sum() - len(dof) * digamma(kappa / 2)) / 2


def inverse_kappa(dof: Floats, squares: Floats) -> float:
    """The 1 / kappa that maximises the levels' marginal likelihood, times its prior."""

    def score(inverse: float) -> float:
        return -kappa_score(1 / inverse, dof, squares) / inverse**2 - _PRIOR_RATE

    if not score(1 / _LARGEST_KAPPA) > 0:
        return 0.0
    if score(1 / LEAST_KAPPA) >= 0:
        return 1 / LEAST_KAPPA
    return float(brentq(score, 1 / _LARGEST_KAPPA, 1 / LEAST_KAPPA, xtol=1e-10))


def posterior_precision(inverse: float, dof: Floats, squares: Floats) -> Floats:
    """h = (kappa + m) / (kappa + S)."""
    return (1 + inverse * dof) / (1 + inverse * squares)
