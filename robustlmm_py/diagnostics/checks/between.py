"""Whether a variable's slope between groups differs from its slope within them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from ..._arrays import Floats, pair_codes
from ...design.groupings import Grouping
from ...estimators.base import Start
from ...gaussian import Gaussian
from ...hypotheses.likelihood_ratio import deviance_on
from ...inference.freedom import KenwardRogerDf
from ..symptoms import ALPHA
from .baseline import MOST_CANDIDATES, Baseline, Finding, new_directions, standardised

# Cutting the tails makes untrimmed REML understate the variance by this factor.
_TRIMMED = 1.07


def between(baseline: Baseline) -> Finding | None:
    """Mundlak's test: add each variable's means by level to the fixed part, one at a time while any matters."""
    candidates = _level_means(baseline)
    x = baseline.design.x
    first = None
    chosen: list[tuple[str, str]] = []
    while True:
        added = {key: columns for key, means in candidates.items() if (columns := new_directions(x, means)).shape[1]}
        if not added:
            break
        pvalue, key = min((_last_pvalue(baseline, np.hstack([x, columns])), key) for key, columns in added.items())
        first = min(pvalue * len(added), 1) if first is None else first
        if first >= ALPHA or pvalue * len(added) >= 5 * ALPHA:
            break
        x = np.hstack([x, added[key]])
        chosen = [*chosen, key]
    if first is None:
        return None
    changes = []
    for code, grouping in chosen:
        by = repr(grouping.split(":") if ":" in grouping else grouping)
        values = f"data.groupby({by})[{code!r}]" if code.isidentifier() else f"<{code}>.groupby({by})"
        changes.append(f"{values}.transform('mean')")
    codes = " and ".join(dict.fromkeys(code for code, _ in chosen))
    return Finding(
        first,
        f"The slope of {codes} between groups differs from that within them, and a fit mixes the two. "
        f"Make a column of {' and of '.join(changes)}, and add it to the formula. If those means differ only "
        "because rows are missing by dropout, use fit('adaptive') instead.",
    )


def _level_means(baseline: Baseline) -> dict[tuple[str, str], Floats]:
    """By variable and grouping, for the numbers that vary both within and between its levels."""
    design = baseline.design
    groupings = {
        name.replace(" x ", ":"): Grouping(pair_codes(design.group, codes[design.order]))
        for name, (codes, _) in baseline.problem.outer_groupings.items()
    }
    found = {}
    for name, grouping in groupings.items():
        for variable in baseline.variables:
            if variable.is_factor:
                continue
            values = standardised(variable.values)
            means = (grouping.totals(values) / grouping.sizes)[grouping.codes]
            if np.std(values - means) > 1e-6 and np.std(means) > 1e-6 and grouping.count > 4:
                found[variable.code, name] = means[:, None]
    return dict(list(found.items())[:MOST_CANDIDATES])


def _last_pvalue(baseline: Baseline, x: Floats) -> float:
    """Of the last column's t, in REML on the rows kept."""
    identity = np.eye(x.shape[1])
    start = baseline.plain_fit[1]
    design = replace(baseline.design, x=np.asfortranarray(x), beta_map=identity, aliases=identity[:, :0], cache={})
    start = Start(np.append(start.beta, np.zeros(x.shape[1] - len(start.beta))), start.gamma)
    found = deviance_on(design, baseline.keep, start, True, baseline.options)[1]
    sigma = Gaussian(design, baseline.keep).at(found.gamma)
    combination = np.append(-found.beta, 1)
    eta = _TRIMMED * combination @ sigma.gram @ combination / max(baseline.keep.sum() - x.shape[1], 1)
    t = found.beta[-1] / np.sqrt(eta * np.linalg.inv(sigma.precision)[-1, -1])
    return float(2 * stdtr(KenwardRogerDf.of(sigma).each(identity[-1:])[0], -abs(t)))
