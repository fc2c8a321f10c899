"""What all other rows say of each row."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats, dots
from ...gaussian import Regression
from .laplace import Laplace


class Cavities:
    """The Gaussian law of each row's linear predictor given all other rows, with beta's uncertainty."""

    def __init__(self, point: Laplace) -> None:
        mode = point.mode
        self.regression = Regression(mode.sigma)
        solved = np.concatenate([batch.innovations[:, :-1] for batch in self.regression.batches])
        self.columns = solved / mode.precisions[:, None]  # the part of X that the effects do not take up
        self.leverage = np.maximum(dots(self.columns @ self.regression.covariance, self.columns), 0)
        self.given_all = np.maximum(mode.sigma.effect_variances, 0) + self.leverage + 1e-12
        self.noise_share = np.maximum(1 - mode.precisions * self.given_all, 1e-6)
        self.variance = self.given_all / self.noise_share
        self.mean = mode.linear - self.variance * mode.terms.first
        self.point = point

    def restricting_tilt(self) -> Floats:
        """(P,) the gradient of log |X' Sigma^-1 X| in the shape and gamma."""
        sigma = self.point.mode.sigma
        return np.concatenate([np.zeros(self.point.k), self.shape_tilt(), sigma.restricted_traces - sigma.traces])

    def shape_tilt(self) -> Floats:
        """Its part in the shape.

        The linear predictors follow the shape, as Cox and Reid's orthogonal parameters do. Held fixed, they would drive
        a truncated count's dispersion along the ridge where it trades off with the intercept.
        """
        mode = self.point.mode
        sigma = mode.sigma
        _, of_first, of_second = self.point.by_shape
        of_shape = -self.leverage @ of_second
        pull = self.leverage * mode.terms.third
        if of_shape.size and pull.any():
            through_beta = self.columns @ (self.regression.covariance @ (pull @ self.columns))
            of_shape -= (through_beta + sigma.random_part(pull / mode.precisions)) @ of_first
        return of_shape
