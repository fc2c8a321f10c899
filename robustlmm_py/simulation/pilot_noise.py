"""Noise for a planned study, from a pilot's own effects and residuals, taken by whole groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, dots, places_within, semidefinite_root
from ..exceptions import OptionError
from ..observation import Censored, Family
from ..prediction.effects import effects_of
from ..reading.problem import Problem
from ..results.fit import Fit
from ..results.noise import stray_cells
from ..results.other_answer import fit_beside


@dataclass(frozen=True)
class PilotNoise:
    """Each new group takes a random pilot group's noise, with a random sign. That keeps every test's size.

    Rows are matched by their place within the group. Arrays by row are sorted by group.
    """

    starts: Ints  # (n + 1,) of the pilot's groups
    group_effects: Floats  # (n, S) each group's effects; zero for the terms that have other levels
    others: dict[int, Floats]  # for each term that is resampled by itself, its levels' effects
    residuals: Floats  # (N,) with the effects of nested terms; or under a family log h
    strays: Floats  # (N,) under a family, the responses that are strays; NaN elsewhere

    @classmethod
    def of(cls, fit: Fit) -> PilotNoise:
        problem = fit.problem
        if len(problem.group_labels) < 2:
            raise OptionError("noise='pilot' resamples groups, and a single field has none.")
        is_linear = fit.observation.is_linear
        if not is_linear and fit.method.is_classical:
            fit = fit_beside(fit, "adaptive")
        effects = effects_of(fit).per_row
        structure = problem.structure
        firsts = np.unique(problem.groups, return_index=True)[1]
        group_effects = np.zeros((len(firsts), effects.shape[1]))
        others = {}
        taken = np.zeros(effects.shape[1], dtype=bool)
        for index, names in enumerate(problem.names.random):
            places = structure.places_of([index])
            codes = problem.groupings[names.grouping][0]
            by_level = effects[np.unique(codes, return_index=True)[1]][:, places]
            covariance = structure.terms[index].covariance(fit.variances[structure.spans[index]])
            if np.array_equal(codes, problem.groups):
                # With its own residuals, a shrunken effect is whole again. A family has no such residuals.
                group_effects[:, places] = by_level if is_linear else _unshrunk(by_level, covariance)
            elif names.grouping in problem.outer_groupings or not is_linear:
                others[index] = _unshrunk(by_level, covariance)
            else:
                continue
            taken |= places
        residuals = problem.y - problem.mean(fit.record.beta) - dots(structure.loadings() * taken, effects)
        strays = np.where(stray_cells(fit) & (not is_linear), problem.y, np.nan)
        if not is_linear:
            residuals = np.zeros(len(strays)) if fit.precisions is None else np.log(fit.precisions)
        order = _by_group(problem)
        starts = np.append(0, np.cumsum(np.bincount(problem.groups)))
        return cls(starts, group_effects, others, residuals[order], strays[order])

    def drawn(self, problem: Problem, linear: Floats, family: Family | None, rng: np.random.Generator) -> Floats:
        """Responses for a problem of the pilot's model, around these values of its fixed part."""
        count = len(problem.group_labels)
        donors = rng.integers(len(self.group_effects), size=count)[problem.groups]
        signs = rng.choice([-1.0, 1.0], count)[problem.groups]
        places = np.empty(len(linear), dtype=int)
        order = _by_group(problem)
        places[order] = places_within(problem.groups[order])
        rows = self.starts[donors] + places % np.diff(self.starts)[donors]
        # The fixed part took up about one group's worth of the variance.
        signs *= np.sqrt(len(self.group_effects) / (len(self.group_effects) - 1)) if family is None else 1
        linear = linear + signs * dots(problem.structure.loadings(), self.group_effects[donors])
        for index, effects in self.others.items():
            codes, labels = problem.groupings[problem.names.random[index].grouping]
            drawn = effects[rng.integers(len(effects), size=len(labels))] * rng.choice([-1.0, 1.0], (len(labels), 1))
            linear = linear + dots(problem.structure.terms[index].columns, drawn[codes])
        if family is None:
            return linear + signs * self.residuals[rows]
        y = family.with_log_precisions(self.residuals[rows]).draw(linear, rng)
        strays = (
            self.strays[rows]
            if isinstance(family, Censored)
            else np.minimum(self.strays[rows], getattr(family, "trials", np.inf))
        )
        return np.where(np.isnan(strays), y, strays)


def _by_group(problem: Problem) -> Ints:
    occasions = problem.structure.occasions
    return np.lexsort((np.zeros(len(problem.y)) if occasions is None else occasions, problem.groups))


def _unshrunk(effects: Floats, covariance: Floats) -> Floats:
    """Predicted effects vary less than true ones. These are stretched to the fitted covariance, but never squeezed."""
    whitened = effects @ np.linalg.pinv(semidefinite_root(covariance), 1e-8).T
    sizes, axes = np.linalg.eigh(whitened.T @ whitened / len(effects))
    return whitened @ (axes / np.sqrt(sizes.clip(1e-12, 1)) @ axes.T) @ semidefinite_root(covariance).T
