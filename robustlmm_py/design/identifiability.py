"""Checks, before any fit, that the data can tell the covariance parameters apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from .._arrays import Bools, Floats, Ints, block_diagonal, slices
from ..exceptions import IdentifiabilityError, listing
from .core import Design
from .groupings import Grouping, groupings_of
from .pairing import sources_of
from .terms import Correlated, Given

# Information below this share of the largest counts as none.
_NO_INFORMATION = 1e-11
# A scaled random-effects column beyond this is wild, and would drown all other rows in rounding.
_WILD = 100


def has_wild_loading(design: Design) -> Bools:
    """(N,) the rows with a wild value in a column of the random effects."""
    return np.abs(design.structure.loadings()).max(axis=1, initial=0) >= _WILD


def unidentified(information: Floats, to_user: Floats, names: Sequence[str]) -> list[str]:
    """The user's parameters that change along a direction with no information."""
    sizes = np.abs(np.diag(information))
    scale = 1 / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()) + 1e-300)
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    moved = np.abs((to_user * scale) @ vectors[:, values < _NO_INFORMATION]).sum(axis=1)
    shares = moved / np.abs(to_user * scale).sum(axis=1)
    return [name for name, share in zip(names, shares, strict=True) if share > 1e-6]


def check_identified(design: Design) -> None:
    """Raise unless R and the derivatives of Sigma are linearly independent, and leave a trace in the residuals."""
    to_user = block_diagonal(np.ones((1, 1)), design.scaling.gamma_map)
    names = ("Residual Var", *design.names.gamma)
    free = slice(int(design.observation.has_known_noise), None)
    lost: list[str] = []
    for gram in _growing_grams(design):
        if not (lost := unidentified(gram[free, free], to_user[free, free], names[free])):
            return _check_confounding(design)
    advice = (
        "Remove a random term. A random slope needs three distinct values within groups, or values that differ between "
        "groups; a grouping needs levels that hold more than one row, and must differ from the other groupings."
    )
    if (correlation := design.structure.residual.correlation) is not None:
        advice = (
            f"correlation={correlation.name!r} needs enough pairs of rows for each of its parameters, and must not "
            "repeat a random term: an unstructured or exchangeable one already holds the intercepts of its series, "
            f"and an unstructured one the variances by occasion. Try {correlation.simpler}. {advice}"
        )
    raise IdentifiabilityError(
        f"The random structure is not identified: the data cannot separate {listing(lost)}. {advice}"
    )


def _growing_grams(design: Design) -> Iterator[Floats]:
    """Inner products of those matrices' entries over more and more pairs of rows. A few nearly always suffice."""
    sample = [design.take_groups(np.arange(200))] if design.n_groups > 400 else []
    for part, partners in (*((sampled, 12) for sampled in sample), (design, 4), (design, 60)):
        structure = part.structure
        rows = np.arange(len(part.y))
        gamma = structure.with_ratios(0)
        tame = ~has_wild_loading(part)

        def gram(a: Ints, b: Ints, part: Design = part, gamma: Floats = gamma, tame: Ints = tame) -> Floats:
            residual = part.structure.residual.entries(a, b, gamma[part.structure.n_ratios :])
            entries = np.vstack([residual, part.structure.derivatives(a, b, gamma)]) * (tame[a] & tame[b])
            return entries @ entries.T

        pairs = [(rows, rows), *(source.pairs(0) for source in sources_of(part, partners))]
        yield np.sum([gram(a[piece], b[piece]) for a, b in pairs for piece in slices(len(a), 20_000)], axis=0)


def _check_confounding(design: Design) -> None:
    """Random effects that the fixed effects can reproduce at every level leave no trace in the residuals."""
    few = [candidate for candidate in groupings_of(design) if candidate.count <= design.x.shape[1]]
    basis = np.linalg.qr(design.x)[0] if few else design.x
    lost = []
    for grouping in few:
        for index in grouping.terms:
            lost += _reproduced_effects(design, grouping, index, basis)
    if lost:
        raise IdentifiabilityError(
            f"The variance of {listing(lost)} is not identified: the fixed effects already give every level its "
            "own coefficient. Take the grouping factor out of the fixed part, or drop that random term."
        )


def _reproduced_effects(design: Design, grouping: Grouping, index: int, basis: Floats) -> list[str]:
    """The names of a term's effects along which sum_l Z_l'(I - Q Q') Z_l vanishes, for an orthonormal basis Q of X."""
    term = design.structure.terms[index]
    if isinstance(term, Given):
        return []
    in_levels = (grouping.codes == level for level in range(grouping.count))
    reproduced = np.vstack([basis[rows].T @ term.columns[rows] for rows in in_levels])
    total = term.columns.T @ term.columns
    left = total - reproduced.T @ reproduced
    if not isinstance(term, Correlated):
        name = design.names.gamma[design.structure.spans[index].start].removesuffix(" Var")
        return [name] if np.trace(left) < 1e-9 * np.trace(total) else []
    values, vectors = np.linalg.eigh(left)
    to_user = design.scaling.terms[index].effects
    moved = np.abs(to_user @ vectors[:, values < 1e-9 * np.trace(total)]).sum(axis=1)
    return list(compress(design.names.effects[index], moved > 1e-6 * np.abs(to_user).sum(axis=1)))
