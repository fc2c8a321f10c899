"""What a reader should know about the kind of response: that another model suits it, or how this one read it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from numbers import Real

import numpy as np
from scipy.special import ndtr

from .. import exceptions
from .._arrays import Floats, Ints, dense_ranks
from ..design.groupings import groupings_of
from ..estimators.integration.quadrature import count_dimensions
from ..estimators.power import LARGEST_POWER
from ..exceptions import listing
from ..observation import Censored, Family
from ..observation.ties import is_pile
from ..observation.transformations import BoxCox, Transformation
from ..reading.problem import Problem
from ..reading.values import factorise
from .fit import Fit, t_quantile
from .laplace_error import laplace_shifts
from .note import Note
from .quantile_residuals import conditional_tails, uniform_draws
from .shape_notes import on_the_shape

# Beyond this share of tied pairs, robust fits lean towards the ties.
MANY_TIES = 0.2
# Whole numbers from 0 with a smaller median are counts to which no Gaussian law is close.
_SMALL_COUNT = 5
# A response of no more distinct whole numbers is a rating.
_FEW_RATINGS = 7
_PLAIN_POWERS = {-2: "an inverse square", -1: "a reciprocal", -0.5: "a reciprocal root", 0: "a logarithm"}
_PLAIN_POWERS |= {0.5: "a square root", 1: "no transformation", 2: "a square"}
# Residuals beyond this are outliers, and say nothing of the dispersion of the rest.
_GROSS = 3.5
# A fit warns of overdispersion at this level, if the residuals' variance is also so many times too large.
_DISPERSION_ALPHA = 0.001
_OVERDISPERSED = 1.15
_DISPERSION_ROWS = 2000
# A rating lies far from the others beyond a gap of so many usual steps, as 9 does from 5.
_CODE_GAP = 3.0
# An offset lacks its logarithm if it leaves so many times the variance that its logarithm would.
_WORSE_OFFSET = 1.5
# Laplace's approximation is poor if it moves a variance by so many standard errors, and by this share of itself.
_POOR_ERRORS = 0.5
_POOR_SHARE = 0.1


def other_model(problem: Problem) -> str | None:
    """For a model that plainly does not suit its response: what to use instead."""
    if problem.observation.has_known_variances:
        return None
    if not problem.observation.is_gaussian:
        return _offset_advice(problem)
    name = problem.observation.transformation.response or problem.names.response
    y = problem.left_side
    values, counts = np.unique(y[:: len(y) // 20_000 + 1], return_counts=True)
    is_plain = type(problem.observation.transformation) is Transformation
    if is_plain and len(values) > 1 and (values == np.rint(values)).all() and values[0] >= 0:
        if values[-1] == 1:
            return f"{name!r} is 0 or 1. Use family='binomial'."
        if values[-1] <= _FEW_RATINGS and values[0] == 1:
            return f"{name!r} has {len(values)} whole values. For ratings use family='ordinal', for counts 'poisson'."
        if np.median(y) < _SMALL_COUNT and values[0] <= 1:
            return f"{name!r} holds small counts. Use family='negative-binomial', or for ratings family='ordinal'."
    for side, piles in ((0, counts), (-1, counts[::-1])):
        if is_pile(piles):
            value = values[side]
            transformation = problem.observation.transformation
            is_low = side == 0
            if problem.measured is None and transformation.kind != "unknown":
                value = transformation.undo(values)[side]
                is_low = is_low == transformation.is_increasing
            limits = f"({value:.8g}, None)" if is_low else f"(None, {value:.8g})"
            return (
                f"{piles[0] / counts.sum():.0%} of the values of {name!r} are at its "
                f"{'least' if is_low else 'greatest'}. If that is a limit of the measurement, give limits={limits}."
                + (
                    " If it means none, use family='tweedie', or family='gamma' with hurdle=True."
                    if is_low and not value
                    else ""
                )
            )
    return None


def _pile_advice(problem: Problem) -> str | None:
    """For amounts or shares of which many have one value at an end, which no density explains."""
    family = problem.observation
    if not isinstance(family, Family) or family.is_discrete:
        return None
    piled = problem.y[family.in_honest_pile(problem.y) & (problem.y > 0)]
    if not piled.size:
        return None
    remedy = "set them to 0, and use a hurdle" if family.link == "log" else "set them to 0 or 1, and use 'ordered-beta'"
    return (
        f"{len(piled) / len(problem.y):.0%} of the values of {problem.names.response!r} are "
        f"{' or '.join(f'{value:.4g}' for value in np.unique(piled))}, at an end of its range. They are kept, and the "
        f"fit depends on that number. If they stand for a limit, {remedy}; if for a missing value, set them to NaN."
    )


def _offset_advice(problem: Problem) -> str | None:
    """Under a log link: if the offset's logarithm leaves far less of the responses to be explained than it does."""
    family = problem.observation
    offset = problem.offset
    if not isinstance(family, Family) or family.link != "log" or offset is None or offset.min() <= 0:
        return None
    if problem.recipe is not None and any("log" in code for code in problem.recipe.codes("offset")):
        return None
    rough = family.rough_linear(problem.y, np.random.default_rng(0))
    x = problem.design.to_user_order(problem.design.x)
    left = np.column_stack([rough - offset, rough - np.log(offset)])
    as_given, as_logarithm = (left - x @ np.linalg.lstsq(x, left, rcond=None)[0]).var(axis=0)
    if as_given < _WORSE_OFFSET * as_logarithm:
        return None
    return (
        "The offset is added to the logarithm of the mean, and its own logarithm would fit far better. If it is a "
        "time or size at risk, give it as exposure= in place of the offset."
    )


def _likely_codes(family: Family) -> list[object]:
    """The ratings beyond a gap that is several times the usual step, on the side that has fewer of them."""
    labels = family.categories
    if len(labels) < 3 or not all(isinstance(label, Real) for label in labels):
        return []
    values = np.sort(np.array(labels, dtype=float))
    gaps = np.diff(values)
    middle = values[(len(values) - 1) // 2]
    is_wide = gaps > _CODE_GAP * np.quantile(gaps, 0.5, method="lower")
    lowest = values[1:][is_wide & (values[1:] <= middle)].max(initial=-np.inf)
    highest = values[:-1][is_wide & (values[:-1] >= middle)].min(initial=np.inf)
    return [label for label in labels if not lowest <= label <= highest]


def constant_occasion(problem: Problem) -> str | None:
    """For an exact fit: a visit at which all values are the same, as changes from the baseline are at the baseline."""
    candidates = {}
    if problem.time_labels is not None and problem.structure.occasions is not None:
        candidates[problem.names.time] = (problem.structure.occasions, problem.time_labels)
    for name, column in () if problem.recipe is None else problem.recipe.table.items():
        if name != problem.observation.transformation.response:
            candidates.setdefault(str(name), factorise(column))
    for name, (codes, labels) in candidates.items():
        sizes = np.bincount(codes)
        example = np.zeros(len(sizes))
        example[codes] = problem.y
        is_constant = (np.bincount(codes, problem.y != example[codes]) == 0) & (sizes >= len(problem.group_labels) / 2)
        if is_constant.sum() == 1 < len(sizes) and sizes[is_constant][0] > 2:
            return (
                f"Every response is {example[is_constant][0]:g} where {name} is "
                f"{listing(labels[: len(sizes)][is_constant])}, "
                "as a change is at its baseline. Those rows have no variance: leave them out with subset=."
            )
    return None


def power_limits(fit: Fit) -> Floats:
    """Box and Cox's power, and its 95% limits; NaN for those if it was given."""
    transformation = fit.observation.transformation
    assert isinstance(transformation, BoxCox)
    if fit.record.power is None:
        return np.array([transformation.power, np.nan, np.nan])
    reach = t_quantile(0.05, max(len(fit.problem.y) - fit.n_free_params, 1)) * fit.record.power.error
    return transformation.power + np.array([0, -reach, reach])


def on_the_response(fit: Fit) -> Iterator[Note]:
    advice = other_model(fit.problem) if fit.observation.is_gaussian else None
    is_robust = fit.observation.is_linear and not fit.method.is_classical
    if is_robust and (share := tied_share(fit.design.y, groupings_of(fit.design)[0].codes)) > MANY_TIES:
        yield Note(
            f"{share:.0%} of the pairs of responses within groups are tied, as on a short scale or at a floor. Robust "
            "fits lean towards tied values and understate the residual variance; compare with estimator='reml'. "
            f"{advice or ''}".strip(),
            exceptions.TiedResponseWarning,
        )
    elif advice:
        yield Note(f"This is a Gaussian model, but {advice}", exceptions.ResponseWarning)
    transformation = fit.observation.transformation
    if isinstance(transformation, BoxCox):
        yield from _on_the_power(fit, transformation)
    if isinstance(fit.observation, Censored):
        sides = fit.observation.sides if transformation.is_increasing else -fit.observation.sides
        yield Note(
            f"{(sides < 0).sum():,} values are censored from below, and {(sides > 0).sum():,} from above. "
            "Coefficients, means and predictions are of the true values, which may lie beyond the limits."
        )
        if not sides.any() and fit.options.estimator == "adaptive":
            yield Note(
                "No value reaches a limit, but strays are still judged as for censored values, which keeps long tails. "
                "The adaptive fit without limits gives those less weight, so its answer may differ."
            )
    if fit.record.family is not None:
        yield from _on_the_family(fit)
        yield from _on_the_integral(fit)


def tied_share(y: Floats, group: Ints) -> float:
    """Among the pairs of rows in a group, or in a level of the first crossed factor, judged on the first rows."""
    y = y[:20_000]
    group = group[:20_000]
    ranks, distinct = dense_ranks(y)
    if distinct == len(y):
        return 0.0
    same = np.unique(group * distinct + ranks, return_counts=True)[1]
    sizes = np.bincount(group)
    return int(same @ (same - 1)) / max(int(sizes @ (sizes - 1)), 1)


def _on_the_power(fit: Fit, transformation: BoxCox) -> Iterator[Note]:
    power, lower, upper = power_limits(fit)
    nearest = min(_PLAIN_POWERS, key=lambda plain: abs(plain - power))
    interval = "" if np.isnan(lower) else f" (95% interval {lower:.2f} to {upper:.2f})"
    yield Note(
        f"The response is modelled to the power {power:.2f}{interval}, which is "
        f"{'close' if abs(nearest - power) < 0.26 else 'nearest'} to "
        f"{_PLAIN_POWERS[nearest]}. Coefficients are effects at its median, {transformation.median:.4g}; "
        "marginal_effects() gives those on its mean."
    )
    found = fit.record.power
    if found is None:
        return
    if not found.converged:
        yield Note("The search for the power did not converge. Give boxcox a number.", exceptions.ConvergenceWarning)
    elif lower < 0 and upper > 1:
        yield Note(
            "The response varies over too narrow a range to tell a logarithm from no transformation, so the power "
            "hardly matters. Leave boxcox out.",
            exceptions.ResponseWarning,
        )
    elif abs(power) >= LARGEST_POWER:
        yield Note(
            f"The power is at its bound of {power:g}, so no power makes this response Gaussian. "
            "If it is far from zero, "
            "subtract its natural origin; if it has a ceiling, give limits=.",
            exceptions.ResponseWarning,
        )


def _on_the_family(fit: Fit) -> Iterator[Note]:
    problem = fit.problem
    record = fit.record
    family = fit.family
    blind = record.errors.blind[: len(record.beta)]
    if blind.any():
        terms = [name for name, span in problem.names.terms.items() if blind[slice(*span)].any()]
        terms = [name for name in terms if name != "Intercept"] or terms
        yield Note(
            f"The term {listing(terms)} predicts some responses perfectly, as in an arm with no events (separation). "
            f"{listing(compress(problem.names.fixed, blind))} has no finite estimate and no Wald test; the number "
            "shown is only where the fit stopped. Add prior=2.5, test it with lr_test, or merge levels.",
            exceptions.SeparationWarning,
        )
    yield from on_the_shape(fit)
    if family.reading:
        is_held = "held" in fit.problem.recipe.arguments["response"] if fit.problem.recipe else False
        yield Note(family.reading, exceptions.StatsmodelsArgumentWarning if is_held else None)
    if codes := _likely_codes(family):
        yield Note(
            f"The rating {listing(codes)} lies far from the others, and is taken for a category at the end of the "
            "scale. If it is a code for a missing answer, set it to NaN.",
            exceptions.ResponseWarning,
        )
    if advice := _offset_advice(problem) or _pile_advice(problem):
        yield Note(advice, exceptions.ResponseWarning)
    if family.wider and np.any(family.can_stray):
        ratio, pvalue = overdispersion(fit, _DISPERSION_ROWS)
        if ratio > _OVERDISPERSED and pvalue < _DISPERSION_ALPHA:
            effect = "the errors may be too small" if fit.method.is_classical else "ordinary values pass for strays"
            if fit.is_judged_widely:
                effect = "this fit is less precise than it could be, and its prediction intervals are too short"
            yield Note(
                f"The responses vary more than family={family.name.split()[-1]!r} allows (overdispersion), so "
                f"{effect}. Use family={family.wider!r}.",
                exceptions.OverdispersionWarning,
            )


def _on_the_integral(fit: Fit) -> Iterator[Note]:
    assert fit.record.family is not None
    if fit.record.family.points > 1 or fit.family.is_quadratic or not fit.record.convergence.converged:
        return
    with np.errstate(all="ignore"):
        shifts = laplace_shifts(fit)
    poor = {}
    for name, (shift, error) in shifts.items():
        if abs(shift) > max(_POOR_ERRORS * error, _POOR_SHARE):
            poor[name] = shift
    if poor:
        worst = max(poor, key=lambda name: abs(poor[name]))
        remedy = "Compare with a model of that grouping alone, which is integrated exactly."
        if count_dimensions(fit.design):
            remedy = "Leave points out." if fit.options.points else "Give points=15."
        yield Note(
            f"Laplace's approximation is poor here, since each level holds little information. {worst!r} is too "
            f"{'small' if poor[worst] > 0 else 'large'}, and the coefficients are off with it. {remedy}",
            exceptions.ApproximationWarning if fit.options.points is None else None,
        )


def overdispersion(fit: Fit, most_rows: int) -> tuple[float, float]:
    """The mean square of the quantile residuals that are not gross, over a Gaussian's; and its one-sided p-value."""
    rows = fit.design.order[:: len(fit.problem.y) // most_rows + 1]
    squares = conditional_tails(fit, rows).randomised(uniform_draws(fit)[rows]) ** 2
    squares = squares[squares < _GROSS**2]
    if not len(squares):
        return np.inf, 0.0
    expected = 1 - 2 * _GROSS * np.exp(-(_GROSS**2) / 2) / np.sqrt(2 * np.pi) / (2 * ndtr(_GROSS) - 1)
    ratio = float(squares.mean() / expected)
    # Wilson and Hilferty's cube root of a chi-square.
    variance = 2 / (9 * len(squares))
    return ratio, float(ndtr(-(np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)))
