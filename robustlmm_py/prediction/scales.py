"""The linear predictor on the scale of the response, or as a mean, with derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import expit, logit, ndtr

from .._arrays import Floats
from ..design.structure import Structure
from ..estimators.options import choice
from ..exceptions import OptionError
from ..observation import Hurdle, Observation, TwoParts
from ..observation.family import shape_neighbours
from ..observation.transformations import BoxCox, Transformation
from ..reading.new_rows import NewRows
from ..results.fit import Fit
from ..results.noise import rows_that_belong
from .new_rows import observation_on

SCALES = ("link", "response", "mean")
# Of Gauss and Hermite's rule, which then has a logistic law's mean to four digits up to a standard deviation of 3.
_NODES = 31
# Of the rule above a corner, which reaches so many standard deviations.
_NODES_ABOVE = 48
_REACH = 9.0
# The levels' spreads, and the residuals that stand in for the Gaussian law, are binned into so many.
_MOST_SPREADS = 9
_MOST_RESIDUALS = 400
# Under a negative power a residual can stand for an infinite value. None counts as more than this times the largest.
_LARGEST_MULTIPLE = 2.0
# Of central differences, relative to a parameter's usual size.
_STEP = 1e-5
# A function onto the whole line, its derivative and its inverse.
_RANGES: dict[str, tuple[Callable[[Floats], Floats], ...]] = {
    "line": (np.asarray, np.ones_like, np.asarray),
    "positive": (np.log, np.reciprocal, np.exp),
    "share": (logit, lambda share: 1 / (share * (1 - share)), expit),
}


def part_of(fit: Fit, part: object) -> str:
    """Checked. Without zeros of their own, the conditional part is the whole."""
    chosen = choice("part", part, ("all", "zero", "conditional"))
    if isinstance(fit.observation, TwoParts):
        return chosen
    if chosen == "zero":
        raise OptionError("part='zero' is for a model with hurdle= or zero_inflation=.")
    return "all"


def default_scale(fit: Fit) -> str:
    """That of the formula's left side, or under censoring that of its column."""
    return "link" if fit.observation.is_gaussian and fit.problem.measured is None else "response"


def shown_values(fit: Fit, linear: Floats, model: Observation | None = None) -> Floats:
    """One number for each of these linear predictors, on the scale of `shown_responses`. The `model` is of new rows."""
    return linear if default_scale(fit) == "link" else (model or fit.observation).expected(linear)


def shown_responses(fit: Fit) -> Floats:
    if fit.problem.measured is not None or default_scale(fit) == "link":
        return fit.problem.left_side
    return fit.observation.observed(fit.problem.y)


@dataclass(frozen=True)
class Scaled:
    """m values on a scale."""

    values: Floats
    gradient: Floats  # (m, P) in the parameters of `Fit.uncertainty`
    speed: Floats  # the derivative in the linear predictor
    shifted: Callable[[Floats], Floats]  # the values, were the linear predictors so much larger
    is_monotone: bool
    # Where the values do not follow one linear predictor: a key of `_RANGES`, on whose scale their limits are made.
    within: str = ""

    @classmethod
    def averaged(cls, parts: list[Scaled]) -> Scaled:
        """One value for each part: the mean of its own."""
        values, gradient, speed = (
            np.array([getattr(part, name).mean(axis=0) for part in parts]) for name in ("values", "gradient", "speed")
        )
        return cls(values, gradient, speed, partial(_shifted_means, parts), True, parts[0].within)

    def straightened(self) -> tuple[Floats, Floats]:
        """The values on a scale that has no ends, and its slopes."""
        forward, slope, _ = _RANGES[self.within or "share"]
        with np.errstate(all="ignore"):
            return forward(self.values), slope(self.values)

    def limits(self, reach: Floats) -> Floats:
        """(m, 2) the values plus and minus `reach`, bent so that they stay in range."""
        with np.errstate(all="ignore"):
            if self.within or not self.is_monotone:
                values, slopes = self.straightened()
                return _RANGES[self.within or "share"][2](values[:, None] + np.outer(reach * slopes, [-1, 1]))
            shift = np.nan_to_num(reach / self.speed, nan=0.0)
            limits = np.column_stack([self.shifted(-shift), self.shifted(shift)])
        return np.where(np.isnan(reach)[:, None], np.nan, limits)


def _shifted_means(parts: list[Scaled], shifts: Floats) -> Floats:
    return np.array([part.shifted(shift).mean() for part, shift in zip(parts, shifts, strict=True)])


class Scale:
    """One of `SCALES`. For a response of categories, "response" is the probability of the `category` at that place."""

    # Pickles of earlier releases lack these.
    part = "all"
    _of_rows: Observation | None = None

    def __init__(self, fit: Fit, name: str, category: int | None = None, part: str = "all") -> None:
        self.fit = fit
        self.name = choice("scale", name, SCALES)
        self.category = category
        self.part = part_of(fit, part)
        observation = fit.observation
        is_plain = observation.has_scale and type(observation.transformation) is Transformation
        self.is_link = (name == "link" or is_plain) and self.part != "zero"
        self.needs_variances = name == "mean" and not self.is_link
        if not self.is_link:
            observation.transformation.undo(np.zeros(0))

    @property
    def observation(self) -> Observation:
        """The model of the rows that this scale is `on`, showing its part."""
        model = self._of_rows or self.fit.observation
        if not isinstance(model, TwoParts):
            return model
        return replace(model, shown="logit" if self.part == "zero" and self.name == "link" else self.part)

    def on(self, rows: NewRows, conditional: bool = False) -> Scale:
        """For rows whose dispersion or zeros have predictors of their own."""
        other = copy(self)
        other._of_rows = observation_on(self.fit, rows, conditional, self.name == "mean")
        return other

    @property
    def follows_link(self) -> bool:
        """Whether its values are a function of the linear predictor alone, and as steep as the link."""
        model = self.fit.observation
        if self.is_link or not isinstance(model, TwoParts):
            return True
        is_one_share = self.part == "all" and model.zeros_by is None
        return not isinstance(model, Hurdle) and (is_one_share or self.part == "conditional")

    @property
    def ratios(self) -> tuple[str, float] | None:
        """What comparisons on this scale are, if not differences."""
        if self.name != "response":
            return None
        if self.follows_link:
            return self.fit.observation.ratios
        return "Odds ratio" if self.part == "zero" else "Ratio", 1.0

    @property
    def _within(self) -> str:
        if self.follows_link:
            return ""
        return "positive" if self.part != "zero" else "line" if self.name == "link" else "share"

    def by_category(self) -> dict[object, Scale]:
        """Empty unless this scale gives a probability for each."""
        labels = self.fit.observation.categories if self.name == "response" else ()
        return {label: Scale(self.fit, self.name, place) for place, label in enumerate(labels)}

    @cached_property
    def _standard_law(self) -> tuple[Floats, Floats, Floats, float]:
        """Values of a standardised error, and their weights; the multipliers of the noise's variance; and a cap.

        Where the Gaussian mean does not exist, the residuals' own law stands in, which is Duan's smearing.
        """
        fit = self.fit
        nodes, weights = hermegauss(_NODES)
        if fit.observation.transformation.has_gaussian_mean:
            return nodes, weights / weights.sum(), _binned(level_variances(fit), _MOST_SPREADS), np.inf
        cap = largest_value(fit)
        if not fit.observation.is_linear:
            return nodes, weights / weights.sum(), _binned(level_variances(fit), _MOST_SPREADS), cap
        residuals = fit.standardised / np.sqrt(fit.design.structure.row_variances(fit.scaled.gamma))
        residuals = _binned(residuals[_belonging(fit)[fit.design.order]], _MOST_RESIDUALS)
        return residuals, np.full(len(residuals), 1 / len(residuals)), np.ones(1), cap

    def _values(self, observation: Observation, linear: Floats, variances: Floats | None, by_row: bool) -> Floats:
        """`variances` holds those of the effects and of the noise, which is given `by_row`, or a typical level's."""
        if self.is_link:
            return linear
        if variances is None:
            typical = observation.typical(linear)
            # Under a negative power, a linear predictor may stand for no finite value.
            return np.where(np.isinf(typical), np.nan, typical) if self.category is None else typical[:, self.category]
        nodes, weights, spreads, cap = self._standard_law
        spreads = np.ones(1) if by_row or not observation.has_scale else spreads
        total = np.zeros(len(linear))
        for spread in spreads:
            deviation = np.sqrt(np.maximum(variances[0] + spread * variances[1], 0))
            rule: Iterable[tuple[Floats | float, Floats | float]] = zip(nodes, weights, strict=True)
            floor = observation.transformation.floor
            if floor is not None and np.isinf(cap):
                rule = _rule_above((floor - linear) / np.maximum(deviation, 1e-300))
            for node, weight in rule:
                total += weight * np.minimum(observation.expected(linear + node * deviation), cap)
        return total / len(spreads)

    def _variances(self, structure: Structure | None, conditional: bool) -> tuple[Floats | None, Floats | None]:
        """(2, m) of the effects and of the noise, and their (2, m, J + 1) derivatives in gamma and log eta."""
        if not self.needs_variances or structure is None:
            return None, None
        _, gamma, eta = self.fit.scaled
        structure = self.fit.design.scaling.apply(structure)
        count = structure.n_ratios
        rows = np.arange(structure.n_rows)
        slopes = np.zeros((2, len(rows), len(gamma) + 1))
        if not conditional:
            slopes[0, :, :count] = structure.entries(rows, rows).T
            slopes[0, :, -1] = slopes[0, :, :count] @ gamma[:count]
        if self.fit.observation.has_free_scale:
            slopes[1, :, count:-1] = structure.residual.derivatives(rows, rows, gamma[count:]).T
            slopes[1, :, -1] = structure.residual.entries(rows, rows, gamma[count:])
        return eta * slopes[:, :, -1], eta * slopes

    def values(self, linear: Floats, structure: Structure | None = None, conditional: bool = False) -> Floats:
        """The mean needs the rows' `structure`. If `conditional`, that holds their levels' own spreads."""
        return self._values(self.observation, linear, self._variances(structure, conditional)[0], conditional)

    def at(
        self, linear: Floats, slopes: Floats, structure: Structure | None = None, conditional: bool = False
    ) -> Scaled:
        """The same with their gradient, given the (m, k) derivatives of the linear predictors in beta."""
        fit = self.fit
        observation = self.observation
        variances, of_variances = self._variances(structure, conditional)

        def values(model: Observation = observation, shift: Floats | float = 0.0, rise: Floats | float = 0.0) -> Floats:
            return self._values(model, linear + shift, None if variances is None else variances + rise, conditional)

        k = slopes.shape[1]
        shape = k + len(fit.record.gamma) + 1
        gradient = np.zeros((len(linear), fit.n_joint))
        size = np.sqrt(fit.scaled.eta)
        speed = np.ones(len(linear))
        if not self.is_link:
            speed = (values(shift=_STEP * size) - values(shift=-_STEP * size)) / (2 * _STEP * size)
            for place, (above, below) in _neighbours(observation, fit.record.power is not None).items():
                gradient[:, place if place < 0 else shape + place] = (values(above) - values(below)) / (2 * _STEP)
        gradient[:, :k] = slopes * speed[:, None]
        centre = values()
        if of_variances is not None:
            step = _STEP * size**2
            # The variance of the effects, and then that of the noise.
            for of_variance, direction in zip(of_variances, np.eye(2), strict=True):
                by_variance = (values(rise=step * direction[:, None]) - centre) / step
                gradient[:, k:shape] += of_variance * by_variance[:, None]
        shifted = partial(self._shifted, linear, variances, conditional)
        return Scaled(centre, gradient, speed, shifted, self.category is None, self._within)

    def _shifted(self, linear: Floats, variances: Floats | None, conditional: bool, shift: Floats) -> Floats:
        return self._values(self.observation, linear + shift, variances, conditional)


def _rule_above(corners: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Nodes and weights for the normal law, of a function that is constant below each of these points.

    Above a corner c they are Gauss and Legendre's in t, for z = c + t^2. They move with the corner, so that the
    integral has smooth derivatives even where the function's slope is infinite.
    """
    corners = np.clip(corners, -_REACH, _REACH)
    yield corners, ndtr(corners)
    length = np.sqrt(_REACH - corners)
    for node, weight in zip(*leggauss(_NODES_ABOVE), strict=True):
        root = length * (node + 1) / 2
        place = corners + root**2
        yield place, weight * length * root * np.exp(-(place**2) / 2) / np.sqrt(2 * np.pi)


def _neighbours(observation: Observation, has_power: bool) -> dict[int, tuple[Observation, Observation]]:
    """The model a step either way in each entry of its shape, and under -1 in its power."""
    found = shape_neighbours(observation, _STEP)
    transformation = observation.transformation
    if has_power and isinstance(transformation, BoxCox):
        above, below = (replace(transformation, power=transformation.power + step) for step in (_STEP, -_STEP))
        found[-1] = (replace(observation, transformation=above), replace(observation, transformation=below))
    return found


def _belonging(fit: Fit) -> Floats:
    return (
        rows_that_belong(fit) if fit.method.reweights or fit.method.is_classical else fit.record.robustness.weights != 0
    )


def largest_value(fit: Fit) -> float:
    """Beyond which no value is taken to lie, where a finite linear predictor could stand for an infinite one."""
    if fit.observation.transformation.has_gaussian_mean:
        return np.inf
    return _LARGEST_MULTIPLE * float(fit.observation.observed(fit.problem.y[_belonging(fit)]).max())


def errors_of(fit: Fit, gradient: Floats) -> Floats:
    """(m,) by the delta method; NaN where the coefficients involved have none."""
    of_beta = fit.fixed_variances(gradient[:, : len(fit.record.beta)])
    return np.where(np.isnan(of_beta), np.nan, np.sqrt(np.maximum(fit.uncertainty.variances(gradient), 0)))


def level_variances(fit: Fit) -> Floats:
    """(N,) the expected 1 / h of each row's levels, given their rows: (kappa + m) / ((kappa + m - 2) h)."""
    product = np.ones(len(fit.problem.y))
    for name, noise in fit.modelled_spreads.items():
        product *= (1 / (noise.precisions * (1 - 2 / (noise.kappa + noise.dof))))[fit.problem.all_groupings[name][0]]
    return product


def _binned(values: Floats, most: int) -> Floats:
    """The means of equally full bins."""
    if np.ptp(values) == 0:
        return values[:1]
    if len(values) <= most:
        return values
    totals = np.append(0, np.cumsum(np.sort(values)))
    return (
        np.diff(np.interp(np.linspace(0, len(values), most + 1), np.arange(len(totals)), totals)) * most / len(values)
    )
