"""Predictions on the scale of the response or of its mean, and the intervals of a family's new responses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from .._arrays import Bools, Floats, dots
from ..design.structure import Structure
from ..exceptions import ResponseWarning, warn
from ..observation import Family, TwoParts
from ..observation.family import least_count
from ..reading.new_rows import NewRows
from ..results.fit import t_quantile
from ..results.quantile_residuals import normal_nodes
from .effects import effects_of
from .new_rows import for_groups, observation_on
from .result import Prediction, spread_over
from .scales import Scale, errors_of, largest_value

# However many strays lie on one side, a limit is no further out among the values that belong than this.
_FARTHEST_TAIL = 0.001
# No amount is sought below e to minus this. The steps then leave seven digits.
_REACH = 200.0
_BISECTIONS = 32
# Of the rule over the linear predictor; see `normal_nodes`.
_SHARPNESS = 4.0
_NO_TRIALS = "The limits of a new proportion depend on its trials, which the new rows lack. They are NaN."


class ScaledPrediction(Prediction):
    """It is made from the prediction on the scale of the link. With categories, each has a row for each new row."""

    _part = "all"  # pickles of earlier releases lack it

    def __init__(
        self, link: Prediction, scale: Scale, rows: NewRows, structure: Structure | None, conditional: bool
    ) -> None:
        fit = scale.fit
        self._link = link
        self._rows = rows
        scale = scale.on(rows, conditional)
        self._observation = observation_on(fit, rows, conditional, True)
        self._part = scale.part
        self._linear = link.predicted_mean.to_numpy()[rows.complete]
        self._largest = largest_value(fit)
        self.notes = link.notes
        self._parts = {}
        means = {}
        errors = {}
        for label, part in (scale.by_category() or {None: scale}).items():
            scaled = self._parts[label] = part.at(self._linear, link.slopes, structure, conditional)
            if fit.observation.absorbs_intercept:
                # The effects take up a shift of all thresholds, as they would one of the intercept.
                scaled.gradient[:, fit.n_joint_before_shape] *= link.intercept_share
            of_effects = scaled.speed**2 * link.of_effects
            if conditional and fit.zeros is not None and rows.zeros is not None:
                # They move a logit as its intercept does.
                speed = scaled.gradient[:, fit.n_joint - 1 - len(fit.zeros.record.beta)]
                of_effects += speed**2 * for_groups(fit.zeros, rows.zeros, effects_of(fit.zeros)).of_effects
            error = np.sqrt(errors_of(fit, scaled.gradient) ** 2 + of_effects)
            means[label] = spread_over(rows, scaled.values)
            errors[label] = spread_over(rows, np.where(np.isnan(scaled.values), np.nan, error))
        self.predicted_mean = means[None] if None in means else pd.DataFrame(means)
        self.se_mean = errors[None] if None in errors else pd.DataFrame(errors)
        self.df_mean = link.df_mean
        self.df_obs = link.df_obs
        self.se_obs = link.se_obs * np.nan

    def _spread(self, limits: Floats) -> Floats:
        out = np.full((len(self._rows.index), 2), np.nan)
        out[self._rows.complete] = limits
        return out

    def _mean_limits(self, label: object, alpha: float) -> Floats:
        error = self.se_mean if label is None else self.se_mean[label]
        reach = error.to_numpy() * t_quantile(alpha, self.df_mean.to_numpy())
        return self._spread(self._parts[label].limits(reach[self._rows.complete]))

    def _limits(self, obs: bool, alpha: float) -> Floats:
        if not obs:
            by_part = [self._mean_limits(label, alpha) for label in self._parts]
            return by_part[0] if None in self._parts else np.stack(by_part, axis=1)
        model = self._observation
        if self._part == "zero":
            return self._spread(np.tile([0.0, 1.0], (len(self._linear), 1)))
        if isinstance(model, TwoParts) and self._part == "conditional":
            model = replace(model, zero_effects=-np.inf, zero_variance=0.0)
        if isinstance(model, Family) and not model.has_scale:
            return self._spread(self._family_limits(model, alpha))
        undo = model.transformation.undo
        if isinstance(model, TwoParts):
            limits = self._spread(self._hurdle_limits(model, alpha))
        else:
            limits = np.sort(undo(self._link.conf_int(True, alpha)), axis=1)
        is_within_data = undo(self._link.predicted_mean.to_numpy()) < self._largest / 2
        return np.where(is_within_data[:, None], np.minimum(limits, self._largest), limits)

    def _hurdle_limits(self, model: TwoParts, alpha: float) -> Floats:
        """The zeros take up the lowest part of the probability, and a transformed t law the rest."""
        share = (model.share + 0 * self._linear)[:, None]
        levels = (np.array([alpha / 2, 1 - alpha / 2]) - share) / (1 - share)
        error, df = (values.to_numpy()[self._rows.complete, None] for values in (self._link.se_obs, self._link.df_obs))
        limits = model.transformation.undo(self._linear[:, None] + error * stdtrit(df, levels.clip(1e-12)))
        return np.where(levels > 0, limits, 0 * error)

    def _family_limits(self, fitted: Family, alpha: float) -> Floats:
        """The least responses below which the tails' probability is reached, with the linear predictor averaged out."""
        family = fitted.with_log_precisions(0.0)
        if "trials" in family.by_row and np.ndim(family.trials):  # type: ignore[attr-defined]
            if self._rows.trials is None:
                warn(_NO_TRIALS, ResponseWarning)
                return np.full((len(self._linear), 2), np.nan)
            family = replace(family, trials=self._rows.trials)  # type: ignore[call-arg]
        deviation = self._link.se_obs.to_numpy()[self._rows.complete]
        is_known = ~np.isnan(self._linear + deviation)
        nodes, weights = normal_nodes(_SHARPNESS)
        linear = np.nan_to_num(self._linear + np.outer(nodes, deviation))
        strays = self._link.strays
        levels = np.array([alpha / 2, 1 - alpha / 2])
        if strays is not None:
            least = min(_FARTHEST_TAIL, alpha / 2)
            levels = np.clip((levels - strays.share_below(0.0)) / (1 - strays.share), least, 1 - least)
        limits = [family.observed(_least_with(family, linear, weights, level)) for level in levels]
        return np.where(is_known[:, None], np.column_stack(limits), np.nan)

    def _frame(self, alpha: float) -> pd.DataFrame:
        if None in self._parts:
            return super()._frame(alpha)
        frames = {}
        for label in self._parts:
            values = np.column_stack([self.predicted_mean[label], self.se_mean[label], self._mean_limits(label, alpha)])
            frames[label] = pd.DataFrame(
                values, self._rows.index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
            )
        return pd.concat(frames, names=["category"])


def _least_with(family: Family, linear: Floats, weights: Floats, level: float) -> Floats:
    """The least y whose averaged P(Y <= y) reaches the level."""

    def reaches(y: Floats) -> Bools:
        return dots(family.cdf(y, linear).T, weights) >= level

    if family.is_discrete:
        return least_count(reaches, linear.shape[1:])
    # Bisection on a scale that spans every amount, or every share.
    turn_back = expit if family.reads.startswith("shares") else np.exp
    low = np.full(linear.shape[1], -_REACH)
    high = np.minimum(linear.max(axis=0), _REACH) + 40 if turn_back is np.exp else np.full(len(low), 40.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = reaches(turn_back(middle))
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    return np.where(low == -_REACH, 0.0, turn_back(high))
