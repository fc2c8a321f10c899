"""The adaptive fit of one Gaussian response, from its start to its solution."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from ...._arrays import Bools, Floats
from ...._progress import silent
from ....design.core import Design
from ....exceptions import DataError
from ....gaussian import Regression
from ....solver.newton import Convergence
from ....solver.space import Space
from ...base import Estimate, Options, Solution, Start, Tick
from ...screening.first_screen import first_screen
from ...screening.leverage import bend_the_fit, far_rows, lost_far_rows
from ..loop import iterate
from .evidence import AdaptiveEvidence
from .factorised import FactorisedModel, with_group_shifts
from .passes import GaussianPasses
from .start import by_majority, first_state
from .state import GaussianState
from .steps import FactorisedAlgebra

# Composite tau has only to tell the far rows from the others, since every row is judged again.
_START_TOL = 0.02
_START_STEPS = 15
# Among so many rows, a few partners for each are enough for that.
_MANY_ROWS = 10_000
_PARTNERS_AMONG_MANY_ROWS = 4


def fit_adaptive(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """Screen the rows by composite tau, and iterate from there."""
    far = far_rows(design)
    rough = replace(options, tol=max(options.tol, _START_TOL), maxiter=min(options.newton_steps, _START_STEPS))
    if options.max_partners is not None and len(design.y) > _MANY_ROWS:
        rough = replace(rough, max_partners=min(options.max_partners, _PARTNERS_AMONG_MANY_ROWS))
    composite, usable, keep = first_screen(design, far, space, start, rough, tick, None)
    # Far rows are predicted so vaguely that they would return one by one, and each would make room for the next.
    if (far & usable & ~keep).any() and bend_the_fit(design, keep | far, far, composite.gamma):
        usable = usable & (keep | ~far)
    composite, keep = by_majority(design, composite, usable, keep)
    if keep.sum() <= len(composite.beta) + len(composite.gamma) + 1:
        raise DataError(f"Only {keep.sum()} rows fit the model, too few to estimate their noise. Use 'composite-tau'.")
    tick("weighting")
    design = with_group_shifts(design)
    solution = settle(design, space, first_state(design, composite, usable, keep), usable, options, tick)
    return replace(solution, n_leverage=lost_far_rows(far, solution.weights() > 0.5))


def refit_adaptive(found: Estimate, y: Floats, options: Options) -> Estimate:
    """The fit of a slightly different response, from the weights of this one."""
    evidence = cast(AdaptiveEvidence, found.solution.evidence)
    design = found.design.with_response(((y - found.design.x @ found.centre) / found.unit).clip(-1e50, 1e50))
    shifted = with_group_shifts(design)
    state = evidence.state
    distance = Regression(FactorisedModel(shifted, state).sigma).distance
    state = replace(state, eta=state.eta * distance / evidence.point.distance)
    solution = settle(shifted, found.space, state, evidence.usable, options, silent)
    return replace(found, design=design, solution=solution)


def settle(design: Design, space: Space, state: GaussianState, usable: Bools, options: Options, tick: Tick) -> Solution:
    """The solution that the loop reaches from this state."""
    passes = GaussianPasses(FactorisedAlgebra(design, space, options.tol, tick), usable, options.tol)
    return solution_of(passes, iterate(passes, state, options.newton_steps))


def solution_of(passes: GaussianPasses, convergence: Convergence) -> Solution:
    evidence = AdaptiveEvidence(passes.equations)
    point = evidence.point
    update = passes.equations.update
    weights = update.cells.probabilities
    noiseless = passes.moved.noiseless
    return Solution(
        point.beta, point.gamma, point.eta, convergence, evidence, lambda: weights, noiseless, noise=update.noise()
    )
