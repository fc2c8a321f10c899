"""The default covariances of beta for a batch of adaptive fits, by the rule of `covariance.py`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, as_column, times, transposed
from ..design.core import Design
from ..estimators.adaptive.batch.eligible import own_coordinates
from ..estimators.adaptive.batch.evidence import BatchEvidence
from ..estimators.adaptive.batch.fitting import Estimates
from ..estimators.base import ENOUGH_GROUPS, Options
from .covariance import needs_kenward_roger
from .freedom import BellMcCaffrey, Freedom, KenwardRogerDf
from .model_based import Terms, exceeding_terms
from .sandwich import enlargements

# Information that is more nearly singular is left to a single fit, which says what cannot be estimated.
_LEAST_INFORMATION = 1e-8


@dataclass(frozen=True)
class FixedErrors:
    matrix: Floats  # (k, k) of the user's coefficients
    freedom: Freedom


def has_batched_errors(design: Design, options: Options, n_groups: int) -> bool:
    return options.cov_type is None and not needs_kenward_roger(design, options, n_groups)


class BatchCovariances:
    """They are in each response's own coordinates, which are those that a single fit would give its columns."""

    def __init__(self, estimates: Estimates, options: Options, terms: Terms) -> None:
        update = estimates.equations.update
        design = update.model.design
        self._design = design
        self._options = options
        self._terms = terms
        self._has_rows = np.asarray(update.model.factors[0].present)
        self._unit = estimates.unit
        evidence = BatchEvidence(update)
        from_own = own_coordinates(design.x, update.usable)
        to_own = np.linalg.inv(from_own)
        self._to_user = design.beta_map @ from_own
        self._from_user = to_own @ design.beta_inverse
        inverse = to_own @ np.linalg.inv(evidence.slope)
        self._of_the_model = as_column(as_column(estimates.equations.eta)) * inverse @ transposed(to_own)
        self._covariance = to_own @ evidence.covariance @ transposed(to_own)

        information = evidence.information()
        scale = as_column(np.abs(np.einsum("rjj->rj", information)) + 1e-300) ** -0.5
        sizes, axes = np.linalg.eigh(information * scale * transposed(scale))
        root = scale * axes / np.sqrt(np.maximum(sizes, _LEAST_INFORMATION))[:, None]
        slopes = to_own[:, None] @ evidence.slopes @ transposed(to_own)[:, None]
        self._changes = np.einsum("rjs,rjab->rsab", root, slopes)

        whiten = np.linalg.cholesky(self._covariance)
        self._to_whitened = self._to_user @ whiten
        whitened = (from_own @ whiten)[:, None]
        self._leverage = transposed(whitened) @ evidence.precisions @ whitened
        self._enlarge, exact = enlargements(self._leverage)
        influence = evidence.scores @ transposed(np.linalg.solve(whiten, inverse))
        influence = times(self._enlarge, influence) @ transposed(whiten)
        self._sandwich = transposed(influence) @ influence
        self._is_regular = (sizes[:, 0] > _LEAST_INFORMATION) & ~exact.any(axis=(1, 2, 3))

    def of(self, number: int) -> FixedErrors | None:
        """None if it takes a single fit to say."""
        design = self._design
        groups = np.flatnonzero(self._has_rows[number])
        if not (self._is_regular[number] and has_batched_errors(design, self._options, len(groups))):
            return None
        leverage = self._leverage[number, groups]
        enlarge = self._enlarge[number, groups]
        matrix = self._sandwich[number]
        # Under the weighted model, a group's term has its leverage for a covariance.
        freedom: Freedom = BellMcCaffrey.of(
            self._to_whitened[number], np.ones(len(groups)), leverage, leverage, enlarge
        )
        to_user = self._to_user[number]
        if len(groups) < ENOUGH_GROUPS:
            trusting = self._of_the_model[number]
            if not exceeding_terms(design, self._from_user[number], matrix, freedom, trusting, self._terms):
                matrix = trusting
                freedom = KenwardRogerDf(to_user, self._covariance[number], self._changes[number])
        return FixedErrors(self._unit[number] ** 2 * to_user @ matrix @ to_user.T, freedom)
