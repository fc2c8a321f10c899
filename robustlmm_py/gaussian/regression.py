"""Generalised least squares on the rows, with what is needed to predict each cell and level from all others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, inverse_of, stack_times
from .._threads import each
from ..design.core import Design
from .factor import SigmaFactor
from .interface import Sigma, data_of, precision_in
from .layout import LayerLayout


@dataclass(frozen=True)
class SolvedBatch:
    """One batch of the data M = [X y]."""

    factor: SigmaFactor
    innovations: Floats  # (N, k + 1) Sigma^-1 M on the rows kept, and on the others the errors of predicting M
    gram: Floats  # M' Sigma^-1 M
    # For each layer or crossed factor: its layout, (B, q, q) Z_l' Sigma^-1 Z_l and (B, q, k + 1) Z_l' Sigma^-1 M.
    levels: list[tuple[LayerLayout, Floats, Floats]]

    @classmethod
    def of(cls, design: Design, factor: SigmaFactor) -> SolvedBatch:
        data = data_of(design, factor.batch.rows)
        innovations = factor.solve(data)
        solved = factor.masked(innovations)
        levels = [(layout, k, layout.z.cross(solved)) for layout, k in factor.level_information()]
        return cls(factor, innovations, np.dot(data.T, solved), levels)


class Regression:
    """beta = (X' Sigma^-1 X)^-1 X' Sigma^-1 y, and e = y - X beta. The rows stay in their batches, to spare memory."""

    def __init__(self, sigma: Sigma) -> None:
        self.batches = each(lambda factor: SolvedBatch.of(sigma.gaussian.design, factor), sigma.factors)
        first, *others = (batch.gram for batch in self.batches)
        gram = sum(others, first)
        gram = (gram + gram.T) / 2
        design = sigma.gaussian.design
        self.precision = precision_in(gram) + design.prior_precision
        self.covariance = inverse_of(self.precision)
        self.beta = self.covariance @ gram[:-1, -1]
        if design.penalty is not None and np.ndim(design.penalty.centre):
            self.beta -= self.covariance @ np.dot(design.prior_precision, design.penalty.centre)
        self.to_residual = np.concatenate([-self.beta, [1.0]])
        self.distance = max(float(self.to_residual @ gram @ self.to_residual), 0) + 1e-200  # e' Sigma^-1 e

    def at_levels(self, terms: Sequence[int], rows: Ints) -> tuple[Floats, Floats]:
        """(m, w, w) Z_l' Sigma^-1 Z_l and (m, w, k + 1) Z_l' Sigma^-1 [X e].

        They are for the levels that hold these increasing rows, and the effects of these terms.
        """
        covariances = []
        totals = []
        for batch in self.batches:
            layout, k, of_data = next(found for found in batch.levels if terms[0] in found[0].terms)
            if len(terms) == len(layout.placements) == len(layout.placements[0].slots) == 1:
                # The layer's levels are these very ones.
                covariances.append(k)
                totals.append(of_data)
                continue
            span = batch.factor.batch.rows
            inside = rows[slice(*np.searchsorted(rows, [span.start, span.stop]))] - span.start
            levels = layout.z.codes[inside, None]
            slots = layout.slots_of(terms, inside)
            covariances.append(k[levels[..., None], slots[:, :, None], slots[:, None, :]])
            totals.append(of_data[levels, slots])
        joined = np.concatenate(totals)
        joined[:, :, -1] = stack_times(joined, self.to_residual[:, None])[:, :, 0]
        return np.concatenate(covariances), joined
