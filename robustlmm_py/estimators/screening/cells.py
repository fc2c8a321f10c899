"""Which cells fit the other cells kept. Residuals here are in units of the residual standard deviation."""

from __future__ import annotations

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ...design.core import Design
from ...design.groupings import Grouping, series_of
from ...design.pairing import neighbours_of
from ...design.structure import Structure
from ...gaussian import Conditional, Gaussian
from ...gaussian.layout import plan_of
from ..starts import leading_groups

# A cell this many standard deviations from the population is set aside before its neighbours are asked.
MARGINAL_CUTOFF = 3.5
# A cell whose variance given the rest is below this many residual variances hardly moves any random effect.
_WELL_PREDICTED = 1.1
# Cells go together only if they are at least this share as far out as the worst that they share an effect with.
_NEARLY_AS_BAD = 0.7
# Among p cells, an outlier moves the others by less than this over p of its own size.
_SPILL = 20
# After so many sweeps, cells go together whatever they move.
_CAREFUL_SWEEPS = 40
# Below so many rows, laying out a subset of the groups costs more than solving for all.
_SMALL_ROWS = 3000
# Rows enough to see whether a screen leaves any residual degrees of freedom.
_TRIAL_ROWS = 10_000
# The share of the residual degrees of freedom that a screen must spare, or else the residual variance is too small.
SPARED_DOF = 0.5
# Of dropping cells and taking them back. More would only follow a few cells that come and go.
SCREEN_PASSES = 4
# A variance ratio that leaves a level's effects free.
_FREE_RATIO = 1e8


def given_the_rest(design: Design, residuals: Floats, keep: Bools, gamma: Floats) -> Conditional:
    return Gaussian(design, keep).at(gamma).conditional(residuals)


def screen(design: Design, residuals: Floats, usable: Bools, gamma: Floats, cutoff: float) -> Bools:
    """Set aside cells far out by themselves, then given the rest; take back those that fit what is left."""
    ordinary = usable & _ordinary(design, residuals, gamma)
    return settle(design, residuals, ordinary, usable, gamma, cutoff, cutoff, SCREEN_PASSES)


def settle(
    design: Design,
    residuals: Floats,
    keep: Bools,
    candidates: Bools,
    gamma: Floats,
    cutoff: float,
    limits: float | Floats,
    passes: int,
) -> Bools:
    """Drop the cells beyond their `limits`, take back the candidates within `cutoff` of what is left, and repeat."""
    keep = keep.copy()
    rows = np.arange(len(keep))
    row_limits = np.broadcast_to(limits, keep.shape)
    for done in range(1, passes + 1):
        keep[rows], sizes = eliminate(design, residuals[rows], keep[rows], gamma, row_limits[rows])
        back = candidates[rows] & ~keep[rows] & (sizes <= cutoff)
        if done == passes or not back.any():
            break
        keep[rows[back]] = True
        design, changed = _groups_with(design, back)
        rows = rows[changed]
    return keep


def _ordinary(design: Design, residuals: Floats, gamma: Floats) -> Bools:
    return residuals**2 <= MARGINAL_CUTOFF**2 * design.structure.row_variances(gamma)


def _groups_with(design: Design, marked: Bools) -> tuple[Design, Ints | slice]:
    """The groups that hold a marked row, and their rows; or everything, if that is no slower."""
    groups = np.flatnonzero(np.bincount(design.group[marked], minlength=design.n_groups))
    if len(marked) < _SMALL_ROWS or 2 * design.sizes[groups].sum() > len(marked):
        return design, slice(None)
    return design.take_groups(groups), design.rows_of(groups)


def eliminate(
    design: Design, residuals: Floats, keep: Bools, gamma: Floats, cutoff: float | Floats
) -> tuple[Bools, Floats]:
    """Drop the worst cells until all are within their cut-offs. Also returns each cell's size given those kept."""
    sizes = np.empty(len(keep))
    rows = np.arange(len(keep))
    keep = keep.copy()
    sweep = 0
    cutoffs = np.broadcast_to(cutoff, keep.shape)
    while True:
        given = given_the_rest(design, residuals[rows], keep[rows], gamma)
        sweep = sweep + 1
        sizes[rows] = np.abs(given.residual)
        excess = sizes[rows] * keep[rows] / cutoffs[rows]
        if not (excess > 1).any():
            return keep, sizes
        # When two cells only disagree with each other, the one further from the population goes.
        excess *= (excess > 1) * (1 + 1e-9 * np.minimum(np.abs(residuals[rows]), 1e3))
        drop = worst_cells(design, excess, given.variance, gamma, sweep > _CAREFUL_SWEEPS)
        keep[rows[drop]] = False
        design, changed = _groups_with(design, drop)
        rows = rows[changed]


def worst_cells(design: Design, excess: Floats, variance: Floats, gamma: Floats, hurried: bool) -> Bools:
    """Among the cells with an excess, those that cannot owe it to a worse one."""
    structure = design.structure
    far = np.flatnonzero(excess)
    correlation = structure.residual.correlation
    series = series_of(design)
    plan = plan_of(design)
    sizes = excess[far]

    def worst_beside(codes: Ints) -> Floats:
        top = np.zeros(codes.max() + 1)
        np.maximum.at(top, codes[far], sizes)
        return top[codes[far]]

    if correlation is not None and series is not None and correlation.is_local:
        coarser = (*plan.layers, Grouping(series))
        if correlation.needs == "times":
            chosen = _local_peaks(series[far], correlation.times[far], sizes)
        else:
            chosen = _worse_than_neighbours(excess, *neighbours_of(design))[far]
    else:
        finest = np.arange(len(excess))
        if series is not None:
            finest = series
        elif plan.layers:
            finest = plan.layers[0].codes
        top = worst_beside(finest)
        coarser = (*plan.layers, *plan.crossed)
        chosen = np.zeros(len(far), dtype=bool)
        worst = np.flatnonzero(sizes == top)
        chosen[worst[np.unique(finest[far[worst]], return_index=True)[1]]] = True
        noise = structure.residual.deviations(gamma[structure.n_ratios :], far) ** 2
        together = hurried | ((variance[far] < _WELL_PREDICTED * noise) & (correlation is None))
        chosen |= together & (sizes > _NEARLY_AS_BAD * top)
    for grouping in coarser:
        spill = np.minimum(_NEARLY_AS_BAD, _SPILL / grouping.sizes[grouping.codes[far]])
        chosen &= sizes > spill * worst_beside(grouping.codes)
    drop = np.zeros(len(excess), dtype=bool)
    drop[far[chosen]] = True
    return drop


def _local_peaks(series: Ints, times: Floats, sizes: Floats) -> Bools:
    """Which of these cells are worse than the one before and the one after them in their series."""
    order = np.lexsort((times, series))
    linked = np.diff(series[order]) == 0
    rises = np.diff(sizes[order]) > 0
    peaks = np.empty(len(order), dtype=bool)
    peaks[order] = np.append(True, rises | ~linked) & np.append(~rises | ~linked, True)
    return peaks


def _worse_than_neighbours(excess: Floats, first: Ints, second: Ints) -> Bools:
    """(N,) which cells have a larger excess than all that they are coupled with."""
    peaks = np.ones(len(excess), dtype=bool)
    peaks[np.where(excess[first] < excess[second], first, second)] = False
    return peaks


def with_ratios_over(structure: Structure, gamma: Floats, factor: float) -> Floats:
    """gamma for the same random effects and a residual variance `factor` times as large."""
    return np.append(gamma[: structure.n_ratios] / factor, gamma[structure.n_ratios :])


def residual_variance_inflation(design: Design, residuals: Floats, gamma: Floats) -> float:
    """How much the residual variance must grow for a screen to make sense; nearly always 1.

    Couples can hardly tell noise from rich random effects, so a composite fit may put it near zero. The screen would
    then keep only as many cells of a group as its effects fit exactly. So the variance is tripled until the screen
    spares most of the residual degrees of freedom.
    """
    largest = np.abs(gamma[: design.structure.n_ratios]).max(initial=0)
    if largest <= 1 or design.structure.residual.correlation is not None:
        return 1.0
    if (count := leading_groups(design, design.sizes, _TRIAL_ROWS)) < design.n_groups:
        residuals = residuals[: design.offsets[count]]
        design = design.take_groups(np.arange(count))
    if len(residuals) > 3 * _TRIAL_ROWS and largest < 1e3:
        return 1.0
    everything = np.ones(len(residuals), dtype=bool)
    factor = 1.0
    wanted = SPARED_DOF
    noise = design.structure.residual.deviations(gamma[design.structure.n_ratios :]) ** 2
    while factor < largest:
        scaled = residuals / np.sqrt(factor)
        ratios = with_ratios_over(design.structure, gamma, factor)
        before = _residual_dof(design, scaled, _ordinary(design, scaled, ratios), ratios, noise)
        after = _residual_dof(design, scaled, screen(design, scaled, everything, ratios, 3), ratios, noise)
        if after >= wanted * before:
            break
        factor = 3 * factor
        wanted = 0.8
    return factor


def _residual_dof(design: Design, residuals: Floats, keep: Bools, gamma: Floats, noise: Floats) -> float:
    """The sum, over the cells kept, of the residual variance over the variance given the rest."""
    return float((keep * noise / given_the_rest(design, residuals, keep, gamma).variance).sum())


def agreeing_cells(design: Design, residuals: Floats, gamma: Floats, cutoff: float) -> Bools:
    """In each group, the cells that agree with each other however far out its effects are; none, if they are few."""
    largest = max(np.abs(gamma[: design.structure.n_ratios]).max(), 1)
    loose = with_ratios_over(design.structure, gamma, min(1, largest / _FREE_RATIO))
    agreed = eliminate(design, residuals, np.ones(len(residuals), dtype=bool), loose, cutoff)[0]
    return agreed & (2 * np.bincount(design.group, agreed) > design.sizes)[design.group]
