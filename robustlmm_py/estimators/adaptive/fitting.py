"""The adaptive estimator's iteration: update the weights, take one step in the variances, until nothing moves."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ..._arrays import Bools, Floats
from ...design.core import Design
from ...exceptions import DataError
from ...solver.anderson import Anderson
from ...solver.newton import RATIO_CEILING, Convergence, descend
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..likelihood import Deviance
from ..reweighted.first_screen import first_screen
from ..reweighted.leverage import bend_the_fit, far_rows, lost_far_rows
from ..reweighted.screening import worst_cells
from ..starts import exact_fit
from .evidence import AdaptiveEvidence
from .noise import noise_of
from .start import by_majority, first_state
from .state import State, WeightedModel, with_group_shifts
from .update import Update
from .variances import tilted_deviance

# Composite tau has only to tell the far rows from the others, since every row is judged again.
_START_TOL = 0.02
_START_STEPS = 15
# Two cells that disagree would leave and return together for ever, if their probabilities moved all the way.
_DAMPING = 0.8
# Steps are combined once the last one was shorter than this, where the iteration is nearly linear.
_NEARLY_LINEAR = 0.03
# A long step that undoes this share of the last one is halved, since the two would swing for ever.
_SWING = 0.7
# Single weights may settle long after the parameters have. Their change counts by this share towards `tol`.
_WEIGHTS_SHARE = 0.02
# After so many passes a cell of a correlated series may return but not leave, which ends any cycle.
_PASSES_WITH_DROPS = 12


def fit_adaptive(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """Screen the rows by composite tau, and iterate from there."""
    far = far_rows(design)
    rough = replace(options, tol=max(options.tol, _START_TOL), maxiter=min(options.newton_steps, _START_STEPS))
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


def iterate(design: Design, space: Space, state: State, usable: Bools, options: Options, tick: Tick) -> Solution:
    """Find the state that its own update leaves unchanged, with Anderson's acceleration near the end."""
    accelerator = Anderson()
    update = None
    last_step = np.inf
    last_residual = np.zeros(len(state.as_vector()))
    last_beta = np.zeros(design.x.shape[1])
    message = f"the limit of {options.newton_steps} iterations was reached"
    for iteration in range(1, options.newton_steps + 1):
        update = Update(WeightedModel(design, state), usable, update)
        cells = _next_cells(update, may_drop=iteration <= _PASSES_WITH_DROPS)
        point = tilted_deviance(update, _cells_in_equations(update))
        descent = descend(point, space, 1, options.tol / 10, tick)
        moved = cast(Deviance, descent.point)
        if np.abs(moved.gamma).max() > RATIO_CEILING:
            raise exact_fit("The fixed and random effects fit the responses")
        image = _next_state(update, cells, moved)
        vector = image.as_vector()
        importance = _importance(update)
        residual = (vector - state.as_vector()) * importance
        step = float(np.hypot(np.linalg.norm(residual[: -len(state.gamma)]), descent.convergence.step))
        distance = max(_parameter_step(last_beta, point, moved, descent.convergence.step), _WEIGHTS_SHARE * step)
        last_beta = point.beta
        if distance < options.tol:
            message = "converged"
            break
        jumped = design.structure.residual.correlation is not None and (cells != state.cells).any()
        if jumped or step > _NEARLY_LINEAR or step > 2 * last_step or descent.noiseless:
            accelerator.forget()
        last_step = step
        following = accelerator.next_point(vector, residual, importance)
        swings = residual @ last_residual < -_SWING * (last_residual @ last_residual)
        if swings and step > _NEARLY_LINEAR and not jumped:
            following = (vector + state.as_vector()) / 2
        last_residual = residual
        state = image.from_vector(following)
        if not np.array_equal(state.gamma, image.gamma):
            state = replace(state, gamma=space.project(state.gamma))
    assert update is not None
    convergence = Convergence(message == "converged", iteration, distance, message)
    evidence = AdaptiveEvidence(update, point)
    probabilities = update.cells.probabilities
    return Solution(
        point.beta,
        point.gamma,
        point.eta,
        convergence,
        evidence,
        lambda: probabilities,
        descent.noiseless,
        noise=noise_of(update),
    )


def _parameter_step(last_beta: Floats, point: Deviance, moved: Deviance, of_gamma: float) -> float:
    """How far this pass moved beta, gamma and eta, in standard deviations of one row."""
    change = point.beta - last_beta
    of_beta = change @ point.sigma.precision @ change / (point.eta * len(point.sigma.keep))
    return float(np.sqrt(max(of_beta, 0) + of_gamma**2 + np.log(moved.eta / point.eta) ** 2 / 4))


def _cells_in_equations(update: Update) -> Floats:
    if update.model.design.structure.residual.correlation is None:
        return update.cells.probabilities
    return update.model.state.cells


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
    return old + _DAMPING * (new - old)


def _next_state(update: Update, cells: Floats, moved: Deviance) -> State:
    levels = list(update.model.state.levels)
    for number, verdict in update.levels.items():
        levels[number] = _damped(levels[number], verdict.probabilities)
    log_precisions = tuple(spreads.log_precisions for spreads in update.spreads)
    return State(cells, tuple(levels), log_precisions, update.cells.trimming.consistency, moved.gamma, moved.eta)


def _importance(update: Update) -> Floats:
    """Weights for the entries of a state, under which a change has about the size that it gives a row's residual."""
    state = update.model.state
    count = len(state.cells)
    by_level = [np.full(len(levels), 1 / np.sqrt(len(levels))) for levels in state.levels]
    structure = update.model.design.structure
    of_gamma = np.where(structure.is_over_eta, 1 / (1 + np.abs(state.gamma * structure.is_over_eta).max()), 1)
    return np.concatenate([np.full(count, 1 / np.sqrt(count)), *by_level, *by_level, [1, 0.5], of_gamma / 2])
