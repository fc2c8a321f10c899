"""What a reader of a fit should know. A note with a category is also issued as a warning."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from .. import exceptions
from ..design.core import dense_ranks
from ..design.couples import count_couples
from ..estimators.smdm import method_used
from ..exceptions import listing
from .fit import Fit

FEW_GROUPS = 20


@dataclass(frozen=True)
class Note:
    text: str
    category: type[Warning] | None = None


def notes_on(fit: Fit) -> list[Note]:
    return [*_on_the_solution(fit), *_on_the_data(fit), *_on_the_method(fit)]


def _on_the_solution(fit: Fit) -> Iterator[Note]:
    record, names = fit.record, fit.problem.names
    if not record.convergence.converged:
        yield Note(
            f"The fit did not converge: {record.convergence.message}. Do not rely on these numbers. "
            "Raise maxiter, or simplify the random part.",
            exceptions.ConvergenceWarning,
        )
    variance = fit.problem.structure.is_variance
    zero = list(compress(names.variances, np.append(record.held & variance, record.noiseless)))
    if fit.options.min_ratio and (bound := list(compress(names.ratios, record.held))):
        yield Note(f"{listing(bound)} is held at the bound min_ratio={fit.options.min_ratio:g} and has no test.")
        zero = [name for name in zero if name not in bound]
    causes = [f"{listing(zero)} is estimated as zero"] if zero else []
    size = fit.problem.structure.n_block
    if (record.held & ~variance).any() and not record.held[:size][variance[:size]].any():
        causes.append("the random effects are perfectly correlated (their covariance matrix is singular)")
    if causes:
        yield Note(
            f"The fit is on the boundary: {' and '.join(causes)}. It is valid; the parameters on the boundary are "
            "held fixed and have no standard error. A simpler random part may do as well.",
            exceptions.BoundaryWarning,
        )
    if record.blind.any():
        yield Note(
            f"The rows that kept weight say nothing about {listing(compress(names.params, record.blind))}: these "
            "estimates are arbitrary and have no standard error. Look at outliers(), or merge rare levels.",
            exceptions.SingularInformationWarning,
        )


def _on_the_data(fit: Fit) -> Iterator[Note]:
    problem, count = fit.problem, fit.record.df + 1
    if problem.n_dropped:
        yield Note(f"{problem.n_dropped:,} rows with missing values were dropped.")
    if problem.group_labels.nlevels > 1:
        yield Note(f"Groups are the combinations of {problem.names.groups}.")
    if count < FEW_GROUPS and fit.options.cov_type != "model":
        yield Note(
            f"Only {count} groups inform the standard errors, which tend to be too small below {FEW_GROUPS}. "
            "Check them with bootstrap(kind='cluster').",
            exceptions.FewGroupsWarning,
        )
    if fit.method.gaussian:
        return
    if problem.rare_levels:
        yield Note(
            f"{listing(problem.rare_levels)} occurs in only one or two groups, so its coefficient has no protection "
            "against outliers and its standard error is unreliable. Merge it with another level.",
            exceptions.RareLevelWarning,
        )
    if (share := _tied_share(fit)) > 0.2:
        yield Note(
            f"{share:.0%} of the pairs of responses within groups are tied, as on a short scale or at a floor. Robust "
            "fits lean towards tied values and understate the residual variance; compare with estimator='reml'.",
            exceptions.TiedResponseWarning,
        )


def _tied_share(fit: Fit) -> float:
    y, group = fit.design.y[:20_000], fit.design.group[:20_000]
    ranks, distinct = dense_ranks(y)
    if distinct == len(y):
        return 0.0
    same, sizes = np.unique(group * distinct + ranks, return_counts=True)[1], np.bincount(group)
    return int(same @ (same - 1)) / max(int(sizes @ (sizes - 1)), 1)


def _on_the_method(fit: Fit) -> Iterator[Note]:
    options, sizes = fit.options, fit.design.sizes
    if fit.method.on_couples:
        if singles := int((sizes == 1).sum()):
            yield Note(f"{singles:,} single-row groups form no couple and do not inform the estimates.")
        used, total = count_couples(sizes, options.max_partners), count_couples(sizes, None)
        if used < total:
            yield Note(f"Couples were sampled: {used:,} of {total:,} (max_partners={options.max_partners}).")
    yield from map(Note, fit.record.remarks)
    if options.estimator == "reweighted":
        yield Note(f"{int((fit.record.weights == 0).sum()):,} of {sizes.sum():,} rows were set aside.")
    if options.estimator == "smdm":
        if method_used(fit.problem.structure, options.method) != options.method:
            yield Note("DASvar was used, because DAStau is limited to blocks of two random effects.")
        yield Note("SMDM gives no standard errors for variances; bootstrap(kind='cluster') does.")
    if options.cov_type == "unitwise":
        yield Note("Unitwise standard errors are not robust. They serve to reproduce the paper's table.")
