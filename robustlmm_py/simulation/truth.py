"""A population's model on one layout, with its true parameters in the terms of the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from ..design.core import Design
from ..design.groupings import groupings_of
from ..design.limits import MAX_EFFECTS_PER_GROUP, MAX_ENTRIES
from ..estimators.options import choice, number
from ..exceptions import NotAvailableError
from ..gaussian.layout import effects_per_group
from ..gaussian.sampling import correlate, draw_effects
from ..observation import Censored, Family, TwoParts
from ..reading.problem import Problem


@dataclass(frozen=True)
class Truth:
    problem: Problem  # on a stand-in response, and without any limits
    beta: Floats
    gamma: Floats  # for the scaled columns
    eta: float
    family: Family | None  # in the user's order
    kappa: Mapping[str, float] | None
    zero_gamma: Floats | None = None  # of the zeros' random terms, for their scaled columns

    @property
    def fixed_part(self) -> Floats:
        return self.problem.mean(self.beta)

    def precisions(self, rng: np.random.Generator) -> Floats | None:
        """(N,) the product of a draw for each level from the gamma law of mean 1."""
        if not self.kappa:
            return None
        groupings = self.problem.all_groupings
        precisions = np.ones(len(self.problem.y))
        for name, kappa in self.kappa.items():
            codes, labels = groupings[choice("kappa's grouping", name, groupings)]
            if kappa != np.inf:
                precisions *= (rng.chisquare(number("kappa", kappa), len(labels)) / kappa)[codes]
        return precisions

    def errors(self, white: Floats, rng: np.random.Generator) -> list[Floats]:
        """Of a Gaussian response, for each row of (m, N) white noise. All share one draw of the spreads."""
        design = self.problem.design
        precisions = self.precisions(rng)
        design = _for_drawing(design if precisions is None else design.with_precisions(precisions[design.order]))
        return [
            self.eta**0.5 * design.to_user_order(correlate(design, self.gamma, row[design.order], rng)) for row in white
        ]

    def random_part(self, rng: np.random.Generator) -> tuple[Floats, Family]:
        """Of a family: the effects that each row gets, and its law given those."""
        family = self.with_zero_effects(rng)
        assert family is not None
        design = self.problem.design
        if (precisions := self.precisions(rng)) is not None:
            family = family.with_log_precisions(np.log(precisions))
        return design.to_user_order(draw_effects(design, self.gamma, rng)), family

    def with_zero_effects(self, rng: np.random.Generator) -> Family | None:
        """The family, with a draw of any random terms of its zeros."""
        if self.problem.zeros is None:
            return self.family
        assert isinstance(self.family, TwoParts) and self.zero_gamma is not None
        design = self.problem.zeros.design
        return replace(self.family, zero_effects=design.to_user_order(draw_effects(design, self.zero_gamma, rng)))

    def responses(self, rng: np.random.Generator) -> Floats:
        """One clean draw, before any censoring."""
        if self.family is None:
            return self.fixed_part + self.errors(rng.standard_normal((1, len(self.problem.y))), rng)[0]
        effects, family = self.random_part(rng)
        return family.draw(self.fixed_part + effects, rng)

    def as_censored(self, model: Censored) -> Family:
        """The residual model as that of a family."""
        gamma, variance = self.problem.design.scaling.to_user(self.gamma, self.eta)
        residual = self.problem.structure.residual
        shape = np.append(np.log(variance), gamma[self.problem.structure.n_ratios :])
        return model.with_noise(residual.scale, residual.weights).with_shape(shape)


def drawable(problem: Problem) -> Problem:
    """Refuse the models for which a population cannot be described."""
    observation = problem.observation
    causes = {
        "relatives or latent terms": problem.structure.has_links,
        "a Gaussian response with smooths, known variances or a hurdle": (
            observation.has_scale and not observation.is_linear and not isinstance(observation, Censored)
        ),
    }
    for cause, applies in causes.items():
        if applies:
            raise NotAvailableError(
                f"A population with {cause} cannot be laid out anew. bootstrap(kind='parametric') draws from such a "
                "fit on its own rows."
            )
    return problem


def _for_drawing(design: Design) -> Design:
    """By whole groups where they are small enough. Study logs recognise their population by those draws."""
    if not design.has_independent_groups or not design.structure.residual.is_plain:
        return design
    widths = effects_per_group(design, groupings_of(design))
    if widths.max() <= MAX_EFFECTS_PER_GROUP and widths @ design.sizes <= MAX_ENTRIES:
        return design.by_whole_groups()
    return design
