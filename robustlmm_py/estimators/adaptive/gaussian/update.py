"""One judgement of a weighted model: new spreads, and new probabilities for its cells and levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._arrays import Bools, Floats, products
from ...._threads import chunks, each
from ....gaussian import Regression
from ...base import Noise
from ..constants import TUNING
from ..levels import LevelPredictions, LevelVerdict
from ..spreads import CellTerms, update_spreads
from ..strays import Trimming, belonging, likelihood_ratio, share_of_strays
from .cluster import Cluster
from .predictions import CellPredictions, predict_cells
from .state import WeightedModel


@dataclass(frozen=True)
class CellVerdict:
    probabilities: Floats  # of not being a stray
    distance: Floats  # z^2
    df: Floats  # of its t law, if it belongs
    share: float  # of strays
    least: float  # that this share can be, and is on clean data
    trimming: Trimming
    cluster: Cluster
    variance: Floats | None  # of each cell's error, if there is a cluster


class Update:
    """All that follows from one weighted model. A cell that is not `usable` stays out."""

    def __init__(self, model: WeightedModel, usable: Bools) -> None:
        self.model = model
        self.usable = usable
        state = model.state
        regression = Regression(model.sigma)
        self.beta = regression.beta
        self.precision = regression.precision
        self.distance = regression.distance / state.eta  # e' Sigma^-1 e / eta
        self.levels: dict[int, LevelVerdict] = {}
        for number, factor in enumerate(model.factors):
            if factor.terms:
                predictions = LevelPredictions(factor, regression, model.extra[number], model.odds[number], state.eta)
                self.levels[number] = LevelVerdict(factor, predictions, state.levels[number])
        self.level_trimmings = {number: _level_trimming(verdict) for number, verdict in self.levels.items()}
        self.cell_predictions = predict_cells(model, regression)
        # It is as large as the data.
        del regression
        doubts = [1 / verdict.df for number, verdict in self.levels.items() if model.factors[number].params.size]
        terms = _cell_terms(model, self.cell_predictions)
        self.spreads = update_spreads(model.factors, state.log_precisions, terms)
        noise = terms.noise
        noise_doubt = terms.doubt
        del terms
        strays = (1 - state.cells) * usable
        self.cells = _judge_cells(self.cell_predictions, noise, noise_doubt, max(doubts, default=0.0), usable, strays)

    @property
    def trimmings(self) -> list[Trimming]:
        return [self.cells.trimming, *self.level_trimmings.values()]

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
        verdict = self.levels[number]
        factor = self.model.factors[number]
        scores = verdict.predictions.scores
        squares = products(scores[:, :, None], scores[:, None, :])
        misfit = verdict.predictions.covariance - squares / self.level_trimmings[number].consistency
        traces = misfit.reshape(factor.count, -1) @ factor.basis.reshape(-1, factor.width**2).T
        return verdict.probabilities[:, None] * traces


def _level_trimming(verdict: LevelVerdict) -> Trimming:
    dimensions = float(verdict.predictions.dimensions.sum())
    freed_share = min(float(verdict.predictions.freed.sum()) / max(dimensions, 1e-12), 1.0)
    mean_dimensions = max(dimensions / len(verdict.probabilities), 1.0)
    return Trimming.of(verdict.share, mean_dimensions, verdict.df, max(freed_share, 1e-3))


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
    if model.is_serial:
        lost_dof = cells * predictions.noise_share
        lost_squares = lost_dof * predictions.errors**2 / predictions.variance / model.state.consistency
    del cells
    return CellTerms(dof, squares, lost_dof, lost_squares, predictions.noise, np.full(len(dof), 1 / total))


def _judge_cells(
    predictions: CellPredictions, noise: Floats, noise_doubt: Floats, level_doubt: float, usable: Bools, strays: Floats
) -> CellVerdict:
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
    share = share_of_strays(judged, len(judged), least, float(strays.sum()) / len(strays))
    # What the cluster takes of the others' tail, it gives back of its own. So only the wide law trims.
    trimming = Trimming.of(max(share * (1 - cluster.share), least), 1, 1 / mean_doubt, mean_noise_share)
    probabilities = ratios
    for rows in chunks(len(ratios)):
        probabilities[rows] = belonging(ratios[rows], share) * usable[rows]
    return CellVerdict(
        probabilities, distance, df, share, least, trimming, cluster, variance if cluster.share else None
    )
