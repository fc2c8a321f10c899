"""The equations for what T cannot see: eta, and the scale columns s that are constant within units.

They are sum w (1, s) (rho1(d / (k eta)) - b) = 0.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats, row_products
from ..._threads import each
from ...design.strata import Chunk
from .objective import Evaluation, Piece


def size_terms(point: Evaluation, chunk: Chunk, piece: Piece) -> tuple[Floats, Floats]:
    """Each unit's terms (E, c), and their summed derivatives (E, P + 1) in (beta, gamma, log eta). eta's comes last."""
    loss = point.objective.loss
    units = chunk.units
    k = len(point.beta)
    squared = point.squared(chunk)
    inverse = 1 / (point.eta * loss.constant[units])
    between = loss.units.between_columns(chunk)
    columns = np.vstack([between, np.ones(len(squared))]) * (loss.weight[units] / loss.masses.sum())
    value, slope = loss.first[chunk.number].evaluate(squared * inverse)
    by_distance = columns * (slope * inverse)
    by_log_size = by_distance * squared
    derivatives = np.column_stack([row_products(by_distance, piece.gradient), -by_log_size.sum(axis=1)])
    derivatives[:, k:-1] -= row_products(by_log_size, piece.size_gradient)
    return columns * (value - loss.level), derivatives


def size_step(point: Evaluation) -> Floats:
    """Newton's step for the between columns' coefficients, the last of gamma, with all else but eta fixed."""
    units = point.objective.loss.units
    piece_of = units.pieces(point.beta, point.gamma)

    def work(chunk: Chunk) -> Floats:
        terms, derivatives = size_terms(point, chunk, piece_of(chunk))
        return np.column_stack([derivatives[:, -len(terms) :], terms.sum(axis=1)])

    system = np.sum(each(work, units.strata.chunks), axis=0)
    return -np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0][:-1]
