"""Minimising the S, tau and MM objectives, from one or several robust starts."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, cast

import numpy as np

from ..._arrays import Floats
from ...design.core import Design
from ...design.couples import Couples, couples_of
from ...design.identifiability import unidentified
from ...design.pairing import count_couples, coupled_rows, partner_counts
from ...design.strata import Chunk
from ...exceptions import IdentifiabilityError, OptionError, listing
from ...solver.newton import Descent, descend
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..rho import Optimal, Rho
from ..starts import exact_fit, leading_groups, spans_all_columns
from .couple_distances import CoupleDistances
from .evidence import Minimum
from .level_sizes import LevelSizes, has_level_sizes
from .objective import Evaluation, Loss
from .row_distances import RowDistances
from .sizes import size_step

Kind = Literal["s", "tau", "mm"]
# On large data the many early steps are taken on at least this many couples.
_WARM_UP_COUPLES = 25_000
# A stratum whose scale is this many times the median stratum's is half outliers.
_SWAMPED = 100
# Near enough to a minimum to tell it from another.
_ROUGH_TOL = 1e-2
# Rounds of the descent and the equations for the between columns.
_SIZE_ROUNDS = 60
# Those rounds have run away once a parameter has grown so many times.
_RUNAWAY = 1e5


def with_default_rhos(options: Options) -> Options:
    return replace(options, first=Optimal(), second=Optimal(cast(float, Optimal.widening)))


def fit_composite(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """The minimum on couples. Directions of beta that no couple sees stay at the start's."""
    if has_level_sizes(design):
        sizes = LevelSizes(design)
        return sizes.restored(
            fit_composite(kind, sizes.design, Space(sizes.design), sizes.start_from(start), options, tick)
        )
    tick("couples")
    if not start.given:
        start = _warmed_up(kind, design, space, start, options, tick)
    point, swamped = _on_couples(kind, design, start, options)
    _require_shapes(point.objective.loss, space)
    tick("descent")
    best = _lowest(point, start.others, space, options, tick)
    remarks = []
    if swamped:
        remarks.append("Outliers fill half of some strata of couples, so all strata share one scale.")
    if design.scaling.n_between and not best.convergence.converged:
        # Random effects that differ between arms can leave the equations for sizes with no root. Then shapes tell.
        by_shapes = replace(design, scaling=replace(design.scaling, n_between=0))
        other = _minimise(_on_couples(kind, by_shapes, start, options)[0], space, options, tick)
        if other.convergence.converged:
            best = other
            remarks.append("The couples' sizes do not follow scale_formula, so it was fitted to their shapes alone.")
    solution = _finish(kind, best, space, options, tick)
    unseen = uncoupled_directions(design)
    beta = solution.beta - unseen @ (unseen.T @ (solution.beta - start.beta))
    return replace(solution, beta=beta, remarks=tuple(remarks))


def uncoupled_directions(design: Design) -> Floats:
    """(k, r) orthonormal changes of beta that move only rows with no partner."""
    coupled = coupled_rows(design)
    if coupled.all():
        return np.zeros((design.x.shape[1], 0))
    x = design.x[coupled]
    x = x / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1)
    sizes, directions = np.linalg.eigh(x.T @ x)
    return directions[:, sizes < 1e-12 * sizes[-1]]


def fit_rows(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """The minimum on whole groups."""
    first = cast(Rho, options.first)
    size = float(design.sizes.mean())
    level = first.level(size, design.n_groups)
    if level < 0.05:
        raise OptionError(
            f"Rocke's rho needs more groups ({design.n_groups}) than rows in a group ({size:.0f}). "
            "Use rho='optimal', or a composite estimator."
        )
    tick("descent")
    loss = Loss.on(RowDistances(design), first, options.second if kind == "tau" else None, level)
    _require_shapes(loss, space)
    best = _lowest(loss.at(start.beta, start.gamma), start.others, space, options, tick)
    if not start.given:
        # These objectives have many local minima, so a start from composite tau is worth its time.
        rough = replace(with_default_rhos(options), maxiter=30, tol=_ROUGH_TOL, max_partners=12)
        other = _minimise(_on_couples("tau", design, start, rough)[0], space, rough, tick).point
        best = _better(best, _minimise(loss.at(other.beta, other.gamma), space, options, tick))
    return _finish(kind, best, space, options, tick)


def _on_couples(kind: Kind, design: Design, start: Start, options: Options) -> tuple[Evaluation, bool]:
    """The objective at the start, and whether its strata had to be pooled.

    T adds up the strata's scales, so a single stratum that is half outliers would carry it away. Among many
    small strata that happens by chance, long before outliers are half of all couples.
    """

    def evaluated(couples: Couples) -> Evaluation:
        second = options.second if kind == "tau" else None
        loss = Loss.on(CoupleDistances(design, couples), cast(Rho, options.first), second, 0.5)
        return loss.at(start.beta, start.gamma)

    couples = couples_of(design, options.max_partners, options.seed)
    point = evaluated(couples)
    if point.scales.max() < _SWAMPED * np.sort(point.scales)[(len(point.scales) - 1) // 2]:
        return point, False
    return evaluated(replace(couples, strata=couples.strata.pooled())), True


def _require_shapes(loss: Loss, space: Space) -> None:
    """These objectives see each unit's covariance only up to a factor, so every parameter must change a shape."""
    design = loss.units.design
    if "shapes" in design.cache:
        return
    k = design.x.shape[1]
    count = design.structure.n_params
    of_shapes = slice(count - design.scaling.n_between)
    piece_of = loss.units.pieces(np.zeros(k), space.project(design.structure.with_ratios(0), 0.5))
    information = np.zeros((count, count))
    # Chunks are sorted by stratum, so the first and the last together nearly always settle it.
    *others, last = loss.units.strata.chunks
    for piece in map(piece_of, [last, *others]):
        # Divided by the distances, so that no outlier can hide the information of the others.
        information += piece.curvature(1 / (piece.squared + 1e-100))[1][k:, k:]
        to_user = design.scaling.gamma_map[of_shapes, of_shapes] + 1e-300
        if not of_shapes.stop or not (
            names := unidentified(information[of_shapes, of_shapes], to_user, design.names.gamma[of_shapes])
        ):
            design.cache["shapes"] = True
            return
    raise IdentifiabilityError(
        f"{listing(names)} cannot be identified by this estimator, which sees only the shape of the covariance "
        "within groups and not its size. Simplify the random part, or use estimator='smdm' or 'reml'."
    )


def _minimise(point: Evaluation, space: Space, options: Options, tick: Tick) -> Descent:
    """Descend on T. The between columns' coefficients do not take part: their own equations are solved by turns."""
    count = point.objective.loss.units.design.scaling.n_between
    ceiling = _RUNAWAY * np.abs(point.gamma).max(initial=1)
    if not count:
        return descend(point, space, options.newton_steps, options.tol, tick)
    others = space.with_fixed(np.arange(len(point.gamma)) >= len(point.gamma) - count)
    steps = 0
    moved = 1.0
    damping = 1.0
    for _ in range(min(_SIZE_ROUNDS, options.newton_steps)):
        descent = descend(point, others, options.newton_steps, max(options.tol, min(moved, 1) / 20), tick)
        point = cast(Evaluation, descent.point)
        steps = steps + descent.convergence.iterations
        step = size_step(point)
        last = moved
        moved = float(np.abs(step).max())
        if max(moved, last / 20) < options.tol or not (descent.convergence.converged or last > 0.1):
            return replace(descent, convergence=replace(descent.convergence, iterations=steps))
        if np.abs(point.gamma).max() > ceiling:
            break
        # Shorter steps calm rounds that swing from side to side.
        damping *= 0.7 if last < moved < 1 else 1
        gamma = point.gamma.copy()
        gamma[-count:] += step * damping / max(moved, 1)
        point = point.moved(point.beta, gamma).repiloted(1.0)
    message = "the equations of scale_formula were not met"
    return replace(descent, convergence=replace(descent.convergence, converged=False, message=message))


def _lowest(point: Evaluation, others: tuple[Start, ...], space: Space, options: Options, tick: Tick) -> Descent:
    """Descend from the point and from each other start, and keep the lowest minimum."""
    if not others:
        return _minimise(point, space, options, tick)
    rough = replace(options, tol=max(options.tol, _ROUGH_TOL / 3), maxiter=min(options.newton_steps, 40))
    best = _minimise(point, space, rough, tick)
    loss = point.objective.loss
    for other in others:
        best = _better(best, _minimise(loss.at(other.beta, other.gamma), space, rough, tick), 1e-4)
    return _minimise(cast(Evaluation, best.point), space, options, tick)


def _better(one: Descent, other: Descent, margin: float = 1e-9) -> Descent:
    if one.convergence.converged != other.convergence.converged:
        return one if one.convergence.converged else other
    # Values compare only under one pilot. Each favours its own, so both are asked.
    by_one = one.point.moved(other.point.beta, other.point.gamma).value - one.point.value
    by_other = other.point.value - other.point.moved(one.point.beta, one.point.gamma).value
    return other if by_one + by_other < -2 * margin else one


def _warmed_up(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Start:
    """On large data, take the many early steps on a sample of the couples."""
    total = count_couples(design, options.max_partners)
    if total < 3 * _WARM_UP_COUPLES:
        return start
    partners = min(options.max_partners or 10, 10 if design.n_groups > 200 else 2)
    couples = design.sizes * partner_counts(design.sizes, partners) / 2
    count = leading_groups(design, couples, max(_WARM_UP_COUPLES, total / 32))
    sample = design.take_groups(np.arange(count)) if count < design.n_groups else design
    # A sample that misses a rare level or a variance could lead anywhere.
    if not spans_all_columns(sample):
        return start
    rough = replace(options, max_partners=partners, maxiter=30, tol=_ROUGH_TOL)
    descent = _minimise(_on_couples(kind, sample, start, rough)[0], space, rough, tick)
    sample.cache.pop(("couples", partners, options.seed))
    if not descent.convergence.converged or descent.noiseless:
        return start
    return Start(descent.point.beta, space.project(descent.point.gamma, 1e-3))


def _finish(kind: Kind, descent: Descent, space: Space, options: Options, tick: Tick) -> Solution:
    """Take the MM step if there is one, and find eta."""
    initial = None
    record = descent.convergence
    _refuse_exact_fit(descent)
    if kind == "mm":
        initial = descent
        start = cast(Evaluation, descent.point).with_fixed_scales(cast(Rho, options.second))
        descent = _minimise(start, space, options, tick)
        steps = record.iterations + descent.convergence.iterations
        record = replace(descent.convergence if record.converged else record, iterations=steps)
    point = cast(Evaluation, descent.point)
    evidence = Minimum(point, space, initial)
    return Solution(point.beta, point.gamma, point.eta, record, evidence, lambda: _weights(point), descent.noiseless)


def _refuse_exact_fit(descent: Descent) -> None:
    point = cast(Evaluation, descent.point)
    runaway = not descent.convergence.converged and np.abs(point.gamma).max(initial=0) > 1e10
    if runaway or point.total < 1e-16 * point.objective.omega.sum():
        raise exact_fit("Within groups, over half of the couples tie or are fitted")


def _weights(point: Evaluation) -> Floats:
    """Each row's mean of psi over its units, as a share of psi's peak."""
    loss = point.objective.loss

    def relative(chunk: Chunk) -> Floats:
        peak = np.full(1, loss.first[chunk.number].peak)
        return point.psi(chunk, point.standardised(chunk))[1] / point.psi(chunk, peak)[1]

    return loss.units.row_means(relative).clip(0, 1)
