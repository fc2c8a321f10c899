"""One pass over a weighted model: new spreads, new probabilities, and the equations of the variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, products
from ..._threads import by_chunks
from ...design.terms import Correlated
from ...gaussian import Regression
from .predictions import CellPredictions, LevelAlgebra, LevelPredictions, predict_cells
from .spreads import inverse_kappa, posterior_precision
from .state import WeightedModel
from .strays import LEAST_DF, Trimming, belonging, likelihood_ratio, share_of_strays

# The least shares of strays, as numbers of cells and of levels. At zero a first stray could never be found.
_LEAST_STRAY_CELLS = 0.5
_LEAST_STRAY_LEVELS = 0.1


@dataclass(frozen=True)
class Spreads:
    """Of one factor's levels."""

    inverse_kappa: float
    dof: Floats  # m
    log_precisions: Floats  # log h


@dataclass(frozen=True)
class Verdict:
    """On the cells, or on the levels of one factor."""

    probabilities: Floats  # of not being a stray
    distance: Floats  # squared and standardised
    df: Floats | float  # of its t law, if it belongs
    share: float  # of strays
    least_share: float
    trimming: Trimming

    @property
    def excess(self) -> float:
        """From 0 where the share is at its least, as on clean data, towards 1 as strays are found."""
        return 1 - self.least_share / self.share


class Update:
    """All that follows from one weighted model. `last_shares` are the last pass's `shares`, as a start."""

    def __init__(self, model: WeightedModel, usable: Bools, last_shares: dict[int | None, float]) -> None:
        self.model = model
        regression = Regression(model.sigma)
        self.beta = regression.beta
        self.precision = regression.precision
        self.distance = regression.distance / model.state.eta  # e' Sigma^-1 e / eta
        self.level_predictions: dict[int, LevelPredictions] = {}
        self.levels: dict[int, Verdict] = {}
        for number, factor in enumerate(model.factors):
            if factor.terms:
                self.level_predictions[number] = LevelAlgebra(model, regression, number).predictions()
                start = last_shares.get(number, 0.0)
                self.levels[number] = _judge_levels(self.level_predictions[number], self._level_df(number), start)
        self.cell_predictions = predict_cells(model, regression)
        # It is as large as the data.
        del regression
        self.spreads, noise, noise_doubt = _update_spreads(model, self.cell_predictions)
        effects_doubt = max(
            (1 / self._level_df(number) for number in self.levels if model.factors[number].params.size), default=0.0
        )
        start = last_shares.get(None, 0.0)
        self.cells: Verdict = _judge_cells(self.cell_predictions, noise, noise_doubt, effects_doubt, usable, start)

    @property
    def shares(self) -> dict[int | None, float]:
        """Of strays among each factor's levels, and under None among the cells."""
        return {None: self.cells.share, **{number: verdict.share for number, verdict in self.levels.items()}}

    def _level_df(self, number: int) -> float:
        """Of a new level's t law: the levels that belong, less one for their mean and one for each effect."""
        widest = max(term.width if isinstance(term, Correlated) else 1 for term in self.model.factors[number].terms)
        return max(float(self.model.state.levels[number].sum()) - 1 - widest, LEAST_DF)

    def cell_scores(self, cells: Floats) -> Floats:
        """(N,) a (dof - square / c): each cell's derivative of -2 log L in the log of its own variance."""
        predictions = self.cell_predictions
        return cells * (predictions.dof - predictions.square / self.cells.trimming.consistency)

    def level_scores(self, number: int) -> Floats:
        """(B, J) b (trace(K G_j) - s' G_j s / c): each level's derivative of -2 log L in its factor's parameters."""
        predictions = self.level_predictions[number]
        verdict = self.levels[number]
        basis = self.model.factors[number].basis
        squares = products(predictions.scores[:, :, None], predictions.scores[:, None, :])
        misfit = predictions.covariance - squares / verdict.trimming.consistency
        return verdict.probabilities[:, None] * (
            misfit.reshape(len(misfit), -1) @ basis.reshape(-1, basis.shape[1] ** 2).T
        )


def _update_spreads(model: WeightedModel, predictions: CellPredictions) -> tuple[list[Spreads], Floats, Floats]:
    """Each factor's kappa and h in turn. Also each cell's variance were it left out of m and S, and 1 / df of that.

    The squares are first scaled to the degrees of freedom, and h to a mean of 1. Both hold at the solution, and they
    keep h and eta from chasing each other.
    """
    state = model.state
    cells = state.cells * model.keep
    dof = cells * predictions.dof
    squares = cells * predictions.square / state.consistency
    total = max(float(dof.sum()), 1.0)
    scaled = squares * (total / max(float(squares.sum()), 1e-300))
    if model.design.structure.residual.correlation is None:
        cell_dof = dof
        cell_squares = scaled
    else:
        # What a series loses with one cell is not that cell's term in its sums.
        variance = predictions.noise + predictions.uncertainty
        cell_dof = cells * predictions.noise / variance
        cell_squares = cell_dof * predictions.squared_error / (variance * state.consistency)
    noise = predictions.noise
    doubt = np.full(len(cells), 1 / total)
    found = []
    for factor, log_precisions in zip(model.factors, state.log_precisions, strict=True):
        level_dof = np.maximum(factor.grouping.totals(dof), 0)
        if not factor.has_spreads:
            found.append(Spreads(0.0, level_dof, log_precisions))
            continue
        old = np.exp(log_precisions)
        level_squares = np.maximum(factor.grouping.totals(scaled), 0) / old
        inverse = inverse_kappa(level_dof, level_squares)
        new = posterior_precision(inverse, level_dof, level_squares)
        mean = new.sum() / len(new)
        found.append(Spreads(inverse, level_dof, np.log(new / mean)))
        if inverse == 0 and not log_precisions.any():
            continue
        old_by_row = old[factor.codes]
        other_dof = np.maximum(level_dof[factor.codes] - cell_dof, 0)
        other_squares = np.maximum(level_squares[factor.codes] - cell_squares / old_by_row, 0)
        noise = noise * old_by_row * mean / posterior_precision(inverse, other_dof, other_squares)
        doubt += inverse / (1 + inverse * other_dof)
        change = (new / mean / old)[factor.codes]
        scaled = scaled * change
        cell_squares = cell_squares * change
    return found, noise, doubt


def _judge_cells(
    predictions: CellPredictions, noise: Floats, noise_doubt: Floats, effects_doubt: float, usable: Bools, start: float
) -> Verdict:
    """z^2 = r^2 / (sigma^2 + v), against t on Satterthwaite's degrees of freedom for that sum."""

    def judge(rows: slice) -> tuple[Floats, ...]:
        variance = noise[rows] + predictions.uncertainty[rows]
        distance = predictions.squared_error[rows] / variance
        noise_share = noise[rows] / variance
        doubt = noise_share**2 * noise_doubt[rows] + (1 - noise_share) ** 2 * effects_doubt + 1e-8
        df = np.maximum(1 / doubt, LEAST_DF)
        return distance, noise_share, df, likelihood_ratio(distance, 1, df)

    distance, noise_share, df, ratios = by_chunks(judge, len(noise))
    judged = ratios if usable.all() else ratios[usable]
    least = _LEAST_STRAY_CELLS / len(judged)
    share = share_of_strays(judged, least, start)
    trimming = Trimming.of(share, 1, len(df) / float((1 / df).sum()), float(noise_share.sum()) / len(noise_share))
    return Verdict(belonging(ratios, share) * usable, distance, df, share, least, trimming)


def _judge_levels(predictions: LevelPredictions, df: float, start: float) -> Verdict:
    distance = predictions.distance
    dimensions = predictions.dimensions
    ratios = likelihood_ratio(distance, dimensions, df)
    least = _LEAST_STRAY_LEVELS / len(distance)
    share = share_of_strays(ratios, least, start)
    freed_share = min(predictions.freed.sum() / max(dimensions.sum(), 1e-12), 1.0)
    trimming = Trimming.of(share, max(dimensions.sum() / len(distance), 1.0), df, max(freed_share, 1e-3))
    return Verdict(belonging(ratios, share), distance, df, share, least, trimming)
