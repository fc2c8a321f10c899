"""The law of the missing responses given those seen, under each patient's strategy and any set of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from .._arrays import Bools, Floats, Ints
from .._typing import Unchecked
from ..design.core import Design
from ..estimators.options import choice
from ..exceptions import DataError, OptionError, listing
from ..gaussian import Gaussian
from ..gaussian.sampling import correlate
from ..observation.transformations import BoxCox, Transformation
from ..prediction.effects import effects_of
from ..prediction.new_rows import design_of
from ..prediction.scales import largest_value
from ..reading.new_rows import Extras, new_rows
from ..reading.values import factorise, is_missing, lookup
from ..results.fit import Fit
from ..results.noise import stray_cells
from .visits import Visits

STRATEGIES = ("at-random", "jump-to-reference", "copy-reference", "copy-increments")
# Of Gauss and Hermite's rule for a conditional mean under a power.
_NODES = 31


@dataclass(frozen=True)
class Arm:
    """All rows as they are, or as they would be in the reference arm."""

    design: Design
    offset: Floats | float
    groups: Ints

    @classmethod
    def of(cls, fit: Fit, frame: pd.DataFrame) -> Arm:
        need = "effects" if fit.problem.structure.residual.correlation is None else "forecast"
        rows = new_rows(fit.problem, frame.reset_index(drop=True), need, True, Extras())  # type: ignore[arg-type]
        if not fit.is_estimable(rows.exog).all():
            raise DataError("A missing value lies in a combination of levels that no seen value has. Merge levels.")
        assert rows.groups is not None
        return cls(design_of(fit, rows), rows.offset, rows.groups)

    def mean(self, beta: Floats) -> Floats:
        return self.design.to_user_order(self.design.x @ beta) + self.offset

    def given(
        self, residuals: Floats, keep: Bools, gamma: Floats, eta: float, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """The other rows' residuals given those kept, and their variances: the mean, or with `rng` a draw.

        A draw adds to the mean the error of predicting a fresh draw of all rows from its own rows kept.
        """
        design = self.design
        sigma = Gaussian(design, keep[design.order]).at(gamma)
        known = np.where(keep, residuals, 0)[design.order]
        fresh = 0.0 if rng is None else np.sqrt(eta) * correlate(design, gamma, rng.standard_normal(len(keep)), rng)
        return design.to_user_order(sigma.innovations(fresh - known)), design.to_user_order(eta * sigma.diagonal)


@dataclass(frozen=True)
class Imputer:
    own: Arm
    y: Floats  # (M,) on the model's scale; NaN where it is missing
    keep: Bools  # (M,) seen, and no stray
    transformation: Transformation
    largest: float  # under a negative power, that any value may be
    reference: Arm | None = None
    strategies: Ints | None = None  # (M,) places in STRATEGIES
    last: Ints | None = None  # (M,) see `Visits.last_seen`
    is_after: Bools | None = None  # (M,) later than that

    @classmethod
    def of(cls, fit: Fit, visits: Visits, strategy: Unchecked, reference: Unchecked) -> Imputer:
        _require_covariates(fit, visits)
        transformation = fit.observation.transformation
        y = transformation.apply(visits.frame[visits.response].to_numpy(dtype=float, na_value=np.nan))
        keep = np.isfinite(y)
        keep[visits.fitted] = effects_of(fit).used & ~(stray_cells(fit) & fit.method.reweights)
        shared = (Arm.of(fit, visits.frame), y, keep, transformation, largest_value(fit))
        strategies = _strategies(visits, strategy)
        if not strategies.any():
            if reference is not None:
                _in_reference_arm(fit, visits.frame, reference)
            return cls(*shared)
        last = visits.last_seen()
        assert visits.times is not None
        is_after = (last < 0) | (visits.times > visits.times[last])
        return cls(*shared, Arm.of(fit, _in_reference_arm(fit, visits.frame, reference)), strategies, last, is_after)

    def imputed(self, params: Floats, rng: np.random.Generator | None) -> Floats:
        """The missing values as they would be measured, from the user's beta and gamma, and eta."""
        k = self.own.design.x.shape[1]
        beta = params[:k]
        gamma, eta = self.own.design.scaling.to_scaled(params[k:-1], params[-1])
        missing = np.isnan(self.y)
        mean = self.own.mean(beta)
        residuals, variances = self.own.given(self.y - mean, self.keep, gamma, eta, rng)
        values = np.where(missing, mean + residuals, self.y)
        if self.reference is not None:
            assert self.is_after is not None and self.strategies is not None
            mean = self._strategy_means(mean, self.reference.mean(beta))
            follows = self.is_after & (self.strategies > 0)
            residuals, later = self.reference.given(values - mean, (self.keep | missing) & ~follows, gamma, eta, rng)
            values = np.where(follows, mean + residuals, values)
            variances = np.where(follows, later, variances)
        return self._measured(values[missing], variances[missing] if rng is None else None)

    def _strategy_means(self, own: Floats, reference: Floats) -> Floats:
        """Carpenter, Roger and Kenward's means, before and after the last visit seen."""
        assert self.last is not None and self.strategies is not None and self.is_after is not None
        gained = np.where(self.last < 0, 0, (own - reference)[self.last])
        jump = np.where(self.is_after, reference, own)
        return np.choose(self.strategies, [own, jump, reference, np.where(self.is_after, reference + gained, own)])

    def _measured(self, values: Floats, variances: Floats | None) -> Floats:
        """Under boxcox the analysis is of the measured values, so a conditional mean is theirs."""
        if variances is None or not isinstance(self.transformation, BoxCox):
            return np.minimum(self.transformation.undo(values), self.largest)
        nodes, weights = hermegauss(_NODES)
        measured = self.transformation.undo(values + np.outer(nodes, np.sqrt(variances)))
        return weights @ np.minimum(measured, self.largest) / weights.sum()


def _require_covariates(fit: Fit, visits: Visits) -> None:
    for name in fit.problem.frame():
        gaps = is_missing(visits.frame[name])
        if name != visits.response and gaps.any():
            raise DataError(
                f"{name!r} is needed to impute, and is not known for {gaps.sum():,} rows or absent visits. Only a "
                "column that is constant within patients, or within visits, is filled in. Add those rows with their "
                f"{name!r} and no response, or impute it first and use pool."
            )


def _strategies(visits: Visits, strategy: Unchecked) -> Ints:
    frame = visits.frame
    if not isinstance(strategy, str) or strategy in STRATEGIES or strategy not in frame:
        chosen = choice("strategy", strategy, STRATEGIES, ", nor is it a column of the data")
        return np.full(len(frame), STRATEGIES.index(chosen))
    known = ~is_missing(frame[strategy])
    codes, labels = factorise(frame[strategy][known])
    places = np.array([STRATEGIES.index(choice(strategy, label, STRATEGIES)) for label in labels], dtype=int)[codes]
    by_patient = np.full(visits.patients.max() + 1, -1)
    by_patient[visits.patients[known]] = places
    found = by_patient[visits.patients]
    if (found[known] != places).any() or (found[visits.is_missing] < 0).any():
        raise DataError(f"{strategy!r} must give one strategy, and only one, for each patient with a missing value.")
    return np.maximum(found, 0)


def rows_of_level(frame: pd.DataFrame, name: Unchecked, level: Unchecked, what: str) -> Bools:
    if name not in frame:
        raise OptionError(f"{what} names {name!r}, which is no column. Choose from {listing(frame, 20)}.")
    codes, labels = factorise(frame[name])
    place = lookup(labels, pd.Index([level]))[0]
    if place < 0:
        raise OptionError(f"{what} names the level {level!r}, which {name!r} lacks. Choose from {listing(labels, 12)}.")
    return np.asarray(codes == place)


def _in_reference_arm(fit: Fit, frame: pd.DataFrame, reference: Unchecked) -> pd.DataFrame:
    if not isinstance(reference, Mapping) or not reference:
        raise OptionError("This strategy needs the reference arm, as in reference={'therapy': 'placebo'}.")
    recipe = fit.problem.recipe
    assert recipe is not None
    frame = frame.copy()
    for name, level in reference.items():
        example = rows_of_level(frame, name, level, "reference").argmax()
        if not any(name in recipe.columns_in(code) for code in recipe.codes("fixed")):
            raise OptionError(f"reference names {name!r}, which is not in the fixed part, so the arms have one mean.")
        frame[name] = frame[name].array.take(np.full(len(frame), example))
    return frame
