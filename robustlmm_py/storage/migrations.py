"""From each older format to the next. A migrated fit reports the numbers that it was saved with."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from ..observation import Observation
from ..reading.arithmetic import is_arithmetic
from ..reading.formulas import EXTRA_NAMES, parse_as_patsy
from ..reading.left_side import saved_transformation
from ..reading.names import BLOCK, COMPONENT, block_params
from ..reading.times import Clock, type_of_times
from .state import State, observation_state


def from_version_1(old: State) -> State:
    """Version 1 had one block, then components, then varcov; one df for all tests; and couples sampled by group."""
    problem = old["problem"]
    options = old["options"]
    record = old["record"]
    structure = problem["structure"]
    names = problem["names"]
    terms, random = _terms(structure, names, problem["time_labels"])
    freedom = {"kind": "constant df", "df": record["df"], "is_sandwich": options["cov_type"] != "model"}
    return {
        "problem": problem | {"offset": None, "crossed": False, "whole_groups": True},
        "names": names | {"random": random, "correlation": (), "scale": ()},
        "structure": {
            "terms": terms,
            "occasions": structure["occasions"],
            "scale": np.zeros((len(problem["y"]), 0)),
            "weights": None,
            "correlation": None,
        },
        "recipe": problem["recipe"] and _recipe(problem["recipe"], structure, names),
        "options": options,
        "record": record | {"cov_type": options["cov_type"], "freedom": freedom, "n_leverage": 0},
    }


def _terms(structure: State, names: State, times: pd.Index | None) -> tuple[list[State], list[State]]:
    """The random terms, and their names."""
    terms = []
    random = []
    groups = names["groups"]
    of_groups = {"role": COMPONENT, "grouping": groups, "levels": None, "within_groups": False}
    if block := names["block"]:
        terms.append(
            {"kind": "correlated", "levels": np.zeros(len(structure["z"]), np.int64), "columns": structure["z"]}
        )
        columns = tuple("Intercept" if name in (groups, "Group") else name for name in block)
        random.append(of_groups | {"role": BLOCK, "params": block_params(block), "columns": columns, "effects": block})
    for part, name, effects in zip(structure["components"], names["components"], names["effects"], strict=True):
        terms.append({"kind": "pooled", "levels": part["levels"], "columns": part["values"]})
        described = {
            "params": (f"{name} Var",),
            "effects": effects,
            "columns": effects if len(effects) > 1 else (name,),
        }
        if part["levels"].any():
            levels = pd.Index([effect[len(name) + 1 : -1] for effect in effects])
            column = "Intercept" if (part["values"] == 1).all() else name
            described |= {"grouping": name, "levels": levels, "within_groups": True, "columns": (column,)}
        random.append(of_groups | described)
    if names["matrices"] and times is not None:
        terms.append({"kind": "given", "matrices": structure["matrices"]})
        effects = tuple(f"{names['time']}[{label}]" for label in times)
        random.append(of_groups | {"params": names["matrices"], "columns": effects, "effects": effects})
    return terms, random


def _recipe(old: State, structure: State, names: State) -> State:
    """The formulas were text, read by patsy alone, and they saw the rows by position."""
    formulas = old["formulas"]
    whole = {"column": None, "grouping": ()}
    response, fixed = parse_as_patsy(formulas["fixed"])
    sides = {"response": response, "fixed": fixed, "scale": ((),)}
    parts = []
    if names["block"]:
        sides["block"] = parse_as_patsy(formulas["block"])[1]
        parts.append(whole | {"side": "block", "correlated": True, "by_level": False})
    for part, name in zip(structure["components"], names["components"], strict=True):
        sides[f"vc:{name}"] = parse_as_patsy(formulas["components"][name])[1]
        parts.append(whole | {"side": f"vc:{name}", "correlated": False, "by_level": bool(part["levels"].any())})
    arguments = {"formula": formulas["fixed"], "re_formula": formulas["block"], "vc_formula": formulas["components"]}
    return old | {
        "formula": formulas["fixed"],
        "sides": sides,
        "parts": parts,
        "arguments": arguments | {"scale_formula": None, "shadowed": list(EXTRA_NAMES)},
        "sources": {"groups": old["group_columns"], "time": old["time_columns"]},
        "sees_index": False,
    }


def from_version_2(old: State) -> State:
    """Version 2 had no adaptive estimator. It counted dates in elapsed days, and tested AR(1) for one unit of time."""
    correlation = old["structure"]["correlation"]
    clock = None
    if correlation is not None and correlation["kind"] == "ar1":
        correlation = correlation | {"tested_gap": 1.0}
        clock = _clock(old["problem"]["time_labels"], old["structure"]["occasions"], correlation["times"])
    elif correlation is not None:
        correlation = correlation | {"first_is_free": False}
    return old | {
        "problem": old["problem"] | {"clock": clock, "scale_origin": 0.0},
        "structure": old["structure"] | {"correlation": correlation},
        "recipe": old["recipe"] and old["recipe"] | {"values": _values_in_columns(old)},
        "record": old["record"] | {"stray_share": None, "factor_noise": {}, "correlation_errors": None},
    }


def _values_in_columns(old: State) -> dict[str, State]:
    """Version 2 kept no values of factors. One that is a term by itself can be read from its columns."""
    names = old["names"]
    exog = old["problem"]["exog"]
    recipe = old["recipe"]
    data = {*recipe["table"], *recipe["variables"]}
    values: dict[str, State] = {}
    for term in recipe["sides"]["fixed"]:
        code = ":".join(term)
        if len(term) != 1 or code not in names["terms"] or is_arithmetic(code, data, recipe["references"]):
            continue
        columns = exog[:, slice(*names["terms"][code])]
        if code not in names["factors"]:
            values[code] = {"numbers": columns}
            continue
        coding = names["factors"][code][1]
        codes = np.zeros(len(exog), dtype=np.int64)
        for level, row in enumerate(coding):
            codes[(columns == row).all(axis=1)] = level
        is_reduced = coding.shape[1] < len(coding) - 1
        values[code] = {"codes": codes, "count": len(coding), "coding": coding if is_reduced else None}
    return values


def _clock(labels: pd.Index, occasions: Ints, times: Floats) -> State | None:
    """The clock that gives the saved times, if there is one. The order of categories was not saved."""
    kind = type_of_times(labels)
    if kind is None:
        return None
    clock = Clock("elapsed" if kind == "date" else kind)
    shifts = clock.positions(labels, labels)[occasions] - times
    return {"kind": clock.kind, "order": None} if np.ptp(shifts) < 1e-6 else None


def from_version_3(old: State) -> State:
    """Version 3 had Gaussian responses alone, and read a transformation from the formula whenever it needed one."""
    recipe = old["recipe"]
    observation = Observation()
    if recipe is not None:
        observation = Observation(saved_transformation(recipe["sides"], recipe["table"], old["problem"]["y"]))
    return old | {
        "problem": old["problem"] | {"measured": None, "empty_cell_terms": (), "remarks": ()},
        "observation": observation_state(observation),
        "family": None,
        "power": None,
        "options": old["options"] | {"points": None},
        "record": old["record"] | {"cov_joint": None, "scaled_gamma": None, "strays_in_intervals": False},
    }


def from_version_4(old: State) -> State:
    """Version 4 judged strays under the user's own model, and kept its covariance in the user's coordinates."""
    recipe = old["recipe"]
    if recipe is not None:
        # It had no s() of its own.
        arguments = recipe["arguments"] | {"shadowed": [*recipe["arguments"].get("shadowed", ()), "s"]}
        recipe = recipe | {"arguments": arguments, "parts": [part | {"over": ()} for part in recipe["parts"]]}
    return (
        old
        | {
            "problem": old["problem"] | {"prior": None},
            "structure": old["structure"] | {"n_latent": 0},
            "family": old["family"] and old["family"] | {"edf": None},
            "recipe": recipe,
            "options": old["options"] | {"judge": "model"},
            "smooths": [],
        }
        | dict.fromkeys(("uncertainty", "source", "zeros"))
    )


# By the version that each step reads.
MIGRATIONS = {1: from_version_1, 2: from_version_2, 3: from_version_3, 4: from_version_4}
