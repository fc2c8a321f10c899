"""The table of estimators, and the steps that they share: start, standardise, solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._progress import silent
from ..design.core import Design
from ..design.groupings import has_clusters, outer_groupings, require_independent_groups
from ..exceptions import DataError, OptionError
from ..solver.space import Space
from .adaptive.gaussian.fitting import fit_adaptive
from .base import Estimate, Options, Solution, Start, Tick
from .composite.fitting import fit_composite, fit_rows, with_default_rhos
from .generalised.fitting import fit_family
from .likelihood import fit_gaussian
from .reweighted.fitting import fit_reweighted
from .smdm import fit_smdm
from .starts import plain_start, residual_unit, robust_start


@dataclass(frozen=True)
class Estimator:
    title: str
    solve: Callable[[Design, Space, Start, Options, Tick], Solution]
    cov_types: tuple[str, ...]
    default_cov: str | None = None  # None lets the design decide
    n_rhos: int = 0  # one for S, two for tau and MM, none without a high-breakdown start
    default_rho: str = "optimal"
    on_couples: bool = False
    is_classical: bool = False  # maximises a likelihood, and is not robust
    reweights: bool = False  # a weighted REML, for which composite tau is only the start
    tries_other_starts: bool = True  # on small data, where its objective has several minima
    any_model: bool = True  # takes crossed factors and residual structures


_PLAIN_COVS = ("adjusted", "model", "sandwich")
# The kinds of covariance that trust the random part of the model.
MODEL_BASED = ("model", "kenward-roger", "rowwise", "knapp-hartung")
_FAMILY_COVS = ("rowwise", "multiway", "knapp-hartung")
_REML_COVS = (*_PLAIN_COVS, "kenward-roger")
_ALL_COVS = (*_PLAIN_COVS, "steady", "unitwise")
_composite = partial(Estimator, cov_types=_ALL_COVS, on_couples=True)
_classical = partial(Estimator, cov_types=_ALL_COVS, any_model=False)

ESTIMATORS = {
    "composite-tau": _composite("composite tau", partial(fit_composite, "tau"), n_rhos=2),
    "composite-s": _composite("composite S", partial(fit_composite, "s"), n_rhos=1),
    "composite-mm": _composite("composite MM", partial(fit_composite, "mm"), n_rhos=2),
    "tau": _classical("classical tau", partial(fit_rows, "tau"), n_rhos=2),
    "s": _classical("classical S", partial(fit_rows, "s"), n_rhos=1, default_rho="rocke"),
    "mm": _classical("classical MM", partial(fit_rows, "mm"), n_rhos=2),
    "reweighted": Estimator("reweighted", fit_reweighted, _REML_COVS, n_rhos=2, reweights=True),
    "adaptive": Estimator(
        "adaptive", fit_adaptive, (*_REML_COVS, *_FAMILY_COVS), n_rhos=2, reweights=True, tries_other_starts=False
    ),
    "smdm": Estimator("SMDM", fit_smdm, ("model",), "model", any_model=False),
    "ml": Estimator("ML", partial(fit_gaussian, False), (*_PLAIN_COVS, *_FAMILY_COVS), "model", is_classical=True),
    "reml": Estimator("REML", partial(fit_gaussian, True), (*_REML_COVS, *_FAMILY_COVS), "model", is_classical=True),
}


@contextmanager
def guarded() -> Iterator[None]:
    """Turn a numerical failure into an error of ours. Overflow in a trial step is harmless, and stays silent."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise DataError(
            f"The fit broke down numerically ({error}). The model is probably too rich for these data, or a "
            "predictor has a wild value. Simplify the model, or check the predictors' ranges."
        ) from error


def default_estimator(design: Design) -> str:
    return "composite-tau" if design.observation.is_linear else "adaptive"


def default_cov_type(design: Design) -> str | None:
    """Where the model decides it for every estimator."""
    return "knapp-hartung" if design.observation.has_known_variances else None


def with_default_errors(options: Options, design: Design) -> Options:
    return replace(options, cov_type=default_cov_type(design) or options.cov_type)


def classical_estimator(design: Design) -> str:
    """That which a robust fit is set beside."""
    return "reml" if design.observation.is_gaussian else "ml"


def _require_for_observation(design: Design, options: Options) -> None:
    """Each of the two engines has estimators and errors of its own."""
    observation = design.observation
    if observation.is_gaussian and options.points is not None:
        raise OptionError("points is for family= and for censored values. A Gaussian likelihood is exact.")
    if options.cov_type == "knapp-hartung" and not observation.has_known_variances:
        raise OptionError("cov_type='knapp-hartung' is for a meta-analysis, with variances=.")
    if observation.is_linear:
        if options.cov_type in _FAMILY_COVS:
            raise OptionError(f"cov_type={options.cov_type!r} is for family= and censored values. Use 'adjusted'.")
        return
    context = (
        "smooths, linked terms or known variances" if observation.is_gaussian else f"a {observation.name} response"
    )
    plain = classical_estimator(design)
    if options.estimator not in ("adaptive", "ml", plain):
        raise OptionError(f"estimator={options.estimator!r} does not apply to {context}. Use 'adaptive' or {plain!r}.")
    if options.cov_type == "multiway" and not has_clusters(design):
        raise OptionError("cov_type='multiway' needs exchangeable levels, which this model lacks. Use 'rowwise'.")
    if options.cov_type == "kenward-roger" or options.min_ratio is not None or options.init != "auto":
        raise OptionError(f"Kenward and Roger's errors, min_ratio and init do not apply to {context}. Leave them out.")


def require_applicable(design: Design, options: Options) -> None:
    """Refuse, with the alternative, what needs a Gaussian response, independent groups or plain residuals."""
    _require_for_observation(design, options)
    beyond = "crossed factors" if len(outer_groupings(design)) > 1 else None
    if not design.structure.residual.is_plain:
        beyond = beyond or "correlation, scale_formula or weights"
    if beyond and not ESTIMATORS[options.estimator].any_model:
        raise OptionError(
            f"estimator={options.estimator!r} does not apply to a model with {beyond}. "
            "Use 'adaptive', 'composite-tau' or 'reweighted'."
        )
    if options.cov_type not in (None, "multiway", *MODEL_BASED):
        instead = "cov_type='model', or bootstrap(kind='parametric')"
        require_independent_groups(design, f"cov_type={options.cov_type!r}", instead)
    if options.min_ratio is not None and (not design.has_independent_groups or design.structure.residual.n_params):
        raise OptionError(f"min_ratio does not apply to a model with {beyond}. Leave it out.")


def estimate(design: Design, options: Options, start: Start | None = None, tick: Tick = silent) -> Estimate:
    """Find a start if none is given, and solve for the start's residuals in units of their typical size."""
    require_applicable(design, options)
    if not design.observation.is_linear:
        return fit_family(design, options, tick)
    method = ESTIMATORS[options.estimator]
    space = Space(design, options.min_ratio)
    if not space.contains(space.origin):
        raise OptionError(f"min_ratio={options.min_ratio} gives a covariance that is not positive definite.")
    tick("start")
    if start is None and method.n_rhos:
        start = robust_start(design, space, options, method.tries_other_starts)
    elif start is None:
        start = plain_start(design, space, options)
    else:
        start = replace(start, gamma=space.project(start.gamma))
    centre = start.beta
    residuals = design.y - design.x @ start.beta
    unit = residual_unit(design, residuals, robust=method.n_rhos > 0)
    # Beyond the clip a value has no weight anyway, and its powers stay finite.
    standard = design.with_response(residuals.clip(-1e50 * unit, 1e50 * unit) / unit)
    del residuals
    others = tuple(Start((other.beta - centre) / unit, other.gamma) for other in start.others)
    solution = method.solve(standard, space, replace(start, beta=0 * centre, others=others), options, tick)
    if not np.isfinite([*solution.beta, *solution.gamma, solution.eta]).all():
        raise np.linalg.LinAlgError("the estimates are not finite")
    return Estimate(standard, space, solution, centre, unit)


def reweighted_beside(found: Estimate, options: Options, tick: Tick = silent) -> Estimate:
    """The reweighted fit of the same standardised data. It starts from `found` if that is composite tau."""
    reweighting = replace(options, estimator="reweighted", init="auto", maxiter=None, tol=max(options.tol, 1e-6))
    design = found.design
    space = found.space
    if options.estimator == "composite-tau":
        start = Start(found.solution.beta, found.solution.gamma, given=True)
        initial = found.solution
    else:
        reweighting = with_default_rhos(reweighting)
        start = robust_start(design, space, reweighting)
        initial = None
    return replace(found, solution=fit_reweighted(design, space, start, reweighting, tick, initial))
