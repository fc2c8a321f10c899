"""The paper's family: S, tau and MM estimators, on couples or on whole groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from ..._arrays import Floats
from ...design.core import Design
from ...design.couples import Couples, count_couples, couples_of, partner_counts
from ...design.identifiability import unidentified
from ...exceptions import IdentifiabilityError, OptionError, listing
from ...solver.newton import Descent, descend
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..rho import Optimal, Rho
from ..starts import exact_fit, leading_groups
from .couple_distances import CoupleDistances
from .objective import Evaluation, Loss
from .row_distances import RowDistances

Kind = Literal["s", "tau", "mm"]
_REHEARSAL_COUPLES = 25_000
_SWAMPED = 100


@dataclass(frozen=True)
class Minimum:
    """The objective at the estimate; for MM also the S fit that gave the scales."""

    point: Evaluation
    initial: Descent | None = None


def fit_composite(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    if not start.given:
        start = _rehearsed(kind, design, space, start, options, tick)
    point, swamped = _on_couples(kind, design, start, options)
    _require_shapes(point.objective.loss, space)
    solution = _finish(kind, _minimise(point, space, options, tick), space, options, tick)
    remark = "Outliers fill half of some strata of couples, so all strata share one scale."
    return replace(solution, remarks=(remark,) if swamped else ())


def fit_rows(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    first, size = cast(Rho, options.first), float(design.sizes.mean())
    level = first.level(size, design.n_groups)
    if level < 0.05:
        raise OptionError(
            f"Rocke's rho needs more groups ({design.n_groups}) than rows in a group ({size:.0f}). "
            "Use rho='optimal', or a composite estimator."
        )
    loss = Loss.on(RowDistances(design), first, options.second if kind == "tau" else None, level)
    _require_shapes(loss, space)
    best = _minimise(loss.at(start.beta, start.gamma), space, options, tick)
    if not start.given:
        # These objectives have many local minima, so a second robust start is worth its time.
        rough = replace(options, first=Optimal(), second=Optimal(2.7**0.5), maxiter=30, tol=1e-2, max_partners=12)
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
    """These objectives see each unit's covariance only up to a factor, so every ratio must change a shape."""
    design = loss.units.design
    if "shapes" in design.cache:
        return
    k, count = design.x.shape[1], design.structure.n_params
    beta, gamma, information = np.zeros(k), space.project(np.zeros(count), 0.5), np.zeros((count, count))
    for piece in loss.units.pieces(beta, gamma):
        # Divided by the distances, so that no outlier can hide the information of the others.
        information += piece.curvature(1 / (piece.squared + 1e-100))[1][k:, k:]
        if not (names := unidentified(information, design.gamma_map, design.ratio_names)):
            design.cache["shapes"] = True
            return
    raise IdentifiabilityError(
        f"{listing(names)} cannot be identified by this estimator, which sees only the shape of the covariance "
        "within groups and not its size. Simplify the random part, or use estimator='smdm' or 'reml'."
    )


def _minimise(point: Evaluation, space: Space, options: Options, tick: Tick) -> Descent:
    return descend(point, space, options.newton_steps, options.tol, tick)


def _better(one: Descent, other: Descent) -> Descent:
    if one.convergence.converged != other.convergence.converged:
        return one if one.convergence.converged else other
    # Values compare only under one pilot.
    value = one.point.moved(other.point.beta, other.point.gamma).value
    return other if value < one.point.value - 1e-9 else one


def _rehearsed(kind: Kind, design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Start:
    """On large data, take the many early steps on a sample of the couples."""
    total = count_couples(design.sizes, options.max_partners)
    if total < 3 * _REHEARSAL_COUPLES:
        return start
    partners = min(options.max_partners or 10, 10 if design.n_groups > 200 else 2)
    couples = design.sizes * partner_counts(design.sizes, partners) / 2
    count = leading_groups(design, couples, max(_REHEARSAL_COUPLES, total / 16))
    sample = design.take_groups(np.arange(count))
    # A sample that misses a rare level or a variance could lead anywhere.
    if sample.sizes.max() < 2 or np.linalg.eigvalsh(sample.x.T @ sample.x)[0] < 0.2 * len(sample.y):
        return start
    rough = replace(options, max_partners=partners, maxiter=30, tol=1e-2)
    descent = _minimise(_on_couples(kind, sample, start, rough)[0], space, rough, tick)
    if not descent.convergence.converged or descent.noiseless:
        return start
    return Start(descent.point.beta, space.project(descent.point.gamma, 1e-3))


def _finish(kind: Kind, descent: Descent, space: Space, options: Options, tick: Tick) -> Solution:
    initial, record = None, descent.convergence
    _refuse_exact_fit(descent)
    if kind == "mm":
        initial, start = descent, cast(Evaluation, descent.point).with_fixed_scales(cast(Rho, options.second))
        descent = _minimise(start, space, options, tick)
        steps = record.iterations + descent.convergence.iterations
        record = replace(descent.convergence if record.converged else record, iterations=steps)
    point = cast(Evaluation, descent.point)
    state = Minimum(point, initial)
    eta = point.residual_scale[0]
    return Solution(
        point.beta, point.gamma, eta, point.total, record, state, lambda: _weights(point), descent.noiseless
    )


def _refuse_exact_fit(descent: Descent) -> None:
    point = cast(Evaluation, descent.point)
    runaway = not descent.convergence.converged and np.abs(point.gamma).max() > 1e10
    if runaway or point.total < 1e-16 * point.objective.omega.sum():
        raise exact_fit("Within groups, over half of the couples tie or are fitted")


def _weights(point: Evaluation) -> Floats:
    """Each row's mean of psi over its units, as a share of psi's peak."""
    loss, out = point.objective.loss, np.empty(len(point.m))
    for chunk, rho in zip(loss.units.strata.chunks, loss.first, strict=True):
        u = point.standardised(chunk)
        out[chunk.units] = point.psi(chunk, rho, u)[1] / point.psi(chunk, rho, np.full(len(u), rho.peak))[1]
    return loss.units.row_means(out).clip(0, 1)
