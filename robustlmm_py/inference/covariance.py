"""The covariance of (beta, gamma, log eta) for any estimator, and the choice of its kind."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._progress import Tick, silent
from ..design.core import Design
from ..design.groupings import groupings_of, has_clusters
from ..design.limits import MAX_ENTRIES
from ..design.terms import Correlated
from ..estimators import ESTIMATORS, default_cov_type, reweighted_beside
from ..estimators.base import Estimate, Options
from ..estimators.integration.smoothness import has_smooths
from ..exceptions import DataError, ExactFitError, IdentifiabilityError, listing
from .freedom import Constant, Freedom
from .generalised import family_covariance
from .kenward_roger import kenward_roger
from .model_based import borrowed_covariance, doubted_terms, exceeding_terms, likelihood_covariance
from .sandwich import adjusted_sandwich, plain_sandwich

# From this many independent groups on, a sandwich is steady enough to be the default.
ENOUGH_GROUPS = 20
# Below this many, a random slope's covariance is too uncertain to be taken as known. From here on, allowing for that
# makes intervals longer than they need be. It is also where a family's errors turn to the sandwich over groups.
HANDFUL_OF_GROUPS = 10


@dataclass(frozen=True)
class Covariance:
    """For the scaled columns, and the response in its own units. A family's free shape follows log eta."""

    kind: str
    matrix: Floats  # (Q, Q)
    blind: Floats  # (Q, r) directions on which it says nothing
    freedom: Freedom
    n_groups: int  # that took part; with crossed factors, the fewest levels of any
    remarks: tuple[str, ...] = ()


def covariance_of(
    estimate: Estimate, options: Options, terms: dict[str, tuple[int, int]], rare_levels: bool, tick: Tick = silent
) -> Covariance:
    """Of the kind that the options ask for. By default a sandwich given enough groups, and otherwise the model's.

    `terms` holds the columns of each fixed term.
    """
    design = estimate.design
    kind = options.cov_type
    remarks: tuple[str, ...] = ()
    count = _count_groups(design, options)
    tick("standard errors")
    if not design.observation.is_linear:
        return _of_family(estimate, kind, terms, count)
    if kind == "kenward-roger":
        return _in_units(estimate, kind, *kenward_roger(estimate, options.estimator == "adaptive"), count)
    if kind == "model" or (kind is None and (not design.has_independent_groups or count < ENOUGH_GROUPS)):
        may_give_way = kind is None and design.has_independent_groups
        try:
            parts, doubted = _model_based(estimate, options, terms if may_give_way else {}, tick)
        except (DataError, ExactFitError, IdentifiabilityError) as error:
            if not may_give_way:
                raise
            reason = f"the reweighted fit behind model-based errors failed ({error})"
        else:
            if not doubted:
                if kind is None and _needs_kenward_roger(estimate, options, count):
                    return _in_units(estimate, "kenward-roger", *kenward_roger(estimate, to_all_orders=True), count)
                return _in_units(estimate, "model", *parts, count)
            reason = _varies_more(doubted)
        remarks = (f"The errors are a sandwich, though groups are few, because {reason}.",)
    if kind in (None, "adjusted"):
        return _in_units(estimate, "adjusted", *adjusted_sandwich(estimate), count, remarks)
    matrix, blind, count = plain_sandwich(estimate, kind, rare_levels)
    return _in_units(estimate, kind, matrix, blind, Constant(count - 1, True), count)


def _of_family(estimate: Estimate, kind: str | None, terms: dict[str, tuple[int, int]], count: int) -> Covariance:
    """No default trusts the family. With a handful of groups or more, none trusts the random part either."""
    has_groups = estimate.design.has_independent_groups
    kind = kind or default_cov_type(estimate.design)
    # A curve has too many coefficients for a sandwich to be steady.
    is_steady = has_groups and count >= HANDFUL_OF_GROUPS and not has_smooths(estimate.design)
    chosen = kind or ("adjusted" if is_steady else "rowwise")
    parts = family_covariance(estimate, chosen)
    if kind is None and chosen == "rowwise" and (has_groups or has_clusters(estimate.design)):
        wider = "adjusted" if has_groups else "multiway"
        sandwich = family_covariance(estimate, wider)
        k = estimate.design.x.shape[1]
        if doubted := exceeding_terms(estimate.design, sandwich[0][:k, :k], sandwich[2], parts[0][:k, :k], terms):
            remark = f"The errors are a sandwich over the levels, because {_varies_more(doubted)}."
            return _in_units(estimate, wider, *sandwich, count, (remark,))
    return _in_units(estimate, chosen, *parts, count)


def _varies_more(terms: list[str]) -> str:
    return f"{listing(terms)} varies more between groups than the random part allows; see check()"


def _count_groups(design: Design, options: Options) -> int:
    """Those that take part; with crossed factors, the fewest levels of any."""
    count = next((grouping.count for grouping in groupings_of(design) if grouping.count > 1), 1)
    if ESTIMATORS[options.estimator].on_couples and design.has_independent_groups:
        count = int((design.sizes > 1).sum())
    if count == 1:
        # In a single field, every point counts.
        count = len(design.y) - design.x.shape[1] + 1
    return count


def _needs_kenward_roger(estimate: Estimate, options: Options, n_groups: int) -> bool:
    """For an adaptive fit with correlated effects, unless it would take too much memory.

    That is with a handful of groups, or with crossed factors, where no sandwich takes over as their levels grow many.
    """
    design = estimate.design
    has_slopes = any(isinstance(term, Correlated) and term.columns.shape[1] > 1 for term in design.structure.terms)
    is_affordable = design.x.size * (design.structure.n_params + 1) <= MAX_ENTRIES
    is_uncertain = n_groups < HANDFUL_OF_GROUPS or not design.has_independent_groups
    return options.estimator == "adaptive" and is_uncertain and has_slopes and is_affordable


def _model_based(
    estimate: Estimate, options: Options, terms: dict[str, tuple[int, int]], tick: Tick
) -> tuple[tuple[Floats, Floats, Freedom], list[str]]:
    """The estimator's own model-based covariance, or one borrowed from the reweighted fit; and the terms in doubt."""
    efficient = estimate
    model = estimate.solution.evidence.model()
    if model is None:
        efficient = reweighted_beside(estimate, options, tick)
        model = efficient.solution.evidence.model()
        assert model is not None
        if estimate.solution.convergence.converged and not efficient.solution.convergence.converged:
            raise DataError("The reweighted fit, on which model-based errors rest, did not converge.")
    parts = (
        likelihood_covariance(estimate, model)
        if efficient is estimate
        else borrowed_covariance(estimate, efficient, model)
    )
    return parts, doubted_terms(efficient, model, terms) if terms else []


def _in_units(
    estimate: Estimate,
    kind: str,
    matrix: Floats,
    blind: Floats,
    freedom: Freedom,
    count: int,
    remarks: tuple[str, ...] = (),
) -> Covariance:
    units = np.where(np.arange(len(matrix)) < len(estimate.centre), estimate.unit, 1.0)
    matrix = (matrix + matrix.T) / 2 * units * units[:, None]
    return Covariance(kind, matrix, blind * units[:, None], freedom, count, remarks)
