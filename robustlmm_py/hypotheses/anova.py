"""F tests of whole terms that do not depend on how the factors are coded, or spelled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Floats, Ints
from ..design.limits import check_entries
from ..display.frames import ResultTable
from ..exceptions import OptionError, listing
from ..inference.freedom import KenwardRogerDf
from ..observation import GAUSSIAN
from ..prediction.scales import part_of
from ..reading.encoder import Encoder
from ..reading.factors import Levels
from ..reading.formulas import Factors
from ..reading.problem import Problem
from ..results.fit import Fit
from ..results.other_answer import brief_notes
from .wald import FixedContrasts, joint_tests, with_smooths

# Singular values of columns of unit length below this count as zero.
_RANK = 1e-9
# An F that is too large by this share is worth a note.
_OVERSTATED = 0.15
_PARTS = {
    "all": "A term that is also in the formula of the zeros is tested in both at once. part= takes them apart.",
    "zero": "These are the terms of the formula of the zeros.",
    "conditional": "These leave out the formula of the zeros.",
}


def anova(fit: Fit, kind: object, part: object = "all") -> ResultTable:
    """Type 3 tests each term given all others, with effects that sum to zero; type 2, given those not containing it."""
    if isinstance(kind, bool) or not np.isscalar(kind) or kind not in (2, 3, "II", "III", "2", "3"):
        raise OptionError(f"type must be 2 or 3, not {kind!r}.")
    third = kind in (3, "III", "3")
    problem = fit.problem
    hypotheses = _of_part(fit, third, part_of(fit, part))
    table, untested = joint_tests(fit, hypotheses)
    notes = _on_few_groups(fit, hypotheses)
    if "zeros" in fit.observation.regressors:
        notes.append(_PARTS[str(part)])
    if third and problem.recipe is not None:
        if held := _covariates_held(problem.recipe.fitted_encoder("fixed")):
            notes.append(
                f"A term within an interaction with {listing(held)} is tested where that is 0. "
                "Centre it to test elsewhere."
            )
        if problem.design.aliases.size:
            notes.append(
                "With empty combinations or collinear columns, each term is tested on what can be estimated of it."
            )
    return ResultTable.of(
        table, f"Type {'III' if third else 'II'} tests of {problem.names.response}", notes + untested + brief_notes(fit)
    )


def _of_part(fit: Fit, third: bool, part: str) -> list[tuple[str, FixedContrasts]]:
    """A term of both formulas is tested in both at once."""
    problem = fit.problem
    hypotheses = [] if part == "zero" else with_smooths(fit, term_hypotheses(problem, third))
    regressors = problem.observation.regressors.get("zeros")
    if regressors is None or problem.recipe is None or part == "conditional":
        return hypotheses
    exog = np.column_stack([np.ones(len(problem.y)), regressors.columns]) @ np.linalg.inv(regressors.to_user)
    recipe = replace(problem.recipe, sides=problem.recipe.sides | {"fixed": problem.recipe.sides["zeros"]})
    of_zeros = replace(problem, exog=exog, recipe=recipe, observation=GAUSSIAN, smooths=(), prior=None)
    width = len(fit.params)
    found = {name: np.pad(test.rows, ((0, 0), (0, width - test.rows.shape[1]))) for name, test in hypotheses}
    for name, test in term_hypotheses(of_zeros, third):
        rows = np.pad(test.rows, ((0, 0), (width - exog.shape[1], 0)))
        found[name] = np.vstack([found.get(name, rows[:0]), rows])
    return [(name, FixedContrasts(rows)) for name, rows in found.items()]


def _on_few_groups(fit: Fit, hypotheses: list[tuple[str, FixedContrasts]]) -> list[str]:
    """Satterthwaite's F is not scaled, and so is too large where few groups estimate the contrasts' covariance."""
    freedom = fit.record.errors.freedom
    if type(freedom) is not KenwardRogerDf or "kenward-roger" not in fit.method.cov_types or fit.record.family:
        return []
    liberal = [name for name, test in hypotheses if freedom.overstatement(test.rows) > _OVERSTATED]
    if not liberal:
        return []
    return [
        f"With so few groups the test of {listing(liberal)} rejects too often. cov_type='kenward-roger' gives "
        "Hotelling's exact test where the design is balanced."
    ]


def term_hypotheses(problem: Problem, third: bool) -> list[tuple[str, FixedContrasts]]:
    """For each term but the intercept, its name and the contrasts of the user's coefficients that it tests."""
    design = problem.design
    if problem.recipe is None:
        identity = np.eye(len(problem.names.fixed))
        varying = np.flatnonzero((np.ptp(problem.exog, axis=0) > 0) & ~design.is_dropped)
        return [(problem.names.fixed[j], FixedContrasts(identity[[j]])) for j in varying]
    written = problem.recipe.fitted_encoder("fixed")
    encoder, spelling = _respelled(written)
    # The scaled columns times this are orthonormal.
    root = np.linalg.cholesky(design.x.T @ design.x).T
    columns, places = _coordinates(problem, root, encoder, indicators=False)
    if third and columns.shape[1] > len(columns):
        found = _estimable_type_3(*_coordinates(problem, root, encoder, indicators=True), encoder)
    else:
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        found = _type_3(columns, places) if third else _type_2(columns, places)
    to_orthonormal = root @ design.beta_inverse
    hypotheses = []
    for term in written.terms:
        if term:
            rows = _span(found[spelling[term]].T).T @ to_orthonormal
            # Rounding must not bring in a coefficient that has no standard error.
            rows *= np.abs(rows) > 1e-11 * np.linalg.norm(to_orthonormal, axis=0)
            hypotheses.append((":".join(term), FixedContrasts(rows)))
    return hypotheses


def _respelled(encoder: Encoder) -> tuple[Encoder, dict[Factors, Factors]]:
    """The same terms with one spelling for each factor, and with an intercept if they imply one.

    Otherwise arm:t would not contain C(arm), and the first factor of a formula without an intercept would be tested
    for means of zero. Also returns each term's new spelling.
    """
    first_spelling = {}
    for code, value in encoder.values.items():
        first_spelling[code] = next(other for other, known in encoder.values.items() if _is_same_factor(value, known))
    spelling: dict[Factors, Factors] = {}
    distinct: dict[frozenset[str], Factors] = {}
    for term in encoder.terms:
        codes = tuple(dict.fromkeys(first_spelling[code] for code in term))
        # A repeat of a whole term is collinear with it, and stays a term of its own.
        spelling[term] = term if frozenset(codes) in distinct else codes
        distinct.setdefault(frozenset(codes), codes)
    terms = tuple(dict.fromkeys(spelling.values()))
    if () not in terms and any(set(term) <= set(encoder.factors) for term in terms):
        terms = ((), *terms)
    used = {code for term in terms for code in term}
    values = {code: value for code, value in encoder.values.items() if code in used}
    return Encoder(terms, values, encoder.length), spelling


def _is_same_factor(one: Levels | Floats, other: Levels | Floats) -> bool:
    if one is other:
        return True
    if isinstance(one, Levels) and isinstance(other, Levels):
        pairs = len(np.unique(one.codes * len(other.labels) + other.codes))
        is_full = not isinstance(one.contrast, np.ndarray | list) and not isinstance(other.contrast, np.ndarray | list)
        return is_full and pairs == len(one.labels) == len(other.labels)
    return not isinstance(one, Levels) and not isinstance(other, Levels) and np.array_equal(one, other)


def _coordinates(
    problem: Problem, root: Floats, encoder: Encoder, indicators: bool
) -> tuple[Floats, dict[Factors, Ints]]:
    """The terms' sum-coded columns, or an indicator for every cell, in an orthonormal basis; and each term's places."""
    design = problem.design
    if indicators:
        blocks = {term: _indicator_columns(encoder, term) for term in encoder.terms}
    else:
        coded = encoder.sum_coded()
        matrix = coded.matrix()
        blocks = {term: matrix[:, span] for term, span in coded.spans.items()}
    x = design.to_user_order(design.x)
    places = {}
    first = 0
    for term, block in blocks.items():
        places[term] = np.arange(first, first + block.shape[1])
        first += block.shape[1]
    return np.linalg.solve(root.T, np.hstack([x.T @ block for block in blocks.values()])), places


def _indicator_columns(encoder: Encoder, term: Factors) -> Floats:
    """The term's numbers, scaled, in each of its cells that has rows."""
    cells = np.zeros(encoder.length, dtype=np.int64)
    numbers = np.ones((encoder.length, 1))
    for code in term:
        value = encoder.values[code]
        if isinstance(value, Levels):
            cells = np.unique(cells * len(value.labels) + value.codes, return_inverse=True)[1]
        else:
            scaled = value / (np.abs(value).mean(axis=0) + 1e-300)
            numbers = (numbers[:, :, None] * scaled[:, None, :]).reshape(encoder.length, -1)
    count = int(cells.max()) + 1
    check_entries(numbers.size * count, f"The indicators of {':'.join(term)!r}")
    columns = np.zeros((encoder.length, count, numbers.shape[1]))
    columns[np.arange(encoder.length), cells] = numbers
    return columns.reshape(encoder.length, -1)


def _span(columns: Floats, scale: float | None = None) -> Floats:
    """An orthonormal basis of the columns. Directions below a tiny share of `scale` are rounding."""
    if not columns.size:
        return columns[:, :0]
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > (1e-14 * sizes[0] if scale is None else _RANK * scale)]


def _outside(columns: Floats, given: Floats) -> Floats:
    """An orthonormal basis of what the columns add to those given. None of either is longer than about 1."""
    basis = _span(given, 1.0)
    return _span(columns - basis @ (basis.T @ columns), 1.0)


def _type_3(columns: Floats, places: dict[Factors, Ints]) -> dict[Factors, Floats]:
    """The sum-coded coefficients of each term: its rows of the columns' inverse."""
    inverse = np.linalg.inv(columns)
    return {term: inverse[term_places] for term, term_places in places.items()}


def _type_2(columns: Floats, places: dict[Factors, Ints]) -> dict[Factors, Floats]:
    """That X beta has no part along the term's columns, once those of the terms not containing it are projected out."""
    found = {}
    for term, term_places in places.items():
        given = [other_places for other, other_places in places.items() if not set(term) <= set(other)]
        given_columns = columns[:, np.concatenate([np.zeros(0, dtype=int), *given])]
        found[term] = _outside(columns[:, term_places], given_columns).T
    return found


def _estimable_type_3(columns: Floats, places: dict[Factors, Ints], encoder: Encoder) -> dict[Factors, Floats]:
    """Goodnight's type 3 functions, as in SAS and lmerTest, for one coefficient in every cell.

    Among the estimable functions that involve only a term and those that contain it, they are the ones orthogonal to
    all that involve only the latter. A term contains another if it adds factors, and no numbers.
    """
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    # Function c of these coordinates has the coefficients c' right, so that its length is that of c.
    to_contrast = left / sizes

    def involving_only(terms: list[Factors]) -> Floats:
        others = [other_places for other, other_places in places.items() if other not in terms]
        return _outside(np.eye(len(right)), right[:, np.concatenate([np.zeros(0, dtype=int), *others])])

    found = {}
    for term in places:
        containing = [other for other in places if set(term) < set(other) <= set(term) | set(encoder.factors)]
        found[term] = (to_contrast @ _outside(involving_only([term, *containing]), involving_only(containing))).T
    return found


def _covariates_held(encoder: Encoder) -> list[str]:
    """The numbers that some interaction adds to a term which it contains."""
    held = []
    for term in filter(None, encoder.terms):
        for other in encoder.terms:
            if set(term) < set(other):
                held += [code for code in other if code not in term and code not in encoder.factors]
    return list(dict.fromkeys(held))
