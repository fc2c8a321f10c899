"""Checks on the arguments of `fit`. An argument that would have no effect is an error."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sized
from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from .._typing import Unchecked
from ..design.limits import MAX_POINTS
from ..exceptions import OptionError, SizeLimitError, listing
from . import ESTIMATORS
from .base import Options
from .rho import FAMILIES, Rho, Rocke

DEFAULT_MAX_PARTNERS = 60


def choice(name: str, value: Unchecked, known: Collection[str], context: str = "") -> str:
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value).lower(), known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise OptionError(f"{name}={value!r} is not available{context}. Choose from {listing(known, 12)}.{hint}")


def flag(name: str, value: Unchecked) -> bool:
    """The truth of a single value."""
    if isinstance(value, Sized) and not isinstance(value, str):
        raise OptionError(f"{name} must be True or False, not a {type(value).__name__}.")
    return bool(value)


def whole_number(name: str, value: Unchecked, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise SizeLimitError(f"{name} is {value:,}; the limit is {most:,}.")
    return int(value)


def number(name: str, value: Unchecked, low: float = 0.0, high: float = np.inf) -> float:
    """A number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise OptionError(f"{name} must be a finite number {limits}, not {value!r}.")
    return float(value)


def check_options(
    estimator: Unchecked = "composite-tau",
    rho: Unchecked = None,
    tuning: Unchecked = None,
    cov_type: Unchecked = None,
    min_ratio: Unchecked = None,
    init: Unchecked = "auto",
    max_partners: Unchecked = DEFAULT_MAX_PARTNERS,
    maxiter: Unchecked = None,
    tol: Unchecked = 1e-6,
    seed: Unchecked = 0,
    points: Unchecked = None,
    judge: Unchecked = "wide",
) -> Options:
    """The arguments of `fit` as a record, with the estimator's defaults filled in."""
    method = ESTIMATORS[choice("estimator", estimator, ESTIMATORS)]
    context = f" for estimator={estimator!r}"
    unused = {
        "rho": rho is not None and not method.n_rhos,
        "tuning": tuning is not None and method.is_classical,
        "min_ratio": min_ratio is not None and estimator == "smdm",
        "judge": choice("judge", judge, ("wide", "model")) == "model" and method.is_classical,
    }
    for name, is_unused in unused.items():
        if is_unused:
            raise OptionError(f"{name} does not apply{context}. Leave it out.")
    first, second = _rhos(rho or method.default_rho, tuning, method.n_rhos, context) if method.n_rhos else (None, None)
    if min_ratio is not None:
        min_ratio = 0.0 if min_ratio == 0 else number("min_ratio", min_ratio)
    return Options(
        estimator=estimator,
        first=first,
        second=second,
        method=choice("tuning", tuning or "DAStau", ("DAStau", "DASvar"), context) if estimator == "smdm" else None,
        cov_type=method.default_cov if cov_type is None else choice("cov_type", cov_type, method.cov_types, context),
        min_ratio=min_ratio,
        init=choice("init", init, ("auto", "2sgs") if method.n_rhos else ("auto",), context),
        max_partners=None if max_partners is None else whole_number("max_partners", max_partners, 2),
        maxiter=None if maxiter is None else whole_number("maxiter", maxiter, 1),
        tol=number("tol", tol, high=1),
        seed=whole_number("seed", seed, 0),
        points=None if points is None else whole_number("points", points, 1, MAX_POINTS),
        judge=judge,
    )


def _rhos(rho: Unchecked, tuning: Unchecked, count: int, context: str) -> tuple[Rho, Rho | None]:
    """rho1, and rho2 if the estimator has two, from a name or instance and the tuning constants."""
    first = rho if isinstance(rho, Rho) else FAMILIES[choice("rho", rho, FAMILIES)]()
    if count == 2 and first.widening is None:
        raise OptionError(f"This rho has no second function, which is needed{context}. It suits 's' and 'composite-s'.")
    if isinstance(first, Rocke):
        alpha = first.alpha if tuning is None else tuning
        return replace(first, alpha=number("tuning (Rocke's alpha)", alpha, high=0.3)), None
    if tuning is None:
        tuning = (first.c, first.c * (first.widening or 1))
    constants = [number("tuning", c) for c in (tuning if np.ndim(tuning) == 1 else [tuning])]
    if not count <= len(constants) <= 2 or constants[-1] < constants[0]:
        raise OptionError(f"tuning must be (c1, c2) with c1 <= c2{context}, not {tuning!r}.")
    return replace(first, c=constants[0]), replace(first, c=constants[1]) if count == 2 else None
