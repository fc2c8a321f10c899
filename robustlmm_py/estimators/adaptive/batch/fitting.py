"""Many responses from their start to their solutions, in the loop and by the rules of a single fit.

The equations may have several solutions, and a single fit's start chooses among them. The start here is the same but
for its random subsets and its steps. So the loop is also run from a stricter and a laxer screen, and a response is
settled only if all runs lead to one solution. Any other is left to a fit of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...._arrays import MAD_TO_SD, Bools, Floats, Ints, as_column, weighted_median
from ....design.core import Design
from ....design.groupings import groupings_of, level_weights
from ....design.pairing import count_couples
from ....solver.semidefinite import raised_to
from ...base import Options, Start
from ...regression import robust_regressions
from ...starts import MOMENT_CUTOFF, START_MARGIN, moment_ratios
from ..gaussian.passes import GaussianPasses
from ..gaussian.state import GaussianState
from ..gaussian.update import Update
from ..gaussian.variances import VarianceEquations
from ..loop import iterate
from .algebra import GroupedAlgebra
from .composite import RoughComposite
from .eligible import can_batch, holds_majority, keeps_the_design
from .screen import Screen

# Of the responses in one chunk. More would leave the processor's cache, and fewer would repeat more calls.
_COUPLES_AT_ONCE = 40_000
# A batch runs the loop up to four times, so fewer responses are quicker one by one.
_FEWEST_RESPONSES = 3
# The other screens take the residual variance as so many times composite tau's.
_OTHER_VARIANCES = (0.4, 4.0)
# Of its first steps in G, a cautious run takes this share.
_CAUTIOUS_SHARE = 0.1
# Responses that have settled leave the batch after each of so many rounds of so many passes.
_ROUNDS = 8
_PASSES = 5
# Two runs are at one solution if no weight, nor the log of the residual deviation, differs by more.
_SAME_SOLUTION = 0.05
# Composite tau is near its minimum if its last step was shorter, in standard deviations of an observation.
_NEAR_MINIMUM = 0.03
# Beyond this variance ratio a single fit steps in other coordinates, in case the residual variance is zero.
_LARGEST_RATIO = 1e3


@dataclass(frozen=True)
class Estimates:
    """The solutions for (y - X centre) / unit of the responses at some places."""

    places: Ints
    equations: VarianceEquations
    centre: Floats
    unit: Floats

    @property
    def beta(self) -> Floats:
        return self.centre + as_column(self.unit) * self.equations.update.predictions.beta

    @property
    def gamma(self) -> Floats:
        return self.equations.update.model.state.gamma

    @property
    def eta(self) -> Floats:
        return self.equations.eta * self.unit**2


def fit_in_chunks(
    design: Design, responses: Iterable[Floats], options: Options, start: Start | None
) -> Iterator[Estimates]:
    """Of those responses that settle. Each is in the design's order, and NaN where missing."""
    if not can_batch(design, options):
        return
    size = _COUPLES_AT_ONCE // max(count_couples(design, None), len(design.y))
    remaining = iter(responses)
    first = 0
    while len(chunk := np.array(list(islice(remaining, size)))):
        chosen = np.flatnonzero(keeps_the_design(design, ~np.isnan(chunk)))
        found = None
        # A breakdown of the algebra sends the chunk's responses to single fits.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if chosen.size >= _FEWEST_RESPONSES:
                found = _Chunk(design, chunk[chosen], options, start).solve(first + chosen)
        if found is not None:
            yield found
        first += size


class _Chunk:
    def __init__(self, design: Design, responses: Floats, options: Options, start: Start | None) -> None:
        self._design = design
        self._options = options
        self._present = ~np.isnan(responses)
        y = np.where(self._present, responses, np.nanmedian(responses, axis=1, keepdims=True))
        sizes = groupings_of(design)[0].totals(self._present)
        of_levels = np.zeros(sizes.shape)
        of_levels[sizes > 0] = np.concatenate([level_weights(row[row > 0]) for row in sizes])
        self._weights = of_levels[:, design.group] * self._present
        if start is None:
            self._centre = robust_regressions(design.x, y, self._weights, options.seed, False)[:, 0]
        else:
            self._centre = np.tile(start.beta, (len(y), 1))
        residuals = (y - self._centre @ design.x.T) * self._present
        self._unit = MAD_TO_SD * weighted_median(np.abs(residuals), self._weights)
        self._has_noise = self._unit > 1e-10 * weighted_median(np.abs(y), self._weights)
        self._y = (residuals / as_column(np.where(self._has_noise, self._unit, 1))).clip(-1e50, 1e50)
        if start is None:
            gamma = moment_ratios(design, self._y, self._present & (np.abs(self._y) < MOMENT_CUTOFF))
            self._gamma = raised_to(gamma, design.structure.terms[0].width, START_MARGIN)
        else:
            self._gamma = np.tile(start.gamma, (len(y), 1))

    def solve(self, places: Ints) -> Estimates | None:
        """Composite tau, the screen and the loop. A response drops out where a single fit would take another turn."""
        design = self._design
        present = self._present
        fit = RoughComposite(design, self._y, self._weights, self._gamma, self._options)
        screen = Screen(design, fit.residuals, present, fit.gamma, fit.eta)
        stays = self._has_noise & (fit.step < _NEAR_MINIMUM) & (fit.gamma.max(axis=1) < _LARGEST_RATIO)
        stays &= screen.spares_the_residuals & holds_majority(design.x, screen.keep, present)
        stays &= screen.keep.sum(axis=1) > design.x.shape[1] + fit.gamma.shape[1] + 1
        found, stays = self._settle(screen.state, stays, None)
        for factor in _OTHER_VARIANCES:
            other = Screen(design, fit.residuals, present, fit.gamma, factor * fit.eta).state
            differs = (other.cells != screen.state.cells).any(axis=1)
            differs |= (other.levels[0] != screen.state.levels[0]).any(axis=1)
            stays &= ~differs | self._settle(other, stays & differs, found)[1]
        state = screen.state.from_vector(found)
        stays &= holds_majority(design.x, state.cells > 0.5, present)
        # Whether a level that the screen lost returns may depend on the length of the first steps in G.
        returns = stays & (screen.is_lost & (state.levels[0] > 0.5)).any(axis=1)
        stays &= ~returns | self._settle(screen.state, returns, found, _CAUTIOUS_SHARE)[1]
        if not stays.any():
            return None
        algebra = GroupedAlgebra(design, self._y[stays], present[stays])
        update = Update(algebra.model(screen.state.from_vector(found[stays])), present[stays])
        return Estimates(places[stays], VarianceEquations(update), self._centre[stays], self._unit[stays])

    def _settle(
        self, state: GaussianState, chosen: Bools, known: Floats | None, first_share: float = 1.0
    ) -> tuple[Floats, Bools]:
        """Where the chosen states end, as vectors; and which have converged, or have come to the `known` ones.

        The first round takes only that share of each step in G.
        """
        tol = self._options.tol
        vectors = state.as_vector()
        n_weights = vectors.shape[1] - state.gamma.shape[1]
        has_ended = np.zeros(len(vectors), dtype=bool)
        going = np.flatnonzero(chosen)
        for number in range(_ROUNDS):
            if not going.size:
                break
            present = self._present[going]
            algebra = GroupedAlgebra(self._design, self._y[going], present, 1.0 if number else first_share)
            passes = GaussianPasses(algebra, present, tol)
            iterate(passes, state.from_vector(vectors[going]), _PASSES)
            vectors[going] = passes.equations.update.model.state.as_vector()
            is_converged = np.less(passes.distance, tol)
            if known is None:
                has_ended[going] = is_converged
            else:
                has_ended[going] = np.abs(vectors[going] - known[going])[:, :n_weights].max(axis=1) < _SAME_SOLUTION
            is_bounded = vectors[going, n_weights:].max(axis=1) < _LARGEST_RATIO
            going = going[~(has_ended[going] | is_converged) & is_bounded]
        return vectors, has_ended
