"""The covariance structure of new rows: their occasions, their correlation and their weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from ..design.correlations import ByLevel, Correlation
from ..design.residual import Residual
from ..design.structure import Structure
from ..design.terms import Given, Term
from ..exceptions import DataError, NotAvailableError, listing
from .needs import WITH_VARIANCE, Need
from .problem import Problem
from .residuals import read_coordinates
from .rows import read_weights
from .values import codes_among, combine, factorise


def is_by_occasion(structure: Structure, need: Need) -> bool:
    """Whether a row's effects or variance depend on its occasion."""
    if any(isinstance(term, Given) for term in structure.terms):
        return True
    correlation = structure.residual.correlation
    if correlation is None or need not in WITH_VARIANCE:
        return False
    return correlation.is_linear or (need == "forecast" and "occasions" in correlation.needs)


def is_timed(structure: Structure, need: Need) -> bool:
    correlation = structure.residual.correlation
    return need == "forecast" and correlation is not None and correlation.needs == "times"


def correlation_inputs(problem: Problem, need: Need) -> list[str]:
    """The columns of the new rows that the correlation needs."""
    correlation = problem.structure.residual.correlation
    if problem.recipe is None or correlation is None or need not in WITH_VARIANCE:
        return []
    arguments = problem.recipe.arguments
    names = [*problem.series_columns, *arguments.get("coordinates", ())] if need == "forecast" else []
    if isinstance(correlation, ByLevel) and (correlation.is_linear or need == "forecast"):
        names.append(arguments["correlation_by"])
    return names


def correlation_on(
    problem: Problem, need: Need, table: pd.DataFrame, vectors: dict[str, list[pd.Series]], index: pd.Index
) -> Correlation | None:
    """The fitted correlation on the new rows. Each is a series of its own, until a forecast gives it a fitted one."""
    fitted = problem.structure.residual.correlation
    if fitted is None:
        return None
    arguments = {} if problem.recipe is None else problem.recipe.arguments
    times = None
    if is_timed(problem.structure, need):
        times = _times(problem, fitted, *combine(vectors["time"]))
    elif "time" in vectors and "occasions" in fitted.needs:
        times = _occasions(problem, vectors)
    elif need == "forecast" and fitted.needs == "coordinates":
        times = read_coordinates(table, arguments["coordinates"], index)
    levels = None
    if problem.recipe is not None and (name := arguments.get("correlation_by")) in table:
        known = factorise(problem.recipe.table[name])[1]
        levels = codes_among(known, *factorise(table[name]))
        if levels.max() >= len(known):
            raise DataError(
                f"The covariance covers only the levels {listing(known)} of {name!r}; the new data have others."
            )
    return fitted.on_other_rows(np.arange(len(index)), times, levels)


def _times(problem: Problem, fitted: Correlation, codes: Ints, labels: pd.Index) -> Floats:
    """New times on the fit's clock, from the same origin."""
    known = problem.time_labels
    assert known is not None and problem.structure.occasions is not None
    if problem.clock is None:
        raise NotAvailableError(
            "This result was saved without the order of its times. Fit the model again to forecast."
        )
    first = problem.clock.positions(known[problem.structure.occasions[:1]], known)[0]
    return (problem.clock.positions(labels, known) - first + fitted.times[0])[codes]


def _occasions(problem: Problem, vectors: dict[str, list[pd.Series]]) -> Ints:
    known = problem.time_labels
    assert known is not None
    occasions = codes_among(known, *combine(vectors["time"]))
    if occasions.max() >= len(known):
        raise DataError(f"The covariance covers only the occasions {listing(known)}; the new data have others.")
    return occasions


def structure_on(
    problem: Problem,
    terms: list[Term],
    scale: Floats,
    correlation: Correlation | None,
    vectors: dict[str, list[pd.Series]],
    index: pd.Index,
    need: Need,
) -> Structure:
    """The new rows' random terms, with varcov's term and the residual model."""
    fitted = problem.structure
    occasions = np.zeros(len(index), dtype=np.int64)
    if is_by_occasion(fitted, need):
        occasions = _occasions(problem, vectors)
    terms = terms + [Given.at(occasions, term.matrices) for term in fitted.terms if isinstance(term, Given)]
    weights = read_weights(vectors["weights"][0], index) if "weights" in vectors else None
    return Structure(tuple(terms), Residual(scale, weights, correlation, fitted.residual.n_latent), occasions)
