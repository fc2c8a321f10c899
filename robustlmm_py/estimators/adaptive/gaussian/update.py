"""One pass over a weighted model: new spreads, new probabilities, and the equations of the variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._arrays import Bools, Floats, products
from ...._threads import chunks, each
from ....gaussian import Regression
from ...base import Noise
from ..constants import TUNING
from ..spreads import CellTerms, update_spreads
from ..strays import Trimming, belonging, likelihood_ratio, share_of_strays
from .cluster import Cluster
from .predictions import CellPredictions, LevelAlgebra, LevelPredictions, predict_cells
from .state import GroupingFactor, WeightedModel


@dataclass(frozen=True)
class Verdict:
    """On the cells, or on the levels of one factor."""

    probabilities: Floats  # of not being a stray
    distance: Floats  # squared and standardised
    df: Floats | float  # of its t law, if it belongs
    share: float  # of strays
    excess: float  # from 0 where that share is at its least, as on clean data, towards 1 as strays are found
    trimming: Trimming
    cluster: Cluster = Cluster()
    variance: Floats | None = None  # of each cell's error, if there is a cluster


class Update:
    """All that follows from one weighted model."""

    def __init__(self, model: WeightedModel, usable: Bools) -> None:
        self.model = model
        self.usable = usable
        regression = Regression(model.sigma)
        self.beta = regression.beta
        self.precision = regression.precision
        self.distance = regression.distance / model.state.eta  # e' Sigma^-1 e / eta
        self.level_predictions: dict[int, LevelPredictions] = {}
        self.levels: dict[int, Verdict] = {}
        for number, factor in enumerate(model.factors):
            if factor.terms:
                self.level_predictions[number] = LevelAlgebra.of(model, regression, number).predictions()
                self.levels[number] = _judge_levels(self.level_predictions[number], factor, model.state.levels[number])
        self.cell_predictions = predict_cells(model, regression)
        # It is as large as the data.
        del regression
        terms = _cell_terms(model, self.cell_predictions)
        self.spreads = update_spreads(model.factors, model.state.log_precisions, terms)
        noise = terms.noise
        noise_doubt = terms.doubt
        del terms
        doubts = [1 / float(verdict.df) for number, verdict in self.levels.items() if model.factors[number].params.size]
        strays = (1 - model.state.cells) * usable
        self.cells = _judge_cells(self.cell_predictions, noise, noise_doubt, max(doubts, default=0.0), usable, strays)

    def noise(self) -> Noise:
        """Each factor's kappa, share of strays, and its levels' h, m and b."""
        factors = []
        for number, spreads in enumerate(self.spreads):
            verdict = self.levels.get(number)
            if verdict is None:
                factors.append(spreads.as_noise(np.nan, np.ones(len(spreads.dof))))
            else:
                factors.append(spreads.as_noise(verdict.share, verdict.probabilities))
        return Noise(self.cells.share, tuple(factors))

    def cell_scores(self, cells: Floats) -> Floats:
        """(N,) a (dof - square / c): each cell's derivative of -2 log L in the log of its own variance."""
        scores = self.cell_predictions.squares()
        scores /= -self.cells.trimming.consistency
        scores += self.cell_predictions.dof
        scores *= cells
        return scores

    def level_scores(self, number: int) -> Floats:
        """(B, J) b (trace(K G_j) - s' G_j s / c): each level's derivative of -2 log L in its factor's parameters."""
        predictions = self.level_predictions[number]
        verdict = self.levels[number]
        basis = self.model.factors[number].basis
        squares = products(predictions.scores[:, :, None], predictions.scores[:, None, :])
        misfit = predictions.covariance - squares / verdict.trimming.consistency
        return verdict.probabilities[:, None] * np.tensordot(misfit, basis, ((1, 2), (1, 2)))


def _cell_terms(model: WeightedModel, predictions: CellPredictions) -> CellTerms:
    """With the squares scaled to the degrees of freedom, as at the solution. So h and eta do not chase each other."""
    cells = model.state.cells * model.keep
    dof = cells * predictions.dof
    total = max(float(dof.sum()), 1.0)
    squares = predictions.squares()
    squares *= cells
    squares *= total / max(float(squares.sum()), 1e-300)
    lost_dof = dof
    lost_squares = squares
    if model.design.structure.residual.correlation is not None:
        lost_dof = cells * predictions.noise_share
        lost_squares = lost_dof * predictions.errors**2 / predictions.variance / model.state.consistency
    del cells
    return CellTerms(dof, squares, lost_dof, lost_squares, predictions.noise, np.full(len(dof), 1 / total))


def _judge_cells(
    predictions: CellPredictions, noise: Floats, noise_doubt: Floats, level_doubt: float, usable: Bools, strays: Floats
) -> Verdict:
    """z^2 = r^2 / (sigma^2 + v), against t on Satterthwaite's degrees of freedom for that sum.

    A doubt is 1 / df. That sum and df are written over `noise` and `noise_doubt`, to spare memory.
    """
    variance = noise
    distance = np.empty(len(noise))
    df = noise_doubt
    ratios = np.empty(len(noise))

    def judge(rows: slice) -> tuple[float, float]:
        prediction_variance = predictions.variance[rows] * (1 - predictions.noise_share[rows])
        variance[rows] += prediction_variance
        noise_share = 1 - prediction_variance / variance[rows]
        doubt = noise_share**2 * noise_doubt[rows] + (1 - noise_share) ** 2 * level_doubt + 1e-8
        doubt = np.minimum(doubt, 1 / TUNING.least_df)
        distance[rows] = predictions.errors[rows] ** 2 / variance[rows]
        df[rows] = 1 / doubt
        ratios[rows] = likelihood_ratio(distance[rows], 1, df[rows])
        return float(doubt.sum()), float(noise_share.sum())

    mean_doubt, mean_noise_share = (
        sum(sums) / len(noise) for sums in zip(*each(judge, chunks(len(noise))), strict=True)
    )
    cluster = Cluster.among(predictions.errors, variance, strays)
    if cluster.share:
        for rows in chunks(len(ratios)):
            ratios[rows] *= 1 + cluster.share * (cluster.relative_density(predictions.errors[rows], variance[rows]) - 1)
    judged = ratios if usable.all() else ratios[usable]
    least = TUNING.least_cells / len(judged)
    share = share_of_strays(judged, least, float(strays.mean()))
    # What the cluster takes of the others' tail, it gives back of its own. So only the wide law trims.
    trimming = Trimming.of(max(share * (1 - cluster.share), least), 1, 1 / mean_doubt, mean_noise_share)
    probabilities = ratios
    for rows in chunks(len(ratios)):
        probabilities[rows] = belonging(ratios[rows], share) * usable[rows]
    return Verdict(
        probabilities, distance, df, share, 1 - least / share, trimming, cluster, variance if cluster.share else None
    )


def _judge_levels(predictions: LevelPredictions, factor: GroupingFactor, last: Floats) -> Verdict:
    df = factor.level_df(last)
    distance = predictions.distance
    dimensions = predictions.dimensions
    ratios = likelihood_ratio(distance, dimensions, df)
    least = TUNING.least_levels / len(distance)
    share = share_of_strays(ratios, least, 1 - float(last.mean()))
    freed_share = min(predictions.freed.sum() / max(dimensions.sum(), 1e-12), 1.0)
    trimming = Trimming.of(share, max(dimensions.sum() / len(distance), 1.0), df, max(freed_share, 1e-3))
    return Verdict(belonging(ratios, share), distance, df, share, 1 - least / share, trimming)
