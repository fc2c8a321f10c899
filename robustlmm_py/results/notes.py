"""What a reader of a fit should know. A note with a category is also issued as a warning."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from .. import exceptions
from ..design.pairing import count_couples, coupled_rows
from ..estimators.base import ENOUGH_GROUPS, HANDFUL_OF_GROUPS
from ..estimators.composite.fitting import uncoupled_directions
from ..estimators.smdm import method_used
from ..exceptions import listing
from .deviations import usual_gap
from .fit import Fit
from .noise import contested_coefficients, noise_in_words, set_aside_in_words
from .note import Note
from .response_notes import on_the_response
from .tables import tested_correlations

# A residual variance below this share of the median one, and of its row's whole variance, stands for zero.
_VANISHING = 1e-3
# Months differ in length by less than this factor.
_UNEVEN = 1.2
# Beyond this either way, a latent term's parameter gives neighbours a correlation within 0.001 of an end.
_LATENT_EDGE = 7.0


def notes_on(fit: Fit) -> list[Note]:
    parts = (
        _on_the_solution,
        on_the_response,
        _on_the_coefficients,
        _on_the_variances,
        _on_the_data,
        _on_the_model,
        _on_the_method,
    )
    return [note for part in parts for note in part(fit)]


def _on_the_solution(fit: Fit) -> Iterator[Note]:
    """Convergence and boundaries."""
    record = fit.record
    names = fit.problem.names
    structure = fit.problem.structure
    if not record.convergence.converged:
        simpler = "" if structure.residual.correlation is None else f" Try {structure.residual.correlation.simpler}."
        yield Note(
            f"The fit did not converge: {record.convergence.message}. Do not rely on these numbers. "
            f"Raise maxiter, or simplify the random part.{simpler}",
            exceptions.ConvergenceWarning,
        )
    variance = structure.is_variance
    zero = list(compress(names.variances, np.append(record.held & variance, record.noiseless)))
    if fit.options.min_ratio and (bound := list(compress(names.gamma, record.held))):
        yield Note(f"{listing(bound)} is held at the bound min_ratio={fit.options.min_ratio:g} and has no test.")
        zero = [name for name in zero if name not in bound]
    causes = [f"{listing(zero)} is estimated as zero"] if zero else []
    if any(record.held[span].any() and not (record.held & variance)[span].any() for span in structure.spans):
        causes.append("the random effects are perfectly correlated (their covariance matrix is singular)")
    correlation = structure.residual.correlation
    if correlation is not None and record.held[structure.correlation_span].any():
        causes.append(correlation.on_boundary)
    if causes:
        yield Note(
            f"The fit is on the boundary: {' and '.join(causes)}. It is valid; the parameters on the boundary are "
            "held fixed and have no standard error. A simpler random part may do as well.",
            exceptions.BoundaryWarning,
        )
    if correlation is not None and correlation.is_degenerate(record.gamma[structure.correlation_span]):
        yield Note(
            f"The data do not determine correlation={correlation.name!r}: its estimate is at the edge of what it can "
            f"be. Do not rely on its parameters. Try {correlation.simpler}.",
            exceptions.SingularInformationWarning,
        )
    for name, parameter in zip(names.correlation, record.gamma[structure.correlation_span], strict=False):
        if structure.residual.n_latent and abs(parameter) > _LATENT_EDGE:
            yield Note(
                f"{name!r} is at the edge of what it can be: the latent term acts as one intercept, or as noise of "
                "each row. The fit is valid, and a plain random term would do as well.",
                exceptions.BoundaryWarning,
            )
    if _has_vanishing_scale(fit):
        yield Note(
            "scale_formula leaves some rows next to no residual variance beside their random effects. The fit is "
            "valid, but those coefficients of scale_formula say only that. A simpler one may do as well.",
            exceptions.BoundaryWarning,
        )


def _on_the_coefficients(fit: Fit) -> Iterator[Note]:
    """Those that the fit cannot see, or that no majority of rows decides."""
    record = fit.record
    names = fit.problem.names
    if alone := _seen_only_in_single_rows(fit):
        yield Note(
            f"{listing(alone)} is seen only in single-row groups, which form no couple. Its estimate is that of a "
            "robust regression, and may have no standard error. estimator='adaptive' uses those rows.",
            exceptions.SingularInformationWarning,
        )
    elif record.errors.blind[0 if record.family is None else len(record.beta) :].any():
        yield Note(
            f"The rows that kept weight say nothing about {listing(compress(names.params, record.errors.blind))}: "
            "these estimates are arbitrary and have no standard error. Look at outliers(), or merge rare levels.",
            exceptions.SingularInformationWarning,
        )
    elif contested := contested_coefficients(fit):
        yield Note(
            f"The values taken for strays hold at least half of the information on {listing(contested)}, so the fit "
            "may have sided with the wrong ones. Look at outliers(), and compare with estimator='reml'.",
            exceptions.SingularInformationWarning,
        )


def _on_the_variances(fit: Fit) -> Iterator[Note]:
    """Those that have no standard error for a reason that no other note gives."""
    record = fit.record
    count = len(record.gamma)
    lacking = (
        np.isnan(np.diag(record.errors.cov_variances))[:count] & ~record.held & ~record.errors.blind[len(record.beta) :]
    )
    if lacking.any() and not record.noiseless and fit.options.estimator != "smdm":
        yield Note(
            f"{listing(compress(fit.problem.names.gamma, lacking))} has no standard error, "
            "because the objective is flat "
            "or not convex in it, as it is next to a boundary. bootstrap() gives an interval."
        )


def _has_vanishing_scale(fit: Fit) -> bool:
    structure = fit.design.structure
    gamma = fit.scaled.gamma
    if not (structure.terms and structure.residual.scale.shape[1]):
        return False
    noise = structure.residual.deviations(gamma[structure.n_ratios :]) ** 2
    return bool((noise < _VANISHING * np.minimum(np.median(noise), structure.row_variances(gamma))).any())


def _seen_only_in_single_rows(fit: Fit) -> list[str]:
    if not fit.method.on_couples:
        return []
    to_user = fit.design.beta_map
    moved = np.abs(to_user @ uncoupled_directions(fit.design)).sum(axis=1)
    return list(compress(fit.problem.names.fixed, moved > 1e-6 * np.abs(to_user).sum(axis=1)))


def _on_the_model(fit: Fit) -> Iterator[Note]:
    """What a reader of the call might not expect."""
    problem = fit.problem
    recipe = fit.problem.recipe
    if fit.design.aliases.size:
        yield Note(_dropped_columns(fit), exceptions.CollinearityWarning)
    if recipe is not None and not (
        problem.names.block or problem.crossed or problem.is_one_field or problem.latent_terms
    ):
        cause = "correlation" if problem.names.correlation else "varcov"
        if recipe.arguments["vc_formula"]:
            cause = "vc_formula"
        groups_have_effects = any(
            term.grouping == problem.names.groups and term.levels is not None for term in problem.names.random
        )
        correlation = problem.structure.residual.correlation
        could_have_one = correlation is None or (correlation.is_local and not problem.is_one_field)
        if recipe.arguments["re_formula"] is None and not groups_have_effects and could_have_one:
            yield Note(f"With {cause}= the groups get no random intercept by default. re_formula='1' adds one.")
    if problem.clock is not None and (problem.clock.kind != "number" or tested_correlations(fit) is not None):
        text = f"'ar1' is the correlation across one {problem.clock.unit(problem.names.time)}."
        if tested_correlations(fit) is not None:
            text += f" Its test and interval are made at the usual gap, {usual_gap(problem)}."
        yield Note(text)
    yield from _on_lags(fit)
    for name, origin in zip(
        problem.names.scale, np.broadcast_to(problem.scale_origin, len(problem.names.scale)), strict=True
    ):
        if origin:
            yield Note(f"The residual variance, and the ratios to it, are those where {name} is {origin:.10g}.")
    if len(problem.outer_groupings) > 1 and not problem.structure.has_links:
        yield Note("The grouping factors are crossed. If one's labels are only reused within another, write (1 | a/b).")


def _on_lags(fit: Fit) -> Iterator[Note]:
    correlation = fit.problem.structure.residual.correlation
    labels = fit.problem.time_labels
    if correlation is None or correlation.name != "toeplitz" or labels is None or labels.dtype.kind not in "ifmM":
        return
    gaps = np.diff(labels.to_numpy())
    if len(gaps) and gaps.max() > _UNEVEN * gaps.min():
        yield Note(
            f"Toeplitz lags count visits, and the visits ({listing(labels, 8)}) are not evenly spaced, so one lag "
            "stands for different gaps. correlation='ar1' counts time."
        )


def _dropped_columns(fit: Fit) -> str:
    """Which columns have no coefficient, and why."""
    names = fit.problem.names.fixed
    empty = []
    collinear = {}
    for alias in fit.design.aliases.T:
        *others, column = compress(names, alias != 0)
        if others:
            collinear[column] = others
        else:
            empty.append(column)
    causes = []
    if empty:
        causes.append(f"{listing(empty, 12)} (zero in every row, as for an empty combination)")
    if len(collinear) > 3:
        causes.append(f"{listing(collinear, 12)} (collinear with earlier columns)")
    else:
        causes += [f"{column!r} (collinear with {listing(others, 4)})" for column, others in collinear.items()]
    text = (
        f"The fixed part is rank deficient. Dropped: {'; '.join(causes)}. The other coefficients are those of the "
        "model without them. Means, tests and predictions that cannot be estimated are NaN."
    )
    if (fit.is_blank & ~fit.design.is_dropped).any():
        text += " So is each coefficient that compares with an empty combination; marginal_means() gives what is left."
    if fit.problem.rare_levels:
        text += f" Note that {listing(fit.problem.rare_levels)} occurs in at most two groups: is it a typing error?"
    return text


def _on_the_data(fit: Fit) -> Iterator[Note]:
    """Rows that were dropped or not used, few groups, rare levels and ties."""
    problem = fit.problem
    count = fit.record.errors.df + 1
    if problem.n_dropped == 1:
        yield Note("1 row with missing values was dropped.")
    elif problem.n_dropped:
        yield Note(f"{problem.n_dropped:,} rows with missing values were dropped.")
    if problem.group_labels.nlevels > 1:
        yield Note(f"Groups are the combinations of {problem.names.groups}.")
    if fit.record.robustness.n_leverage:
        yield Note(
            f"{fit.record.robustness.n_leverage:,} rows far out in the predictors do not fit the others and were "
            "not used. Look for codes of missing values, or for a term that the model lacks.",
            exceptions.LeverageWarning,
        )
    is_default_sooner = fit.record.family is not None and fit.record.errors.cov_type in ("adjusted", "multiway")
    enough = HANDFUL_OF_GROUPS if is_default_sooner else ENOUGH_GROUPS
    if count < enough and fit.options.cov_type is not None and not fit.is_model_based:
        yield Note(
            f"Only {count} groups inform the standard errors, and below {enough} a sandwich tends to be too "
            "small. Leave cov_type out, and the design decides.",
            exceptions.FewGroupsWarning,
        )
    if fit.method.is_classical:
        return
    if problem.rare_levels:
        yield Note(
            f"{listing(problem.rare_levels)} occurs in only one or two groups, so its coefficient has no protection "
            "against outliers and its standard error is unreliable. Merge it with another level.",
            exceptions.RareLevelWarning,
        )


def _on_the_method(fit: Fit) -> Iterator[Note]:
    """What this estimator left out or chose."""
    options = fit.options
    if fit.method.on_couples:
        if singles := int((~coupled_rows(fit.design)).sum()):
            yield Note(f"{singles:,} single-row groups form no couple and do not inform the estimates.")
        used = count_couples(fit.design, options.max_partners)
        total = count_couples(fit.design, None)
        if used < total:
            yield Note(f"Couples were sampled: {used:,} of {total:,} (max_partners={options.max_partners}).")
    yield from map(Note, fit.record.remarks)
    if options.estimator == "adaptive":
        yield Note(noise_in_words(fit))
    elif not fit.method.is_classical:
        yield Note(set_aside_in_words(fit))
    if options.estimator == "smdm":
        if method_used(fit.problem.structure, options.method) != options.method:
            yield Note("DASvar was used, because DAStau is limited to blocks of two random effects.")
        yield Note("SMDM gives no standard errors for variances; bootstrap() does.")
    if options.cov_type == "unitwise":
        yield Note("Unitwise standard errors are not robust. They serve to reproduce the paper's table.")
