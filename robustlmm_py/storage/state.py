"""Format version 5, field by field: a fit as plain dicts, and back.

The keys written here are the file format, and the records in memory are free to change. To change a key, raise
VERSION and add a step to `migrations`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.correlations import CORRELATIONS, ByLevel, Correlation
from ..design.linked import Latent, Related, Relations
from ..design.penalty import Smooth
from ..design.residual import Residual
from ..design.structure import Structure
from ..design.terms import Correlated, Given, Pooled, Term
from ..estimators.base import FactorNoise, Options
from ..estimators.power import Power
from ..estimators.rho import FAMILIES, Rho
from ..exceptions import StorageError
from ..inference.freedom import BellMcCaffrey, Constant, CostedKenwardRoger, KenwardRogerDf, KenwardRogerF, RowwiseDf
from ..observation import FAMILIES as FAMILIES_OF_RESPONSES
from ..observation import Censored, Hurdle, KnownNormal, Normal, Observation, TwoParts, ZeroInflated
from ..observation.counts import HeldNegativeBinomial
from ..observation.regressors import Regressors
from ..observation.transformations import TRANSFORMATIONS
from ..observation.zeros import ExtraZeros
from ..reading.factors import Levels
from ..reading.names import Names, TermNames
from ..reading.problem import Problem
from ..reading.recipe import Part, Recipe
from ..reading.references import reference_to
from ..reading.source import Source
from ..reading.times import Clock
from ..results.family_record import FamilyRecord
from ..results.fit import Fit
from ..results.record import Errors, Record, Robustness
from ..results.saved_rho import SavedRho
from ..results.uncertainty import Uncertainty
from ..solver.newton import Convergence
from .codec import Writer

VERSION = 5
State = dict[str, Any]

# The keys of each record that hold plain values. Each is also the name of an attribute, but for these.
_ATTRIBUTES = {"to_working": "to_scaled", "own": "diagonal", "process": "kind"}
_PROBLEM = "y exog groups index group_labels time_labels n_dropped rare_levels offset crossed whole_groups scale_origin"
_PROBLEM += " measured remarks empty_cell_terms prior"
_NAMES = "response fixed terms factors correlation scale groups time"
_TERM_NAMES = "role params grouping columns effects levels within_groups"
_RECIPE = "formula sides arguments table sources"
_PART = "side correlated column grouping by_level over"
_OPTIONS = "estimator method cov_type min_ratio init max_partners maxiter tol seed points judge"
_RECORD = "beta gamma eta held noiseless objective effects remarks scaled_gamma"
# A file holds these two among those.
_ERRORS = "cov_params cov_variances blind cov_type df correlation_errors cov_joint"
_ROBUSTNESS = "weights effect_weights n_leverage stray_share strays_in_intervals"
_FACTOR_NOISE = "kappa stray_share precisions dof probabilities"
_FAMILY = "shape points working precisions cavity_mean cavity_variance edf"
_SMOOTH = "name term span root places"
_RELATIONS = "kind labels variances rows columns values"
_REGRESSORS = "columns to_user origin names"
_UNCERTAINTY = "to_user covariance blind"
_POWER = "value error slopes converged"
_OBSERVATIONS: dict[str, type[Observation]] = {
    **FAMILIES_OF_RESPONSES,
    "gaussian": Observation,
    "censored": Censored,
    "normal": Normal,
    "known variances": KnownNormal,
    "zero-inflated": ZeroInflated,
    "hurdle": Hurdle,
    "extra zeros": ExtraZeros,
    "held negative-binomial": HeldNegativeBinomial,
}
_CLOCK = "kind order"
_CONVERGENCE = "converged iterations step message"
# Records of which there are several kinds, by the tag that is saved.
_KINDS: dict[str, tuple[type, str]] = {
    "correlated": (Correlated, "levels columns"),
    "pooled": (Pooled, "levels columns"),
    "latent": (Latent, "levels columns points process step is_signed"),
    "constant df": (Constant, "df is_sandwich"),
    "satterthwaite": (KenwardRogerDf, "to_working covariance changes"),
    "kenward-roger": (KenwardRogerF, "to_working covariance changes"),
    "costed kenward-roger": (CostedKenwardRoger, "to_working covariance changes cost"),
    "rowwise": (RowwiseDf, "to_working covariance changes gains"),
    "bell-mccaffrey": (BellMcCaffrey, "to_working counts own factors total"),
}


def _written(record: object, keys: str) -> State:
    return {key: getattr(record, _ATTRIBUTES.get(key, key)) for key in keys.split()}


def _read(state: State, keys: str) -> State:
    return {_ATTRIBUTES.get(key, key): state[key] for key in keys.split()}


def _tagged(record: object) -> State:
    if isinstance(record, Given):
        return {"kind": "given", "matrices": record.matrices}
    if isinstance(record, Related):
        relations = _written(record.relations, _RELATIONS)
        return {"kind": "related", "relations": relations} | _written(record, "levels columns nodes")
    return next({"kind": tag, **_written(record, keys)} for tag, (kind, keys) in _KINDS.items() if type(record) is kind)


def _untagged(state: State) -> Any:
    if state["kind"] == "related":
        relations = Relations(**_read(state["relations"], _RELATIONS))
        return Related(**_read(state, "levels columns nodes"), relations=relations)
    kind, keys = _KINDS[state["kind"]]
    return kind(**_read(state, keys))


def correlation_state(correlation: Correlation) -> State:
    """A structure's fields are its keys, so renaming one changes the format."""
    if isinstance(correlation, ByLevel):
        return {"kind": "by level", "shared": correlation_state(correlation.shared)} | _written(
            correlation, "levels labels"
        )
    return {"kind": correlation.name} | {field.name: getattr(correlation, field.name) for field in fields(correlation)}


def _correlation(state: State) -> Correlation:
    if state["kind"] == "by level":
        return ByLevel.of(_correlation(state["shared"]), state["levels"], state["labels"])
    kind = CORRELATIONS[state["kind"]]
    return kind(**{field.name: state[field.name] for field in fields(kind)})


def observation_state(observation: Observation) -> State:
    """As for a correlation, the fields of a model and of its transformation are their keys."""
    state = {field.name: getattr(observation, field.name) for field in fields(observation)}
    state["kind"] = next(tag for tag, kind in _OBSERVATIONS.items() if type(observation) is kind)
    state["transformation"] = {"kind": observation.transformation.kind} | asdict(observation.transformation)
    for name, value in state.items():
        if isinstance(value, Regressors):
            state[name] = _written(value, _REGRESSORS)
    if isinstance(observation, TwoParts):
        state["counts"] = observation_state(observation.counts)
    return state


def _observation(state: State) -> Observation:
    values = dict(state)
    transformation = dict(state["transformation"])
    values["transformation"] = TRANSFORMATIONS[transformation.pop("kind")](**transformation)
    for name in ("dispersion_by", "zeros_by"):
        if values.get(name):
            values[name] = Regressors(**_read(values[name], _REGRESSORS))
    if "counts" in values:
        values["counts"] = _observation(values["counts"])
    return _OBSERVATIONS[values.pop("kind")](**values)


def state_of(fit: Fit) -> State:
    """The fit as plain values under the format's own names."""
    problem = fit.problem
    options = fit.options
    record = fit.record
    structure = problem.structure
    residual = problem.structure.residual
    return {
        "problem": _written(problem, _PROBLEM) | {"clock": problem.clock and _written(problem.clock, _CLOCK)},
        "observation": observation_state(problem.observation),
        "family": record.family and _written(record.family, _FAMILY),
        "uncertainty": record.errors.uncertainty and _written(record.errors.uncertainty, _UNCERTAINTY),
        "power": record.power and _written(record.power, _POWER),
        "names": _written(problem.names, _NAMES)
        | {"random": [_written(term, _TERM_NAMES) for term in problem.names.random]},
        "structure": {
            "terms": [_tagged(term) for term in structure.terms],
            "occasions": structure.occasions,
            "scale": residual.scale,
            "weights": residual.weights,
            "n_latent": residual.n_latent,
            "correlation": residual.correlation and correlation_state(residual.correlation),
        },
        "recipe": problem.recipe and _recipe_state(problem.recipe, problem.index),
        "source": _source_state(problem),
        "smooths": [_written(smooth, _SMOOTH) for smooth in problem.smooths],
        "zeros": fit.zeros and state_of(fit.zeros),
        "options": _written(options, _OPTIONS)
        | {"first": _rho_state(options.first), "second": _rho_state(options.second)},
        "record": _written(record, _RECORD)
        | _written(record.errors, _ERRORS)
        | _written(record.robustness, _ROBUSTNESS)
        | {"convergence": _written(record.convergence, _CONVERGENCE), "freedom": _tagged(record.errors.freedom)}
        | {
            "factor_noise": {
                name: _written(noise, _FACTOR_NOISE) for name, noise in record.robustness.factor_noise.items()
            }
        },
    }


def fit_of(state: State) -> Fit:
    names = state["names"]
    options = state["options"]
    record = state["record"]
    random = tuple(TermNames(**_read(term, _TERM_NAMES)) for term in names["random"])
    zeros = fit_of(state["zeros"]) if state["zeros"] else None
    problem = Problem(
        smooths=tuple(Smooth(**_read(smooth, _SMOOTH)) for smooth in state["smooths"]),
        zeros=None if zeros is None else zeros.problem,
        **_read(state["problem"], _PROBLEM),
        clock=state["problem"]["clock"] and Clock(**_read(state["problem"]["clock"], _CLOCK)),
        names=Names(**_read(names, _NAMES), random=random),
        structure=_structure(state["structure"]),
        observation=_observation(state["observation"]),
        source=state["source"] and Source(**state["source"]),
        recipe=state["recipe"] and _recipe(state["recipe"], state["problem"]["index"]),
    )
    convergence = Convergence(**_read(record["convergence"], _CONVERGENCE))
    noise = {name: FactorNoise(**_read(saved, _FACTOR_NOISE)) for name, saved in record["factor_noise"].items()}
    uncertainty = state["uncertainty"] and Uncertainty(**_read(state["uncertainty"], _UNCERTAINTY))
    return Fit(
        problem,
        Options(**_read(options, _OPTIONS), first=_rho(options["first"]), second=_rho(options["second"])),
        Record(
            **_read(record, _RECORD),
            convergence=convergence,
            errors=Errors(**_read(record, _ERRORS), freedom=_untagged(record["freedom"]), uncertainty=uncertainty),
            robustness=Robustness(**_read(record, _ROBUSTNESS), factor_noise=noise),
            family=state["family"] and FamilyRecord(**_read(state["family"], _FAMILY)),
            power=state["power"] and Power(**_read(state["power"], _POWER)),
        ),
        zeros,
    )


def _structure(state: State) -> Structure:
    def term(saved: State) -> Term:
        found: Term = Given.at(state["occasions"], saved["matrices"]) if saved["kind"] == "given" else _untagged(saved)
        return found

    correlation: Correlation | None = state["correlation"] and _correlation(state["correlation"])
    residual = Residual(np.asarray(state["scale"]), state["weights"], correlation, state["n_latent"])
    return Structure(tuple(map(term, state["terms"])), residual, state["occasions"])


def _source_state(problem: Problem) -> State | None:
    """Only the model's own columns, and only if it dropped rows whose values can be saved."""
    if problem.source is None or problem.source.used.all():
        return None
    frame = problem.source.frame
    state = {"frame": frame.loc[:, frame.columns.isin(problem.frame().columns)], "used": problem.source.used}
    with suppress(StorageError):
        Writer()(state)
        return state
    return None


def _recipe_state(recipe: Recipe, index: pd.Index) -> State:
    """The caller's objects are saved as values or by their import path. Any others are sought again to predict."""
    variables = {}
    references = dict(recipe.references)
    for name, value in recipe.variables.items():
        if reference := reference_to(value):
            references[name] = reference
            continue
        with suppress(StorageError):
            Writer()(value)
            variables[name] = value
    as_saved = replace(recipe, variables=variables, references=references)
    values = {}
    for code in recipe.codes(*(side for side in recipe.sides if side != "response")):
        if not as_saved.is_arithmetic(code) and (fitted := recipe.fitted_values(code)) is not None:
            values[code] = _values_state(code, fitted, recipe)
    return _written(recipe, _RECIPE) | {
        "parts": [_written(part, _PART) for part in recipe.parts],
        "variables": variables,
        "references": references,
        "values": values,
        "sees_index": recipe.index is index,
    }


def _values_state(code: str, fitted: Levels | Floats, recipe: Recipe) -> State:
    """A factor's numbers; or its levels, with their coding if that has too few columns to tell them all apart."""
    if not isinstance(fitted, Levels):
        return {"numbers": fitted}
    coding = None
    if code in recipe.codes("fixed") and fitted.contrast is not None:
        coding = recipe.fitted_encoder("fixed").reduced_codings().get(code)
    return {"codes": fitted.codes, "count": len(fitted.labels), "coding": coding}


def _recipe(state: State, index: pd.Index) -> Recipe:
    values = {}
    for code, saved in state["values"].items():
        if "numbers" in saved:
            values[code] = saved["numbers"]
        else:
            values[code] = Levels(saved["codes"], pd.RangeIndex(saved["count"]), saved["coding"])
    return Recipe(
        **_read(state, _RECIPE),
        parts=tuple(Part(**_read(part, _PART)) for part in state["parts"]),
        variables=state["variables"],
        index=index if state["sees_index"] else pd.RangeIndex(len(index)),
        references=state["references"],
        saved_values=values,
    )


def _rho_state(rho: Rho | None) -> State | None:
    if isinstance(rho, SavedRho):
        return {"family": rho.reference, "fields": rho.fields}
    if rho is None or not is_dataclass(rho):
        return None
    family = next((name for name, kind in FAMILIES.items() if type(rho) is kind), None)
    return {"family": family or reference_to(type(rho)), "fields": asdict(rho)}


def _rho(state: State | None) -> Rho | None:
    if state is None or state["family"] is None:
        return None
    if state["family"] in FAMILIES:
        return FAMILIES[state["family"]](**state["fields"])
    return SavedRho(reference=state["family"], fields=state["fields"])
