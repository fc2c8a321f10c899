"""Fitted values, random effects and predictions of a fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._threads import threads
from .._typing import ColumnSpec, Label, TableLike
from ..design.structure import Structure
from ..display.frames import with_notes
from ..estimators.options import flag
from ..exceptions import NotAvailableError, OptionError
from ..prediction import new_rows as prediction
from ..prediction import random_effects
from ..prediction.effects import Effects, effects_of
from ..prediction.history import from_history
from ..prediction.observed_means import notes_on_predicted_means
from ..prediction.result import Prediction, spread_over
from ..prediction.scaled_result import ScaledPrediction
from ..prediction.scales import Scale, default_scale, shown_responses, shown_values
from ..reading.new_rows import Extras, Need, NewRows, new_rows
from .estimates import BaseResults


class Predictions(BaseResults):
    """The part of the results class that predicts."""

    @cached_property
    def _effects(self) -> Effects:
        with threads(None):
            return effects_of(self._fit)

    def _per_row(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._fit.problem.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fixed part plus the offset and the random effects, on the scale that `predict` has by default.

        For ratings it is the mean score.
        """
        return self._per_row(shown_values(self._fit, self._effects.fitted))

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._per_row(shown_responses(self._fit) - shown_values(self._fit, self._effects.fitted))

    @property
    def weights(self) -> pd.Series:
        """Each observation's robustness weight, from 0 to 1. Under "adaptive", its probability of not being a stray."""
        weights = self._fit.record.robustness.weights
        # A row with no couple had no weight in the fit; it gets 1 or 0 as it fits or not.
        return self._per_row(
            np.where(np.isnan(weights), self._effects.used, weights) if np.isnan(weights).any() else weights
        )

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the predicted effects: one row for each level."""
        found = random_effects.effects_by_grouping(self._fit.problem, self._effects.per_row)
        if (zeros := self._fit.zeros) is not None:
            of_zeros = random_effects.effects_by_grouping(zeros.problem, effects_of(zeros).per_row)
            found.update({f"zero: {name}": table for name, table in of_zeros.items()})
        return found

    @cached_property
    def random_effects(self) -> dict[Label, pd.Series]:
        """Each group's predicted effects, from the cells that fit it."""
        return random_effects.by_group(self._fit.problem, self._effects.per_row)

    @cached_property
    def random_effects_cov(self) -> dict[Label, pd.DataFrame]:
        """The covariance of each group's effects given its cells, with the parameters taken as known."""
        return random_effects.covariances_by_group(self._fit, self._effects)

    @cached_property
    def random_effects_weights(self) -> dict[Label, pd.Series]:
        """SMDM's robustness weight for each random effect."""
        if self._fit.record.robustness.effect_weights is None:
            raise NotAvailableError("Only estimator='smdm' gives weights to random effects.")
        return random_effects.by_group(self._fit.problem, self._fit.record.robustness.effect_weights)

    def _rows(self, exog: TableLike | ArrayLike | None, need: Need, transform: bool, extras: Extras) -> NewRows:
        if exog is not None:
            return new_rows(self._fit.problem, exog, need, transform, extras)
        if any(given is not None for given in vars(extras).values()):
            raise OptionError("groups, time, exog_re, weights and offset describe new rows, so give exog too.")
        return prediction.fitted_rows(self._fit.problem)

    def _forecasts(self, forecast: bool, conditional: bool, exog: TableLike | ArrayLike | None) -> bool:
        """Whether a forecast is asked for, and differs from the conditional prediction."""
        conditional = flag("conditional", conditional)
        forecast = flag("forecast", forecast)
        if forecast and not conditional:
            raise OptionError("A forecast continues a row's own series, so give conditional=True too.")
        if forecast and exog is None:
            raise OptionError("A forecast is for new rows, so give exog.")
        return forecast and self._fit.problem.structure.residual.correlation is not None

    def predict(
        self,
        exog: TableLike | ArrayLike | None = None,
        conditional: bool = False,
        *,
        groups: ColumnSpec | None = None,
        time: ColumnSpec | None = None,
        exog_re: ArrayLike | None = None,
        weights: ColumnSpec | None = None,
        offset: ColumnSpec | None = None,
        transform: bool = True,
        forecast: bool = False,
        scale: str | None = None,
        history: TableLike | None = None,
        part: str = "all",
    ) -> pd.Series | pd.DataFrame:
        """Predict the response.

        Parameters
        ----------
        exog : table, optional
            New rows. By default, those that were fitted. A row with a missing value gets NaN.
        conditional : bool
            Add the effects of each row's levels, which are zero for a new level.
        groups, time, weights, offset : column name or values, optional
            These describe the new rows, where their columns do not.
        exog_re : array, optional
            The random effects' columns, for a model made from arrays.
        transform : bool
            False takes `exog` as the design matrix itself. It is a keyword here, and not the second argument as in
            statsmodels.
        forecast : bool
            With `conditional`, also add what the residuals of a correlated series say of each new time or place.
        scale : {"link", "response", "mean"}, optional
            The linear predictor; that turned back, which is the typical value; or the arithmetic mean, over the noise
            and, unless `conditional`, over groups. The default is "response" under `boxcox`, `family` or censoring,
            and otherwise "link", the formula's left side. Under censoring all are of the true value.
        history : table, optional
            With `conditional`, further rows with their responses, such as a new subject's earlier visits. They inform
            their levels' effects, without a refit. Those that do not fit the others are left out, and fitted rows
            that come again under their own labels count once.
        part : {"all", "zero", "conditional"}
            With `hurdle` or `zero_inflation`: the whole response; the probability of such a zero, or on the scale
            "link" its logit; or the response apart from those zeros.

        Returns
        -------
        Series
            For ratings on the scale "response", a frame with the probability of each category.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> fit.predict({"Days": [0, 9]}).round().tolist()
        [251.0, 346.0]
        """
        chosen = Scale(self._fit, default_scale(self._fit) if scale is None else scale, part=part)
        extras = Extras(groups, time, exog_re, weights, offset)
        if self._forecasts(forecast, conditional, exog) or history is not None:
            return self._prediction(exog, conditional, extras, transform, forecast, chosen, history).predicted_mean
        need: Need = "levels" if conditional else "mean"
        if chosen.needs_variances or (conditional and self._fit.problem.structure.has_links):
            need = "effects" if conditional else "variance"
        else:
            extras = Extras(groups, time, exog_re, None, offset)
        rows = self._rows(exog, need, transform, extras)
        structure = self._structure_for(chosen, rows, conditional)
        if conditional:
            linear = prediction.conditional_mean(self._fit, rows, self._effects)
        else:
            linear = prediction.fixed_part(self._fit, rows)
        if categories := chosen.by_category():
            return pd.DataFrame({label: spread_over(rows, part.values(linear)) for label, part in categories.items()})
        values = spread_over(rows, chosen.on(rows, conditional).values(linear, structure, conditional))
        return with_notes(values, notes_on_predicted_means(chosen))

    def get_prediction(
        self,
        exog: TableLike | ArrayLike | None = None,
        conditional: bool = False,
        *,
        groups: ColumnSpec | None = None,
        time: ColumnSpec | None = None,
        exog_re: ArrayLike | None = None,
        weights: ColumnSpec | None = None,
        offset: ColumnSpec | None = None,
        transform: bool = True,
        forecast: bool = False,
        scale: str | None = None,
        history: TableLike | None = None,
        part: str = "all",
    ) -> Prediction:
        """Predict the response, with confidence and prediction intervals.

        Parameters
        ----------
        exog : table, optional
            New rows. By default, those that were fitted. A row with a missing value gets NaN.
        conditional : bool
            Add the effects of each row's levels, which are zero for a new level.
        groups, time, weights, offset : column name or values, optional
            These describe the new rows, where their columns do not.
        exog_re : array, optional
            The random effects' columns, for a model made from arrays.
        transform : bool
            False takes `exog` as the design matrix itself. It is a keyword here, and not the second argument as in
            statsmodels.
        forecast : bool
            With `conditional`, also add what the residuals of a correlated series say of each new time or place.
        scale : {"link", "response", "mean"}, optional
            The linear predictor; that turned back, which is the typical value; or the arithmetic mean, over the noise
            and, unless `conditional`, over groups. The default is "response" under `boxcox`, `family` or censoring,
            and otherwise "link", the formula's left side. Under censoring all are of the true value.
        history : table, optional
            With `conditional`, further rows with their responses, such as a new subject's earlier visits. They inform
            their levels' effects, without a refit. Those that do not fit the others are left out, and fitted rows
            that come again under their own labels count once.
        part : {"all", "zero", "conditional"}
            With `hurdle` or `zero_inflation`: the whole response; the probability of such a zero, or on the scale
            "link" its logit; or the response apart from those zeros.

        Returns
        -------
        Prediction
            Its `summary_frame()` has both kinds of interval.

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> table = fit.get_prediction({"Days": [9], "Subject": [308]}, conditional=True).summary_frame()
        >>> table["mean"].round().tolist()
        [431.0]
        """
        chosen = Scale(self._fit, default_scale(self._fit) if scale is None else scale, part=part)
        extras = Extras(groups, time, exog_re, weights, offset)
        return self._prediction(exog, conditional, extras, transform, forecast, chosen, history)

    def _prediction(
        self,
        exog: TableLike | ArrayLike | None,
        conditional: bool,
        extras: Extras,
        transform: bool,
        forecast: bool,
        scale: Scale,
        history: TableLike | None,
    ) -> Prediction:
        link, rows = self._on_link(exog, conditional, extras, transform, forecast, history)
        link.notes += tuple(notes_on_predicted_means(scale))
        if scale.is_link:
            return link
        return ScaledPrediction(link, scale, rows, self._structure_for(scale, rows, conditional), conditional)

    def _structure_for(self, scale: Scale, rows: NewRows, conditional: bool) -> Structure | None:
        if conditional and scale.needs_variances:
            return prediction.with_level_variances(self._fit, rows)
        return rows.structure

    def _on_link(
        self,
        exog: TableLike | ArrayLike | None,
        conditional: bool,
        extras: Extras,
        transform: bool,
        forecast: bool,
        history: TableLike | None,
    ) -> tuple[Prediction, NewRows]:
        is_forecast = self._forecasts(forecast, conditional, exog)
        if history is not None:
            if not conditional or exog is None or not transform:
                raise OptionError("history informs new rows' levels, so give a table as exog, and conditional=True.")
            return from_history(self._fit, self._effects, exog, history, extras, is_forecast)
        if not conditional:
            rows = self._rows(exog, "variance", transform, extras)
            return prediction.for_population(self._fit, rows), rows
        rows = self._rows(exog, "forecast" if is_forecast else "effects", transform, extras)
        return (prediction.forecast if is_forecast else prediction.for_groups)(self._fit, rows, self._effects), rows
