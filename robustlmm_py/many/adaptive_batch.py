"""Adaptive fits of many responses on one design, with their errors and tests in the user's units."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, symmetric
from ..estimators.adaptive.batch.eligible import can_batch
from ..estimators.adaptive.batch.fitting import Estimates, fit_in_chunks
from ..estimators.base import Options
from ..hypotheses.wald import JointTest
from ..inference.batch import BatchCovariances, FixedErrors, has_batched_errors
from ..reading.problem import Problem

# A smaller eigenvalue of the variance ratios is on its boundary, as nearly as the loop finds it.
_ZERO = 1e-7


class AdaptiveBatch:
    """See `batches.ManyFits`."""

    def __init__(self, problem: Problem, options: Options, responses: Floats) -> None:
        design = problem.design.detached()
        count = len(responses)
        self._problem = problem
        self._beta = np.full((count, len(design.beta_map)), np.nan)
        self._errors: dict[int, FixedErrors] = {}
        self.variances = np.full((count, design.structure.n_params + 1), np.nan)
        self.on_boundary = np.zeros(count, dtype=bool)
        self.stray_shares = np.full(count, np.nan)
        y = (responses - (0 if problem.offset is None else problem.offset))[:, design.order]
        for estimates in fit_in_chunks(design, y, options, None):
            self._take(estimates, options)
        self.is_settled = np.isin(np.arange(count), list(self._errors))

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        if problem.measured is not None or problem.rare_levels:
            return False
        design = problem.design
        return can_batch(design, options) and has_batched_errors(design, options, design.n_groups)

    def _take(self, estimates: Estimates, options: Options) -> None:
        design = self._problem.design
        places = estimates.places
        covariances = BatchCovariances(estimates, options, self._problem.names.terms)
        for number, place in enumerate(places.tolist()):
            if errors := covariances.of(number):
                self._errors[place] = errors
        self._beta[places] = estimates.beta @ design.beta_map.T
        sizes = np.linalg.eigvalsh(symmetric(estimates.gamma, design.structure.terms[0].width))
        self.on_boundary[places] = sizes[:, 0] < _ZERO
        has_effects = sizes[:, -1:] >= _ZERO
        ratios = np.where(has_effects, estimates.gamma, 0) @ design.scaling.gamma_map.T
        self.variances[places] = np.column_stack([ratios, np.ones(len(places))]) * estimates.eta[:, None]
        update = estimates.equations.update
        strays = update.usable & (update.cells.probabilities < 0.5)
        self.stray_shares[places] = strays.sum(axis=1) / update.usable.sum(axis=1)

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        errors = np.full(self._beta.shape, np.nan)
        df = np.full(self._beta.shape, np.nan)
        identity = np.eye(self._beta.shape[1])
        for place, found in self._errors.items():
            errors[place] = np.sqrt(found.matrix.diagonal())
            df[place] = found.freedom.each(identity)
        return self._beta, errors, df

    def tests(self, contrasts: Floats) -> Floats:
        rows = np.tile([np.nan, len(contrasts), np.nan, np.nan], (len(self._beta), 1))
        for place, found in self._errors.items():
            df, factor = found.freedom.joint(contrasts)
            # Otherwise they are more than the groups can test at once.
            if df >= 1:
                values = contrasts @ self._beta[place]
                wald = float(values @ np.linalg.solve(contrasts @ found.matrix @ contrasts.T, values))
                test = JointTest(wald, wald / len(values) * factor, len(values), df)
                rows[place] = (test.f, test.count, test.df, test.pvalue)
        return rows
