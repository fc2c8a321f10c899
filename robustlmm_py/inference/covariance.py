"""The covariance of (beta, gamma, log eta) for any estimator and any response, and the choice of its kind."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._arrays import Floats
from .._caching import cached_property
from .._progress import Tick, silent
from ..design.core import Design
from ..design.groupings import groupings_of, has_clusters
from ..design.limits import MAX_ENTRIES
from ..design.terms import Correlated
from ..estimators import ESTIMATORS, default_cov_type, reweighted_beside
from ..estimators.base import HANDFUL_OF_GROUPS, Estimate, Options, WorkingModel
from ..estimators.generalised.evidence import FamilyEvidence
from ..estimators.integration.smoothness import has_smooths
from ..exceptions import DataError, ExactFitError, IdentifiabilityError, listing
from .freedom import Constant, Freedom, KenwardRogerDf
from .generalised import bias_of_penalty, of_known_variances, with_own_noise
from .kenward_roger import kenward_roger
from .model_based import Terms, borrowed_covariance, exceeding_terms, likelihood_covariance, lost_directions
from .sandwich import adjusted_sandwich, plain_sandwich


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
    estimate: Estimate, options: Options, terms: Terms, rare_levels: bool, tick: Tick = silent
) -> Covariance:
    """Of the kind that the options ask for, or else of the default kind."""
    tick("standard errors")
    covariances = _Covariances(estimate, options, rare_levels, tick)
    kind = options.cov_type or default_cov_type(estimate.design)
    remarks: tuple[str, ...] = ()
    if kind is None:
        kind, remarks = covariances.default_kind(terms)
    found = covariances.of(kind)
    matrix, blind = estimate.solution.evidence.in_usual_terms(found.matrix, found.blind)
    units = np.where(np.arange(len(matrix)) < len(estimate.centre), estimate.unit, 1.0)
    matrix = (matrix + matrix.T) / 2 * units * units[:, None]
    return replace(found, matrix=matrix, blind=blind * units[:, None], remarks=remarks)


class _Covariances:
    """Every kind for one estimate, in its evidence's own parameters. None is computed twice."""

    def __init__(self, estimate: Estimate, options: Options, rare_levels: bool, tick: Tick) -> None:
        self._design = estimate.design
        self._evidence = estimate.solution.evidence
        self._estimate = self._evidence.in_own_terms(estimate)
        self._options = options
        self._rare_levels = rare_levels
        self._tick = tick
        self._count = _count_groups(estimate.design, options)
        self._found: dict[str, Covariance] = {}

    def default_kind(self, terms: Terms) -> tuple[str, tuple[str, ...]]:
        """A sandwich given enough groups. Otherwise one that trusts the random part, unless a sandwich belies it."""
        design = self._design
        has_groups = design.has_independent_groups
        # A curve has too many coefficients for a sandwich to be steady.
        if has_groups and self._count >= self._evidence.groups_for_sandwich and not has_smooths(design):
            return "adjusted", ()
        trusting = self._evidence.kind_for_few_groups
        if has_groups or (trusting == "rowwise" and has_clusters(design)):
            sandwich, units = ("adjusted", "groups") if has_groups else ("multiway", "levels")
            if reason := self._reason_for(sandwich, trusting, terms):
                return sandwich, (f"The errors are a sandwich over the {units}, because {reason}.",)
        if trusting == "model" and needs_kenward_roger(design, self._options, self._count):
            return "kenward-roger", ()
        return trusting, ()

    def _reason_for(self, sandwich: str, trusting: str, terms: Terms) -> str:
        """Empty unless some term's sandwich exceeds the trusting kind beyond chance, as an efficient fit has both."""
        try:
            efficient = self._efficient
            narrow = efficient.of(trusting)
            wide = efficient.of(sandwich)
        except (DataError, ExactFitError, IdentifiabilityError) as error:
            if self._model is not None:
                raise
            return f"the reweighted fit behind model-based errors failed ({error})"
        assert efficient._model is not None
        if lost_directions(efficient._model.sigma).size:
            return ""
        design = self._design
        k = design.x.shape[1]
        doubted = exceeding_terms(
            design, design.beta_inverse, wide.matrix[:k, :k], wide.freedom, narrow.matrix[:k, :k], terms
        )
        if not doubted:
            return ""
        return f"{listing(doubted)} varies more between groups than the random part allows; see check()"

    def of(self, kind: str) -> Covariance:
        if kind not in self._found:
            is_sandwich = kind in ("adjusted", "sandwich", "steady", "unitwise")
            self._found[kind] = self._sandwich(kind) if is_sandwich else self._model_based(kind)
        return self._found[kind]

    def _sandwich(self, kind: str) -> Covariance:
        count = self._count
        freedom: Freedom
        if kind == "adjusted":
            matrix, blind, freedom = adjusted_sandwich(self._estimate)
        else:
            matrix, blind, count = plain_sandwich(self._estimate, kind, self._rare_levels)
            freedom = Constant(count - 1, True)
        if self._design.penalty is not None:
            matrix = matrix + bias_of_penalty(self._of_the_model[0], cast(FamilyEvidence, self._evidence))
        return Covariance(kind, matrix, blind, freedom, count)

    def _model_based(self, kind: str) -> Covariance:
        if kind == "kenward-roger":
            return Covariance(kind, *kenward_roger(self._estimate, self._options.estimator == "adaptive"), self._count)
        matrix, blind, of_model = self._of_the_model
        freedom: Freedom = of_model
        if kind in ("rowwise", "multiway"):
            matrix, freedom = with_own_noise(matrix, of_model, cast(FamilyEvidence, self._evidence), kind)
        if self._design.observation.has_known_variances:
            matrix, freedom = of_known_variances(matrix, freedom, cast(FamilyEvidence, self._evidence), kind)
        return Covariance(kind, matrix, blind, freedom, self._count)

    @cached_property
    def _of_the_model(self) -> tuple[Floats, Floats, KenwardRogerDf]:
        if self._model is not None:
            return likelihood_covariance(self._estimate, self._model)
        efficient = self._efficient
        assert efficient._model is not None
        return borrowed_covariance(self._estimate, efficient._estimate, efficient._model)

    @cached_property
    def _model(self) -> WorkingModel | None:
        return self._evidence.model()

    @property
    def _efficient(self) -> _Covariances:
        """These, or for an estimator with no model of its own those of the reweighted fit."""
        return self._of_reweighted if self._model is None else self

    @cached_property
    def _of_reweighted(self) -> _Covariances:
        found = reweighted_beside(self._estimate, self._options, self._tick)
        if self._estimate.solution.convergence.converged and not found.solution.convergence.converged:
            raise DataError("The reweighted fit, on which model-based errors rest, did not converge.")
        return _Covariances(found, self._options, self._rare_levels, self._tick)


def _count_groups(design: Design, options: Options) -> int:
    """Those that take part; with crossed factors, the fewest levels of any."""
    count = next((grouping.count for grouping in groupings_of(design) if grouping.count > 1), 1)
    if ESTIMATORS[options.estimator].on_couples and design.has_independent_groups:
        count = int((design.sizes > 1).sum())
    if count == 1:
        # In a single field, every point counts.
        count = len(design.y) - design.x.shape[1] + 1
    return count


def needs_kenward_roger(design: Design, options: Options, n_groups: int) -> bool:
    """For an adaptive fit with correlated effects, unless it would take too much memory.

    That is with a handful of groups, or with crossed factors, where no sandwich takes over as their levels grow many.
    """
    has_slopes = any(isinstance(term, Correlated) and term.columns.shape[1] > 1 for term in design.structure.terms)
    is_affordable = design.x.size * (design.structure.n_params + 1) <= MAX_ENTRIES
    is_uncertain = n_groups < HANDFUL_OF_GROUPS or not design.has_independent_groups
    return options.estimator == "adaptive" and is_uncertain and has_slopes and is_affordable
