"""Rows set aside are tested again, against t and not z.

With few levels the start can understate a variance. An honest level is then dropped, and the refit confirms it. So each
row set aside is predicted from the rows kept. The error is a linear form l'y, of variance v = eta l' Sigma l, and has
2 v^2 / Var(v) degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, stdtrit

from ..._arrays import Bools, Floats, Ints, dots
from ...design.core import Design
from ...design.groupings import Grouping, groupings_of
from ...design.terms import Correlated
from ..likelihood import Deviance
from ..likelihood.deviance import parameter_covariance
from ..screening.cells import eliminate, settle
from ..screening.levels import LEVEL_ALPHA

# With this many levels of a factor, t is z for its levels.
_MANY_LEVELS = 50
# With this many rows, t is z for a cell whose level was kept.
_MANY_ROWS = 3000
# Rows times forms that are worked on in one round. The nearest rows are tested first.
_ENTRIES = 2_000_000
# Cells this many standard deviations from their level's median do not speak for the level.
_DISSENT = 3.5
# Of a long level's return. Each lets the cells that are back vouch for more.
_PASSES = 21


def may_take_back(design: Design) -> bool:
    """Small data are tested again however many levels they have: there a few lost ones can move the fit away."""
    return len(design.y) < _MANY_ROWS or groupings_of(design)[0].count < _MANY_LEVELS


def rows_that_return(point: Deviance, usable: Bools, cutoff: float) -> Bools:
    """The rows set aside that are inside the t quantile that matches the cut-off."""
    design = point.likelihood.gaussian.design
    keep = point.sigma.keep
    predictions = PredictionErrors(point)
    candidates = usable & ~keep
    in_lost_level = np.zeros(len(keep), dtype=bool)
    limits = np.full(len(keep), np.inf)
    for grouping in groupings_of(design):
        lost = (grouping.totals(keep) == 0) & (grouping.totals(candidates) > 1)
        is_tested = len(keep) < _MANY_ROWS or grouping.count < _MANY_LEVELS
        for level in np.flatnonzero(lost & is_tested):
            rows = np.flatnonzero((grouping.codes == level) & candidates)
            in_lost_level[rows] = predictions.is_ordinary_level(grouping, rows)
        candidates &= (in_lost_level & is_tested) | ~lost[grouping.codes]
    rows = np.flatnonzero(candidates & (in_lost_level | (len(keep) < _MANY_ROWS)))
    rows = rows[
        np.argsort(np.abs(predictions.errors[rows]) / predictions.deviations[rows])[: 1 + _ENTRIES // len(keep)]
    ]
    if rows.size:
        targets = np.zeros((len(keep), len(rows)))
        targets[rows, np.arange(len(rows))] = 1
        reach = predictions.reach(targets, 2 * ndtr(-cutoff))
        inside = np.abs(predictions.errors[rows]) <= reach
        limits[rows[inside]] = reach[inside] / predictions.deviations[rows[inside]]
    if not (back := np.isfinite(limits)).any():
        return back
    # Each fits the rows kept; those that return together must also fit each other.
    back &= eliminate(design, predictions.residuals, keep | back, point.gamma, limits)[0]
    if len(keep) < _MANY_ROWS:
        return back
    # Only the cells nearest to the population are back so far. Alone they would bias their level's effects and the
    # variances, so the rest of those levels follow, as far as they pass the plain cut-off.
    returning = candidates & in_lost_level
    limits = np.where(returning & ~back, cutoff, limits)
    return returning & settle(
        design, predictions.residuals, keep | back, returning, point.gamma, cutoff, limits, _PASSES
    )


class PredictionErrors:
    """Errors of prediction from one REML fit, in residual standard deviations."""

    def __init__(self, point: Deviance) -> None:
        self.sigma = point.sigma
        self.design = point.likelihood.gaussian.design
        self.residuals = (self.design.y - self.design.x @ point.beta) / np.sqrt(point.eta)
        self.errors = self.sigma.innovations(self.residuals)
        self.deviations = np.sqrt(self.sigma.diagonal)
        self._solved_x = self.sigma.solve(self.design.x)
        self._uncertainty = parameter_covariance(self.sigma)

    def reach(self, targets: Floats, alpha: float) -> Floats:
        """(m,) how far the errors of these (N, m) combinations of rows set aside may go; NaN if they have no predictor.

        l = t - Sigma^-1 Sigma t - Sigma^-1 X (X' Sigma^-1 X)^-1 X'(t - Sigma^-1 Sigma t). It minimises v, so the
        derivative of v is l' V_j l.
        """
        sigma = self.sigma
        x = self.design.x
        forms = targets - sigma.solve(sigma.multiply(targets))
        forms -= self._solved_x @ np.linalg.solve(sigma.precision, x.T @ forms)
        variance = dots(forms.T, sigma.multiply(forms).T)
        slopes = np.vstack([np.einsum("nm,njm->jm", forms, sigma.derivative_products(forms)), variance])
        freedom = 2 * variance**2 / np.maximum(dots(slopes.T @ self._uncertainty, slopes.T), 1e-300)
        unbiased = np.abs(x.T @ forms).max(axis=0) < 1e-5 * np.abs(x.T @ targets).max(axis=0) + 1e-9
        return np.where(unbiased, np.sqrt(variance) * stdtrit(freedom.clip(1, 1e6), 1 - alpha / 2), np.nan)

    def agreeing(self, rows: Ints) -> Ints:
        """Those of these rows whose errors are near their median."""
        errors = self.errors[rows]
        return rows[np.abs(errors - np.median(errors)) < _DISSENT * self.deviations[rows]]

    def is_ordinary_level(self, grouping: Grouping, rows: Ints) -> bool:
        """Whether a level that was dropped whole has an ordinary mean, and ordinary slopes."""
        agreeing = self.agreeing(rows)
        if 2 * len(agreeing) <= len(rows):
            return False
        columns = np.column_stack([np.ones(len(agreeing)), *self._slope_columns(grouping, agreeing)])
        targets = np.zeros((len(self.errors), columns.shape[1]))
        targets[agreeing] = columns
        return bool((np.abs(self.errors[agreeing] @ columns) <= self.reach(targets, LEVEL_ALPHA)).all())

    def _slope_columns(self, grouping: Grouping, rows: Ints) -> Iterator[Floats]:
        for index in grouping.terms:
            term = self.design.structure.terms[index]
            if not isinstance(term, Correlated) and term.width > 1:
                continue
            for column in term.columns[rows].T:
                if np.ptp(column) > 1e-8:
                    yield column - column.mean()
