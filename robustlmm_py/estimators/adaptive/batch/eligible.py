"""Which models, and which of their responses, a batch may take. A single fit has rules of its own for the others."""

from __future__ import annotations

import numpy as np

from ...._arrays import Bools, Floats, as_column, transposed
from ....design.core import Design
from ....design.groupings import groupings_of
from ....design.pairing import count_couples
from ....gaussian.grouped import group_grams, has_one_term
from ...base import Options
from ...screening.leverage import far_rows
from ..constants import TUNING

# Beyond these a fit's time goes on arithmetic, of which a batch has more.
_MOST_COUPLES = 2000
_MOST_ROWS = 400
_MOST_COLUMNS = 12
# A level that only two groups have gives one of them at least half of X'X in its direction.
_LARGEST_LEVERAGE = 0.5 - 1e-6


def can_batch(design: Design, options: Options) -> bool:
    is_default = options.init == "auto" and options.min_ratio is options.maxiter is None
    if not (options.estimator == "adaptive" and is_default and design.observation.is_linear and has_one_term(design)):
        return False
    is_small = len(design.y) <= _MOST_ROWS and 0 < design.x.shape[1] <= _MOST_COLUMNS
    if not (is_small and 0 < count_couples(design, None) <= _MOST_COUPLES):
        return False
    return not (design.aliases.size or far_rows(design).any())


def keeps_the_design(design: Design, present: Bools) -> Bools:
    """(R,) whether these rows are all, or else have some groups of several rows, no rare level and no far row."""
    is_kept = np.asarray(present.all(axis=1))
    n_replicated = (groupings_of(design)[0].totals(present) > 1).sum(axis=1)
    partial = np.flatnonzero(~is_kept & (n_replicated >= TUNING.levels_for_spreads))
    of_groups = group_grams(design, as_column(present[partial]) * design.x, design.x)
    margins = np.linalg.eigvalsh(_LARGEST_LEVERAGE * of_groups.sum(axis=1, keepdims=True) - of_groups)
    for place in partial[margins.min(axis=(1, 2)) > 1e-6]:
        is_kept[place] = not far_rows(design, present[place]).any()
    return is_kept


def own_coordinates(x: Floats, present: Bools) -> Floats:
    """(R, k, k) upper triangles that make the columns orthonormal on each response's rows."""
    return transposed(np.linalg.inv(np.linalg.cholesky((x.T * present[:, None]) @ x)))


def holds_majority(x: Floats, chosen: Bools, present: Bools) -> Bools:
    """(R,) whether the chosen rows hold over half of X'X in every direction."""
    whitened = x @ own_coordinates(x, present)
    return np.linalg.eigvalsh(transposed(whitened * as_column(chosen)) @ whitened)[:, 0] > 0.5 + 1e-6
