"""Whether the composite and the reweighted fit agree, as they do when the model is right."""

from __future__ import annotations

from itertools import compress

import numpy as np
from scipy.special import stdtr

from ..._arrays import dots
from ...exceptions import listing
from ...inference.freedom import KenwardRogerDf
from ...inference.model_based import lost_directions
from ..symptoms import ALPHA
from .baseline import Baseline, Finding

# The variance of composite tau over that of its linearisation: about 1.1 on clean data, more with outliers.
_INEFFICIENCY = 1.35


def agreement(baseline: Baseline) -> Finding | None:
    """Hausman's test of each coefficient's difference d, whose variance is composite tau's less the efficient fit's.

    Linearised, composite tau has the covariance H^-1 X'W Sigma W X H^-1. The least p-value is adjusted (Bonferroni).
    """
    composite = baseline.composite.solution
    reweighted = baseline.reweighted.solution
    design = baseline.design
    model = reweighted.evidence.model()
    assert model is not None
    if lost_directions(model.sigma).size:
        return None
    weighted = composite.evidence.weighted_columns()
    gains = weighted @ np.linalg.pinv(design.x.T @ weighted, 1e-12)
    efficient = np.linalg.inv(model.sigma.precision)
    excess = model.eta * (_INEFFICIENCY * gains.T @ model.sigma.multiply(gains) - efficient)
    kept = ~design.is_dropped
    to_user = design.beta_map[kept]
    least = (_INEFFICIENCY - 1) * model.eta * dots(to_user @ efficient, to_user)
    t = to_user @ (composite.beta - reweighted.beta) / np.sqrt(np.maximum(dots(to_user @ excess, to_user), least))
    df = KenwardRogerDf.of(model.sigma).each(np.eye(len(kept))[kept])
    pvalues = np.minimum(2 * stdtr(np.maximum(df, design.n_groups), -np.abs(t)) * len(t), 1)
    first, second = (to_user @ found.beta for found in (baseline.composite, baseline.reweighted))
    names = list(compress(baseline.problem.names.fixed, kept))
    worst = int(pvalues.argmin())
    return Finding(
        float(pvalues[worst]),
        f"The composite and reweighted fits disagree on {listing(names[j] for j in np.flatnonzero(pvalues < ALPHA))} "
        f"({names[worst]}: {first[worst]:.3g} against {second[worst]:.3g}), so the model misses something. Mend any "
        "other finding first, and look for a curved effect (try ns(x, df=3)). If rows are missing by dropout, "
        "use fit('adaptive').",
    )
