"""What cannot be fitted, with the reason."""

from __future__ import annotations

import numpy as np

from ..design.identifiability import check_identified
from ..design.limits import check_variance_parameters
from ..design.linked import Related
from ..exceptions import DataError, IdentifiabilityError, listing
from ..gaussian.layout import batches_of_groups, plan_of
from .problem import Problem


def checked(problem: Problem) -> Problem:
    structure = problem.structure
    names = problem.names
    count, width = problem.exog.shape
    check_variance_parameters(structure.n_params)
    if not (structure.terms or structure.residual.n_correlation or problem.is_one_field):
        raise DataError("The model has no random effect. Give re_formula, vc_formula or varcov a term.")
    if len(set(names.params)) < len(names.params):
        raise DataError(f"Two parameters have the same name, among {listing(names.params, 30)}. Rename one.")
    _refuse_idle_groups(problem)
    spare = int(not problem.observation.has_known_variances)
    if count <= width + spare and count <= np.linalg.matrix_rank(problem.exog) + spare:
        raise DataError(f"{count} rows are too few for {width} fixed effects. Remove terms.")
    if structure.has_links:
        # Laying out the elimination refuses what is too large.
        batches_of_groups(problem.design)
        _refuse_unrelated(problem)
        return problem
    try:
        if not problem.design.has_independent_groups:
            plan_of(problem.design)
        if structure.n_params:
            check_identified(problem.design)
    except IdentifiabilityError as error:
        if not problem.rare_levels:
            raise
        hint = f"Note that {listing(problem.rare_levels)} occurs in at most two groups: is it a typing error?"
        raise IdentifiabilityError(f"{error} {hint}") from None
    return problem


def _refuse_unrelated(problem: Problem) -> None:
    """Levels of one row each, of which none is related to another, are only noise."""
    for term, names in problem.named_terms:
        if isinstance(term, Related) and np.bincount(term.nodes).max() == 1 and not problem.observation.has_known_noise:
            links = term.relations.links
            signs = np.bincount(term.nodes, np.random.default_rng(0).uniform(1, 2, len(term.nodes)), links.count)
            spread = links.at(0.0).factor.solve(signs[:, None])[term.nodes, 0]
            if np.allclose(spread, spread[0] / signs[term.nodes[0]] * signs[term.nodes]):
                raise IdentifiabilityError(
                    f"No two levels of {names.grouping!r} in the data are related, and each has a single row, so "
                    "nothing separates their variance from the residual. Check the parents."
                )


def _refuse_idle_groups(problem: Problem) -> None:
    """A single group, or groups of a single row."""
    for name, (_, labels) in problem.outer_groupings.items():
        if len(labels) < 2 and not problem.is_one_field:
            raise DataError(f"{name!r} has only one group, and a mixed model needs several. Check the groups column.")
        is_related = any(isinstance(term, Related) and names.grouping == name for term, names in problem.named_terms)
        if len(labels) < len(problem.y) or problem.observation.has_known_noise or is_related:
            continue
        if problem.observation.has_scale:
            raise DataError(
                f"Every group in {name!r} has a single row, so nothing separates the random effects from "
                "the residual. Check the groups column, or use a robust regression such as statsmodels' RLM."
            )
        raise DataError(
            f"Every group in {name!r} has a single row, and one yes or no, or one rating, cannot show an "
            "effect of its own. Check the groups column, or use a model without random terms."
        )


def refuse_constant_levels(problem: Problem) -> None:
    """A yes or no, or a rating, that never varies within a level is most likely under an endless variance."""
    if problem.observation.has_scale or problem.observation.has_known_noise:
        return
    for name, (codes, labels) in problem.groupings.items():
        example = np.zeros(len(labels))
        example[codes] = problem.y
        if 2 * len(labels) <= len(problem.y) and np.array_equal(example[codes], problem.y):
            raise DataError(
                f"The response is the same in all rows of each level of {name!r}, so their variance has no finite "
                "estimate. Keep one row for each level, and leave that random term out."
            )
