"""One judgement of a weighted model: new spreads, and new probabilities for its cells and levels."""

from __future__ import annotations

from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from ...._arrays import Bools, Floats, as_column
from ...._threads import chunks, each
from ...base import Noise
from ..constants import TUNING
from ..levels import LevelVerdict
from ..spreads import CellTerms, update_spreads
from ..strays import Trimming, belonging, likelihood_ratio, share_of_strays
from .cluster import Cluster
from .predictions import CellPredictions, WeightedModel


@dataclass(frozen=True)
class CellVerdict:
    probabilities: Floats  # of not being a stray
    distance: Floats  # z^2
    df: Floats  # of its t law, if it belongs
    share: Floats  # of strays
    least: Floats  # that this share can be, and is on clean data
    trimming: Trimming
    cluster: Cluster
    variance: Floats | None  # of each cell's error, if there is a cluster


class Update:
    """All that follows from one weighted model. A cell that is not `usable` stays out, and counts for nothing."""

    def __init__(self, model: WeightedModel, usable: Bools) -> None:
        self.model = model
        self.usable = usable
        self.predictions = model.predictions()
        state = model.state
        self.levels: dict[int, LevelVerdict] = {}
        self.level_trimmings: dict[int, Trimming] = {}
        level_doubt: Floats | float = 0.0
        for number, predictions in self.predictions.levels.items():
            self.levels[number] = LevelVerdict(model.factors[number], predictions, state.levels[number])
            self.level_trimmings[number] = _level_trimming(self.levels[number])
            if model.factors[number].params.size:
                level_doubt = np.maximum(level_doubt, 1 / self.levels[number].df)
        terms = _cell_terms(model, self.predictions.cells)
        self.spreads = update_spreads(model.factors, state.log_precisions, terms)
        noise = terms.noise
        noise_doubt = terms.doubt
        del terms
        strays = (1 - state.cells) * usable
        self.cells = _judge_cells(self.predictions.cells, noise, noise_doubt, level_doubt, usable, strays)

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
                factors.append(spreads.as_noise(float(verdict.share), verdict.probabilities))
        return Noise(float(self.cells.share), tuple(factors))

    def cell_scores(self, cells: Floats) -> Floats:
        """(N,) a (dof - square / c): each cell's derivative of -2 log L in the log of its own variance."""
        scores = self.predictions.cells.squares()
        scores /= -as_column(self.cells.trimming.consistency)
        scores += self.predictions.cells.dof
        scores *= cells
        return scores

    def level_scores(self, number: int) -> Floats:
        """(B, J) b (trace(K G_j) - s' G_j s / c): each level's derivative of -2 log L in its factor's parameters."""
        verdict = self.levels[number]
        factor = self.model.factors[number]
        scores = verdict.predictions.scores / np.sqrt(self.level_trimmings[number].consistency)[..., None, None]
        misfit = verdict.predictions.covariance - scores[..., None] * scores[..., None, :]
        entries = misfit.reshape(*verdict.probabilities.shape, -1)
        return verdict.probabilities[..., None] * (entries @ factor.basis.reshape(-1, factor.width**2).T)


def _level_trimming(verdict: LevelVerdict) -> Trimming:
    dimensions = verdict.predictions.dimensions.sum(axis=-1)
    freed_share = verdict.predictions.freed.sum(axis=-1) / (dimensions + 1e-12)
    mean_dimensions = dimensions / verdict.count
    return Trimming.of(verdict.share, mean_dimensions, verdict.df, np.minimum(np.maximum(freed_share, 1e-3), 1))


def _cell_terms(model: WeightedModel, predictions: CellPredictions) -> CellTerms:
    """With the squares scaled to the degrees of freedom, as at the solution. So h and eta do not chase each other."""
    cells = model.state.cells * model.keep
    dof = cells * predictions.dof
    total = np.maximum(dof.sum(axis=-1, keepdims=True), 1.0)
    squares = predictions.squares()
    squares *= cells
    squares *= total / (squares.sum(axis=-1, keepdims=True) + 1e-300)
    lost_dof = dof
    lost_squares = squares
    if model.is_serial:
        lost_dof = cells * predictions.noise_share
        lost_squares = lost_dof * predictions.errors**2 / predictions.variance / model.state.consistency
    del cells
    return CellTerms(dof, squares, lost_dof, lost_squares, predictions.noise, np.zeros(dof.shape) + 1 / total)


def _judge_cells(
    predictions: CellPredictions,
    noise: Floats,
    noise_doubt: Floats,
    level_doubt: Floats | float,
    usable: Bools,
    strays: Floats,
) -> CellVerdict:
    """z^2 = r^2 / (sigma^2 + v), against t on Satterthwaite's degrees of freedom for that sum.

    A doubt is 1 / df. That sum and df are written over `noise` and `noise_doubt`, to spare memory.
    """
    variance = noise
    distance = np.empty(noise.shape)
    df = noise_doubt
    ratios = np.empty(noise.shape)
    count = usable.sum(axis=-1)
    pieces = [(..., rows) for rows in chunks(noise.shape[-1])]

    def judge(rows: tuple[EllipsisType, slice]) -> tuple[Floats, Floats]:
        prediction_variance = predictions.variance[rows] * (1 - predictions.noise_share[rows])
        variance[rows] += prediction_variance
        noise_share = 1 - prediction_variance / variance[rows]
        doubt = noise_share**2 * noise_doubt[rows] + (1 - noise_share) ** 2 * as_column(level_doubt) + 1e-8
        doubt = np.minimum(doubt, 1 / TUNING.least_df)
        distance[rows] = predictions.errors[rows] ** 2 / variance[rows]
        df[rows] = 1 / doubt
        ratios[rows] = likelihood_ratio(distance[rows], 1, df[rows]) * usable[rows]
        return (doubt * usable[rows]).sum(axis=-1), (noise_share * usable[rows]).sum(axis=-1)

    mean_doubt, mean_noise_share = (sum(sums) / count for sums in zip(*each(judge, pieces), strict=True))
    cluster = Cluster.among(predictions.errors, variance, strays, usable)
    if cluster.is_found:
        for rows in pieces:
            excess = cluster.relative_density(predictions.errors[rows], variance[rows]) - 1
            ratios[rows] *= 1 + as_column(cluster.share) * excess
    least = TUNING.least_cells / count
    share = share_of_strays(ratios, count, least, strays.sum(axis=-1) / count)
    # What the cluster takes of the others' tail, it gives back of its own. So only the wide law trims.
    trimming = Trimming.of(np.maximum(share * (1 - cluster.share), least), 1.0, 1 / mean_doubt, mean_noise_share)
    probabilities = ratios
    for rows in pieces:
        probabilities[rows] = belonging(ratios[rows], share) * usable[rows]
    return CellVerdict(
        probabilities, distance, df, share, least, trimming, cluster, variance if cluster.is_found else None
    )
