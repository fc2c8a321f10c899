"""Arguments that scripts written for statsmodels bring along."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping

import numpy as np

from ._arrays import triangle
from ._typing import Unchecked
from .estimators import ESTIMATORS
from .estimators.base import Options, Start
from .exceptions import OptionError, StatsmodelsArgumentWarning, UnknownArgumentError, listing, warn
from .reading.labelled import in_order, labels_of
from .reading.problem import Problem

_OPTIMISERS = {"bfgs", "lbfgs", "cg", "powell", "nm", "newton", "ncg", "basinhopping", "minimize"}
_STORAGE_HINTS = ("use_sparse", "use_sqrt")
_REMEDIES = {
    "free": "For uncorrelated effects write (t || g) in the formula, or use vc_formula.",
    "weights": "Give weights= to mixedlm, not to fit.",
}


def translate_arguments(given: Mapping[str, Unchecked], function: Callable[..., object]) -> None:
    """Warn once about statsmodels' arguments that have no effect here, and refuse all other unknown ones."""
    accepted = ("reml", "method") if function.__name__ == "fit" else _STORAGE_HINTS
    for name in given:
        if name not in accepted:
            near = difflib.get_close_matches(name, inspect.signature(function).parameters, 1)
            hint = _REMEDIES.get(name, f"Did you mean {near[0]!r}?" if near else "Leave it out.")
            raise UnknownArgumentError(f"There is no argument {name!r}. {hint}")
    if given.get("method") is not None:
        _require_optimisers(given["method"])
    if given:
        advice = {
            "reml": f"for a Gaussian, non-robust fit use estimator='{'reml' if given.get('reml') else 'ml'}'",
            "method": "the optimiser is fixed, and maxiter and tol control it",
        }
        names = " and ".join(f"{name}=" for name in given)
        reasons = "; ".join(dict.fromkeys(advice.get(name, "the storage is chosen for you") for name in given))
        warn(f"statsmodels' {names} has no effect here: {reasons}.", StatsmodelsArgumentWarning)


def _require_optimisers(method: Unchecked) -> None:
    """A user who writes method="reml" means the estimator, and must not get another one quietly."""
    names = method if isinstance(method, list | tuple) else [method]
    for name in names:
        spelling = str(name).lower()
        if spelling not in _OPTIMISERS:
            hint = f"estimator={spelling!r}" if spelling in ESTIMATORS else "estimator="
            raise OptionError(
                f"method={name!r} is not one of statsmodels' optimisers. To choose the estimator, use {hint}."
            )


def read_start(given: Unchecked, problem: Problem, options: Options) -> Start | None:
    """`start_params`: a fit, its `params`, or statsmodels' MixedLMParams."""
    if given is None:
        return None
    if options.init != "auto":
        raise OptionError("Give init or start_params, not both.")
    names = list(problem.names.params)
    given = getattr(given, "params", given)
    if hasattr(given, "cov_re"):
        block = np.asarray(given.cov_re)
        given = np.concatenate([given.fe_params, block[triangle(len(block))], given.vcomp])
    labels = labels_of(given) or []
    if set(labels) & set(names):
        # statsmodels names some variances otherwise, so only the labels that are ours must be in their places.
        is_in_place = all(label == name or label not in names for label, name in zip(labels, names, strict=False))
        given = list(dict(given).values()) if is_in_place else in_order(given, names, "start_params")
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.shape == (len(names),):
        # A column that was dropped has NaN in `params`.
        dropped = np.pad(problem.is_blank, (0, problem.structure.n_params))
        values = np.where(dropped & np.isnan(values), 0, values)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise OptionError(
            f"start_params needs {len(names)} finite numbers, in the order of params: {listing(names, 20)}."
        )
    beta, gamma = np.split(values, [len(problem.names.fixed)])
    gamma = problem.design.scaling.to_scaled(problem.from_reported(gamma), 1.0)[0]
    return Start(problem.design.scaled_beta(beta), gamma, given=True)
