"""Random effects and their covariances under the user's labels: by grouping factor, and by group as in statsmodels."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._arrays import Bools, Floats, Ints
from .._typing import Label
from ..design.limits import check_entries
from ..design.terms import Given
from ..exceptions import NotAvailableError, OptionError, listing
from ..gaussian import Gaussian
from ..reading.problem import Problem
from ..reading.values import lookup
from ..results.by_grouping import ByGrouping
from ..results.fit import Fit
from .effects import Effects


def terms_of(problem: Problem, grouping: str) -> list[int]:
    return [index for index, names in enumerate(problem.names.random) if names.grouping == grouping]


def _by_grouping(problem: Problem) -> dict[str, tuple[list[int], list[str]]]:
    """The terms of each grouping that has any, and the names of their columns."""
    found = {}
    for name in problem.groupings:
        terms = terms_of(problem, name)
        if terms:
            found[name] = (terms, [column for index in terms for column in problem.names.random[index].columns])
    return found


def covariances_by_grouping(fit: Fit) -> ByGrouping:
    structure = fit.problem.structure
    variances = fit.variances
    found = ByGrouping()
    for name, (terms, columns) in _by_grouping(fit.problem).items():
        blocks = (structure.terms[index].covariance(variances[structure.spans[index]]) for index in terms)
        found[name] = pd.DataFrame(block_diag(*blocks), columns, columns)
    if fit.zeros is not None:
        found.update({f"zero: {name}": table for name, table in covariances_by_grouping(fit.zeros).items()})
    return found


def effects_by_grouping(problem: Problem, per_row: Floats) -> ByGrouping:
    found = ByGrouping()
    for name, (terms, columns) in _by_grouping(problem).items():
        codes, labels = problem.groupings[name]
        examples = np.unique(codes, return_index=True)[1]
        found[name] = pd.DataFrame(per_row[examples][:, problem.structure.places_of(terms)], labels, columns)
    return found


def _effect_ids(problem: Problem) -> tuple[Ints, Bools, pd.Index]:
    """(N, S) the position of each row's effects among all names; which of them its group lists; and those names."""
    ids: list[Ints] = [np.zeros((len(problem.y), 0), dtype=np.int64)]
    listed: list[Bools] = [np.zeros((len(problem.y), 0), dtype=bool)]
    names: list[str] = []
    for term, term_names in zip(problem.structure.terms, problem.names.random, strict=True):
        levels = term.levels * (term_names.levels is not None)
        ids.append(len(names) + levels[:, None] * term.width + np.arange(term.width))
        listed.append(
            term.columns != 0 if isinstance(term, Given) else np.full(term.columns.shape, bool(term_names.effects))
        )
        names += term_names.effects
    return np.hstack(ids), np.hstack(listed), pd.Index(names, dtype=None if names else object)


def by_group(problem: Problem, per_row: Floats) -> dict[Label, pd.Series]:
    """One labelled Series for each group, from values held row by row."""
    ids, listed, names = _effect_ids(problem)
    count = max(len(names), 1)
    keys, first = np.unique((problem.groups[:, None] * count + ids)[listed], return_index=True)
    bounds = np.searchsorted(keys, np.arange(1, len(problem.group_labels)) * count)
    values_by_group = np.split(per_row[listed][first], bounds)
    places_by_group = np.split(keys % count, bounds)
    found = {}
    for label, values, places in zip(problem.group_labels, values_by_group, places_by_group, strict=True):
        found[label] = pd.Series(values, names if len(places) == len(names) else names[places])
    return found


def covariances_by_group(fit: Fit, effects: Effects) -> dict[Label, pd.DataFrame]:
    """Each group's effects given the cells used, with the parameters taken as known."""
    problem = fit.problem
    design = fit.design_with_spreads
    if design.structure.has_links:
        raise NotAvailableError("Linked terms tie the levels together. effects() gives each one's error.")
    if design.has_independent_groups:
        design = design.by_whole_groups()
    elif design.structure.terms and design.structure.residual.correlation is not None:
        raise NotAvailableError(
            "The residuals' correlation ties the levels together. effects() gives each one's error."
        )
    ids, listed, names = _effect_ids(problem)
    labels = list(problem.group_labels)
    found = {label: pd.DataFrame(dtype=float) for label in labels}
    terms = [index for index, term_names in enumerate(problem.names.random) if term_names.effects]
    if not terms:
        return found
    places = problem.structure.places_of(terms)
    scaling = design.scaling.effect_map[np.ix_(places, places)]
    for rows, slots, covariance in Gaussian(design, effects.used[design.order]).at(effects.gamma).posteriors(terms[0]):
        to_user = np.zeros(covariance.shape)
        user_rows = design.order[rows]
        distinct = np.unique(slots, axis=0) if len(slots.T) < len(covariance) else slots[:1]
        to_user[distinct[:, :, None], distinct[:, None, :]] = scaling
        shown = listed[user_rows][:, places]
        numbers, first = np.unique(ids[user_rows][:, places][shown], return_index=True)
        to_user = to_user[slots[shown][first]]
        matrix = effects.eta * to_user @ covariance @ to_user.T
        found[labels[problem.groups[user_rows[0]]]] = pd.DataFrame(matrix, names[numbers], names[numbers])
    return found


def rows_of_group(problem: Problem, group: Label) -> Ints:
    """The positions of one group's rows, if their matrices are not too large."""
    code = lookup(problem.group_labels, pd.Index([group]))[0]
    if code < 0:
        raise OptionError(f"There is no group {group!r}. The groups are {listing(problem.group_labels)}.")
    rows = np.flatnonzero(problem.groups == code)
    check_entries(len(rows) ** 2 * problem.structure.n_params, f"This group's {len(rows):,} x {len(rows):,} matrices")
    return rows


def marginal_covariance(fit: Fit, group: Label) -> pd.DataFrame:
    rows = rows_of_group(fit.problem, group)
    labels = fit.problem.index[rows]
    return pd.DataFrame(fit.record.eta * fit.structure_with_spreads.matrices(rows, fit.record.gamma)[0], labels, labels)
