"""What cannot be fitted, with the reason."""

from __future__ import annotations

import numpy as np

from ..design.identifiability import check_identified
from ..design.limits import check_variance_parameters
from ..exceptions import DataError, IdentifiabilityError, listing
from ..gaussian.layout import plan_of
from .problem import Problem


def checked(problem: Problem) -> Problem:
    structure = problem.structure
    names = problem.names
    count, width = problem.exog.shape
    check_variance_parameters(structure.n_params)
    if not structure.terms and not structure.residual.n_correlation:
        raise DataError("The model has no random effect. Give re_formula, vc_formula or varcov a term.")
    if len(set(names.params)) < len(names.params):
        raise DataError(f"Two parameters have the same name, among {listing(names.params, 30)}. Rename one.")
    _refuse_idle_groups(problem)
    if count <= width + 1 and count <= np.linalg.matrix_rank(problem.exog) + 1:
        raise DataError(f"{count} rows are too few for {width} fixed effects. Remove terms.")
    try:
        if not problem.design.has_independent_groups:
            plan_of(problem.design)
        check_identified(problem.design)
    except IdentifiabilityError as error:
        if not problem.rare_levels:
            raise
        hint = f"Note that {listing(problem.rare_levels)} occurs in at most two groups: is it a typing error?"
        raise IdentifiabilityError(f"{error} {hint}") from None
    return problem


def _refuse_idle_groups(problem: Problem) -> None:
    """A single group, or groups of a single row."""
    for name, (_, labels) in problem.outer_groupings.items():
        if len(labels) < 2 and not problem.is_one_field:
            raise DataError(f"{name!r} has only one group, and a mixed model needs several. Check the groups column.")
        if len(labels) < len(problem.y) or problem.observation.has_known_noise:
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
