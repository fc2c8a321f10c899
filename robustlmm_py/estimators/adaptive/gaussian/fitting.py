"""The adaptive estimator's iteration: update the weights, take one step in the variances, until nothing moves."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...._arrays import Bools, Floats
from ...._progress import silent
from ....design.core import Design
from ....exceptions import DataError
from ....gaussian import Regression
from ....solver.newton import Convergence
from ....solver.space import Space
from ...base import Estimate, Options, Solution, Start, Tick
from ...screening.cells import screen, worst_cells
from ...screening.first_screen import first_screen
from ...screening.leverage import bend_the_fit, far_rows, lost_far_rows
from ..constants import TUNING
from ..loop import Stepper
from .evidence import AdaptiveEvidence
from .start import by_majority, first_state
from .state import State, WeightedModel, with_group_shifts
from .steps import VarianceStep, VarianceStepper
from .update import Update
from .variances import VarianceEquations

# Composite tau has only to tell the far rows from the others, since every row is judged again.
_START_TOL = 0.02
_START_STEPS = 15
# Among so many rows, a few partners for each are enough for that.
_MANY_ROWS = 10_000
_PARTNERS_AMONG_MANY_ROWS = 4
# Single weights may settle long after the parameters have. Their change counts by this share towards `tol`.
_WEIGHTS_SHARE = 0.02
# After so many passes a cell of a correlated series may return but not leave, which ends any cycle.
_PASSES_WITH_DROPS = 12
# The search for a second solution starts without the cells beyond so many standard deviations.
_DOUBTFUL = 2.0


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
    solution = iterate(design, space, first_state(design, composite, usable, keep), usable, options, tick)
    return replace(solution, n_leverage=lost_far_rows(far, solution.weights() > 0.5))


def refit_adaptive(found: Estimate, y: Floats, options: Options) -> Estimate:
    """The fit of a slightly different response, from the weights of this one."""
    evidence = cast(AdaptiveEvidence, found.solution.evidence)
    design = found.design.with_response(((y - found.design.x @ found.centre) / found.unit).clip(-1e50, 1e50))
    shifted = with_group_shifts(design)
    state = evidence.state
    distance = Regression(WeightedModel(shifted, state).sigma).distance
    state = replace(state, eta=state.eta * distance / evidence.point.distance)
    solution = iterate(shifted, found.space, state, evidence.usable, options, silent)
    return replace(found, design=design, solution=solution)


def solutions_from_other_starts(design: Design, gamma: Floats, keep: Bools, options: Options) -> list[Solution]:
    """For a fit's standardised residuals: the solutions reached by believing every cell, and by doubting many."""
    shifted = with_group_shifts(design)
    space = Space(design, options.min_ratio)
    usable = keep | ~far_rows(design)
    believing = State.of_rows(shifted, usable, gamma, 1.0)
    doubting = State.of_rows(shifted, screen(design, design.y, keep, gamma, _DOUBTFUL), gamma, 0.5)
    starts = [state for state in (believing, doubting) if (state.cells != keep).any()]
    return [iterate(shifted, space, state, usable, options, silent) for state in starts]


def iterate(design: Design, space: Space, state: State, usable: Bools, options: Options, tick: Tick) -> Solution:
    """Find the state that its own update leaves unchanged, with Anderson's acceleration near the end."""
    stepper = Stepper(design.structure, space, state)
    variances = VarianceStepper(space, options.tol, tick)
    last_beta = np.zeros(design.x.shape[1])
    iteration = 0
    while True:
        iteration += 1
        update = Update(WeightedModel(design, state), usable)
        equations = VarianceEquations(update)
        moved = variances.step(equations, stepper.is_near, is_stiff=stepper.gamma_has_swung)
        image = _next_state(update, _next_cells(update, may_drop=iteration <= _PASSES_WITH_DROPS), moved)
        step = stepper.measure(state, image, moved.length)
        next_change = (update.beta - last_beta) * stepper.rate(step)
        distance = max(_parameter_step(next_change, equations, moved), _WEIGHTS_SHARE * step)
        if distance < options.tol or iteration == options.newton_steps:
            break
        last_beta = update.beta
        # On large data one pass holds most of the memory, so it must be gone before the next is made.
        del update, equations
        state = stepper.next_state(state, image, step, moved.noiseless)
        del image
    del stepper, image
    converged = distance < options.tol
    message = "converged" if converged else f"the limit of {iteration} iterations was reached"
    convergence = Convergence(converged, iteration, distance, message)
    evidence = AdaptiveEvidence(equations)
    point = evidence.point
    weights = update.cells.probabilities
    solution = Solution(point.beta, point.gamma, point.eta, convergence, evidence, lambda: weights, moved.noiseless)
    return replace(solution, noise=update.noise())


def _parameter_step(change: Floats, equations: VarianceEquations, moved: VarianceStep) -> float:
    """The length of the step in gamma and eta, with this change of beta, in standard deviations of one row."""
    update = equations.update
    of_beta = float(change @ update.precision @ change) / (equations.eta * len(update.model.keep))
    return float(np.sqrt(max(of_beta, 0) + moved.length**2 + np.log(moved.eta / equations.eta) ** 2 / 4))


def _next_cells(update: Update, may_drop: bool) -> Floats:
    """The cells' next a. In a correlated series it is rounded, and of neighbours that disagree only the worst goes."""
    model = update.model
    wanted = update.cells.probabilities
    if model.design.structure.residual.correlation is None:
        return _damped(model.state.cells, wanted)
    keep = model.keep | (wanted > 0.5)
    doubted = model.keep & (wanted < 0.5)
    if may_drop and doubted.any():
        excess = doubted * np.sqrt(update.cells.distance)
        keep &= ~worst_cells(model.design, excess, update.cell_predictions.noise, model.state.gamma, False)
    return keep.astype(float)


def _damped(old: Floats, new: Floats) -> Floats:
    return old + TUNING.damping * (new - old)


def _next_state(update: Update, cells: Floats, moved: VarianceStep) -> State:
    levels = list(update.model.state.levels)
    for number, verdict in update.levels.items():
        levels[number] = _damped(levels[number], verdict.probabilities)
    log_precisions = tuple(spreads.log_precisions for spreads in update.spreads)
    return State(cells, tuple(levels), log_precisions, update.cells.trimming.consistency, moved.gamma, moved.eta)
