"""The random effects of one grouping factor's levels, with intervals for them and for their ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints, block_diagonal, semidefinite_root, transposed
from .._threads import threads
from ..design.core import Design
from ..design.groupings import Grouping
from ..design.linked import Latent, Related
from ..display.frames import ResultTable, ShownAsTable
from ..estimators import guarded
from ..estimators.adaptive.factors import factors_of, weighting_of
from ..estimators.likelihood.deviance import expected_information, inverse_information
from ..exceptions import NotAvailableError
from ..gaussian import Gaussian, Regression
from ..gaussian.sparse import SparseFactor
from ..prediction.effects import Effects
from ..prediction.random_effects import terms_of
from ..results.fit import Fit, t_quantile
from ..results.noise import stray_cells
from ..solver.space import Space
from .influence import grouping_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The odds of a stray level, at which its effects are as good as free.
_FREE = 1e4
# Of the differences in the variances, as a share of their standard errors.
_STEP = 1e-4
# In standard errors.
_TIED = 1e-7
# Draws of all levels' effects for the ranks' intervals, and the most numbers that they may take.
_DRAWS = 2000
_MOST_ENTRIES = 20_000_000


class LevelEffects(ShownAsTable):
    """Each level's effects. `fit.effects` makes them.

    Attributes
    ----------
    table : ResultTable
        By level, and by `effect` if there are several: `estimate`, `std_err`, `lower` and `upper` on the scale of the
        linear predictor; `rank`, from 1 for the lowest, with `rank_lower` and `rank_upper`; and `stray`.
    """

    def __init__(self, fit: Fit, effects: Effects, factor: str | None, alpha: float) -> None:
        problem = fit.problem
        self._factor = grouping_named(fit, factor)
        terms = terms_of(problem, self._factor)
        if not terms:
            raise NotAvailableError(
                f"{self._factor!r} has no random effects of its own. See ranef for those that have."
            )
        codes, labels = problem.groupings[self._factor]
        is_stray = _stray_levels(fit, self._factor)
        with threads(None), guarded():
            if problem.structure.terms[terms[0]].is_linked:
                labels, estimates, errors = _of_linked(fit, effects, terms[0], codes, labels)
                is_stray = np.zeros(len(labels), dtype=bool)
            else:
                estimates, errors = _predicted(fit, effects, terms, codes, is_stray)
        reach = t_quantile(alpha, max(len(labels) - 1, 1)) * errors
        columns = {"estimate": estimates, "std_err": errors, "lower": estimates - reach, "upper": estimates + reach}
        columns |= _ranks(estimates, errors, alpha, fit.options.seed)
        columns["stray"] = np.repeat(is_stray[:, None], estimates.shape[1], axis=1)
        names = [column for index in terms for column in problem.names.random[index].columns]
        index = labels.to_flat_index().rename(self._factor)
        if len(names) > 1:
            index = pd.MultiIndex.from_product([index, names], names=[self._factor, "effect"])
        notes = ["Rank 1 is the lowest. The estimates are shrunk towards zero, except those of strays."]
        if fit.record.held[np.r_[tuple(problem.structure.spans[index] for index in terms)]].any():
            notes.append("A variance of this factor is on its boundary, so these intervals are too short.")
        if not fit.record.convergence.converged:
            notes.append("The fit did not converge. Do not rely on these numbers.")
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        self.table = ResultTable.of(table, f"Effects of {self._factor}", notes)

    def _shown_table(self) -> ResultTable:
        return self.table

    def plot(self, effect: str | None = None, ax: Axes | None = None) -> Figure:
        """Draw a caterpillar: the levels in order, each with its interval, and the strays in red.

        Parameters
        ----------
        effect : str, optional
            Which of several effects. By default the first.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from robustlmm_py import ctau, datasets
        >>> fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
        >>> figure = fit.effects().plot("Days")
        """
        from ..estimators.options import choice
        from ..plots.caterpillar import caterpillar_plot

        table = self.table.to_frame()
        if "effect" in table.index.names:
            names = list(table.index.unique("effect"))
            effect = choice("effect", effect or names[0], names)
            table = table.xs(effect, level="effect")
        return caterpillar_plot(table, self._factor, effect or "effect", ax)


def _stray_levels(fit: Fit, name: str) -> Bools:
    """Those that an efficient robust fit frees, or most of whose rows it sets aside."""
    codes = fit.problem.groupings[name][0]
    sizes = np.bincount(codes)
    is_stray = (2 * np.bincount(codes, stray_cells(fit)) > sizes) & (sizes > 1) & fit.method.reweights
    if name in fit.record.robustness.factor_noise:
        is_stray |= fit.record.robustness.factor_noise[name].probabilities < 0.5
    return is_stray


def _working_design(fit: Fit, effects: Effects, is_lost: Bools) -> tuple[Design, Bools]:
    """The standardised residuals, and the rows that inform the effects. A family's lost level gets its rows back."""
    design = fit.design_with_spreads.with_response(fit.standardised * np.sqrt(fit.scaled.eta / effects.eta))
    keep = effects.used[design.order]
    if fit.record.family is None:
        return design, keep
    rough = fit.family.rough_linear(fit.problem.y, np.random.default_rng(0))
    precisions = np.abs(fit.family.derivatives(fit.problem.y, rough).second)[design.order] + 1e-8
    noise = effects.eta * design.structure.residual.deviations(effects.gamma[design.structure.n_ratios :]) ** 2
    back = is_lost[design.order] & ~keep
    residuals = ((rough - fit.problem.mean(fit.record.beta)) / np.sqrt(effects.eta))[design.order]
    design = design.with_precisions(np.where(back, precisions * noise, 1.0))
    return design.with_response(np.where(back, residuals, design.y)), keep | back


def _predicted(fit: Fit, effects: Effects, terms: list[int], codes: Floats, is_stray: Bools) -> tuple[Floats, Floats]:
    """(levels, w) G Z' Sigma^-1 r, and the roots of G - G Z'P Z G + 2 D W D'.

    D holds the derivatives of the first in gamma, and W is gamma's covariance (Prasad and Rao, 1990).
    """
    design, keep = _working_design(
        fit, effects, (2 * np.bincount(codes, effects.used) < np.bincount(codes))[codes] & is_stray[codes]
    )
    gamma = effects.gamma
    factors = factors_of(design)
    number, factor = next(pair for pair in enumerate(factors) if terms[0] in pair[1].grouping.terms)
    odds = [np.zeros(other.count) for other in factors]
    users = Grouping(factor.codes).parents(codes[design.order])
    odds[number] = _FREE * is_stray[users]
    precision = float(np.mean(design.structure.residual.deviations(gamma[design.structure.n_ratios :]) ** -2))
    extra = [other.freeing_covariances(gamma, precision) for other in factors]
    weighting = weighting_of(np.ones(len(keep)), factors, odds, extra)
    gaussian = Gaussian(design, keep, weighting)
    sigma = gaussian.at(gamma)
    places = design.structure.places_of(terms)
    is_of_factor = design.structure.places_of(factor.grouping.terms)
    estimates = sigma.effects(design.y)[factor.first_rows][:, places]
    regression = Regression(sigma)
    information, totals = regression.at_levels(factor.grouping.terms, factor.first_rows)
    information = information - totals[:, :, :-1] @ regression.covariance @ transposed(totals[:, :, :-1])
    g = np.tensordot(gamma[factor.params], factor.basis, 1) + odds[number][:, None, None] * block_diagonal(
        *extra[number]
    )
    covariance = (g - g @ information @ g)[:, places[is_of_factor]][:, :, places[is_of_factor]]
    space = Space(design)
    for direction in semidefinite_root(inverse_information(expected_information(sigma))[:-1, :-1]).T:
        step = _STEP / max(np.abs(direction).max(), 1)
        if not space.contains(gamma + step * direction):
            step = -step
        if not space.contains(gamma + step * direction):
            continue
        moved = gaussian.at(gamma + step * direction).effects(design.y)
        change = (moved[factor.first_rows][:, places] - estimates) / step
        covariance = covariance + 2 * np.nan_to_num(change[:, :, None] * change[:, None, :])
    to_user = np.sqrt(effects.eta) * design.scaling.effect_map[np.ix_(places, places)]
    order = np.argsort(users)
    variances = np.einsum("bqq->bq", to_user @ covariance @ to_user.T)
    return (estimates @ to_user.T)[order], np.sqrt(np.maximum(variances, 0))[order]


def _of_linked(
    fit: Fit, effects: Effects, index: int, codes: Ints, labels: pd.Index
) -> tuple[pd.Index, Floats, Floats]:
    """The labels, with relatives that have no rows; their effects; and errors that allow for beta's."""
    design, keep = _working_design(fit, effects, np.zeros(len(codes), dtype=bool))
    factor = cast(SparseFactor, Gaussian(design, keep).at(effects.gamma).factors[0])
    predicted, variances = factor.of_nodes(index, np.column_stack([design.y, fit.problem.exog[design.order]]))
    term = design.structure.terms[index]
    if isinstance(term, Related):
        labels = term.relations.labels
        nodes = np.arange(len(labels))
    else:
        nodes = Grouping(codes[design.order]).parents(cast(Latent, term).nodes_in(design.group)[0])
    to_user = design.scaling.terms[index].effects[0, 0]
    variances = effects.eta * variances[nodes] + fit.uncertainty.variances(predicted[nodes, 1:])
    return labels, to_user * np.sqrt(effects.eta) * predicted[nodes, :1], to_user * np.sqrt(variances)[:, None]


def _ranks(estimates: Floats, errors: Floats, alpha: float, seed: int) -> dict[str, Floats]:
    """Each effect's rank among the levels, and its quantiles over independent draws of all the levels' effects."""
    count = int(np.clip(_MOST_ENTRIES // estimates.size, 100, _DRAWS))
    draws = estimates + (errors + 1e-300) * np.random.default_rng(seed).standard_normal((count, *estimates.shape))
    drawn = draws.argsort(axis=1).argsort(axis=1) + 1
    # Effects that differ by rounding alone are tied, and share the lowest of their ranks.
    sizes = _TIED * (errors.max(axis=0) + 1e-300)
    ranks = np.column_stack(
        [np.searchsorted(np.sort(column), column - size) + 1 for column, size in zip(estimates.T, sizes, strict=True)]
    )
    lower = np.minimum(np.quantile(drawn, alpha / 2, axis=0, method="lower"), ranks)
    upper = np.maximum(np.quantile(drawn, 1 - alpha / 2, axis=0, method="higher"), ranks)
    return {"rank": ranks, "rank_lower": lower, "rank_upper": upper}
