"""Values and groups that are far from the fit of a family, judged by their tail probabilities."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtri, erfc

from .._arrays import Floats, Ints
from ..exceptions import NotAvailableError
from ..prediction.scales import shown_responses, shown_values
from ..results.quantile_residuals import conditional_tails, tails_of, uniform_draws
from .outliers import Outliers


class FamilyOutliers(Outliers):
    """`conditional_resid` is a randomised quantile residual. The p-values and flags do not depend on that draw."""

    @cached_property
    def all_cells(self) -> pd.DataFrame:
        """Every observation, by itself (`distance`) and given all the others (`conditional_resid`)."""
        fit = self._fit
        problem = fit.problem
        structure = fit.design.structure
        rows = np.arange(structure.n_rows)
        of_effects = fit.scaled.eta * fit.scaled.gamma[: structure.n_ratios] @ structure.entries(rows, rows)
        variance = fit.design.to_user_order(np.maximum(of_effects, 0))
        distance = tails_of(fit.family, problem.y, problem.mean(fit.record.beta), variance).mildest ** 2
        given = self._effects.conditional
        limit = chdtri(1, 1 - self.level)
        columns = {
            "group": self._groups(problem.groups),
            **self._times(rows),
            "value": shown_responses(fit),
            "fitted": shown_values(fit, self._effects.fitted),
            "distance": distance,
            "pvalue": erfc(np.sqrt(distance / 2)),
            "conditional_resid": conditional_tails(fit).randomised(uniform_draws(fit)),
            "conditional_pvalue": erfc(np.abs(given) / 2**0.5),
            "marginal": (distance > limit) & fit.family.can_stray,
            "conditional": (given**2 > limit) & fit.family.can_stray,
        }
        return pd.DataFrame(columns, index=problem.index)

    @property
    def _far_couples(self) -> tuple[Ints, Ints, Floats]:  # type: ignore[override]
        raise NotAvailableError("Couples have a Gaussian distance, which this response lacks. Use cells and levels.")

    def _group_distances(self) -> Floats:
        return np.bincount(self._fit.problem.groups, self.all_cells["conditional_resid"].to_numpy() ** 2)
