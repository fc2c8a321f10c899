"""What a reader should know of a family's own parameters, formulas and link."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import exceptions
from .._arrays import dots
from ..exceptions import listing
from ..observation import Hurdle
from ..observation.links import LogLink
from .fit import Fit
from .note import Note
from .tables import shape_table

# A shape parameter whose logarithm or logit has a larger error, or a larger range over the rows, is on its boundary.
_UNDETERMINED = 10.0


def on_the_shape(fit: Fit) -> Iterator[Note]:
    for part in (_on_boundaries, _on_the_zeros, _on_the_dispersion, _on_the_link):
        yield from part(fit)
    if fit.problem.prior is not None:
        yield Note(f"Standardised coefficients have a Gaussian prior of deviation {fit.problem.prior:g}.")


def _on_boundaries(fit: Fit) -> Iterator[Note]:
    bounded = [parameter for parameter in fit.family.parameters() if parameter.kind in ("share", "positive")]
    errors = shape_table(fit)["std_err"] if bounded else {}
    for parameter in bounded:
        size = parameter.value * (1 - parameter.value if parameter.kind == "share" else 1)
        if not errors[parameter.name] < _UNDETERMINED * size:
            yield Note(
                f"{parameter.name!r} is on its boundary: the data show no need of it. The fit is valid, and equals "
                "that of the simpler family.",
                exceptions.BoundaryWarning,
            )
    for end, name in ((0, "0|"), (1, "|1")):
        if fit.family.name == "ordered-beta" and not (fit.problem.y == end).any():
            yield Note(f"No share is exactly {end}, so the cut {name!r} lies at infinity. The rest is valid.")


def _on_the_zeros(fit: Fit) -> Iterator[Note]:
    errors = dict(zip(fit.param_names, fit.errors, strict=True))
    if lost := [name for name in fit.coefficients if name.startswith("zero") and np.isnan(errors[name])]:
        yield Note(
            f"Some rows have no such zeros, or nothing else (separation), so {listing(lost)} has no finite estimate. "
            "The other coefficients are valid. Add prior=2.5, or simplify the formula of the zeros.",
            exceptions.SeparationWarning,
        )
    if fit.zeros is not None and np.any(fit.zeros.record.held):
        yield Note("A variance of the zeros is on its boundary. The fit is valid.", exceptions.BoundaryWarning)
    if fit.zeros is not None and not isinstance(fit.family, Hurdle):
        yield Note("The zeros' random terms are fitted in turn with the counts, so the likelihood is approximate.")


def _on_the_dispersion(fit: Fit) -> Iterator[Note]:
    regressors = fit.family.regressors.get("scale")
    if regressors is None:
        return
    for name, origin in zip(regressors.names, regressors.origin, strict=True):
        if origin:
            yield Note(f"The intercept of scale_formula is that where {name} is {origin:.10g}.")
    if np.ptp(getattr(fit.family, "others", fit.family).log_dispersion) > _UNDETERMINED and fit.family.is_discrete:
        yield Note(
            "scale_formula leaves some rows no overdispersion at all. The fit is valid, but its coefficients say only "
            "that, and their tests nothing.",
            exceptions.BoundaryWarning,
        )


def _on_the_link(fit: Fit) -> Iterator[Note]:
    if fit.family.link != "log" or not fit.family.is_bounded:
        return
    linear = fit.problem.mean(fit.record.beta) + dots(fit.problem.structure.loadings(), np.asarray(fit.record.effects))
    if count := int((fit.family.typical(linear) > LogLink.exact_below).sum()):
        yield Note(
            f"{count:,} fitted risks are above {LogLink.exact_below}, where a constant risk ratio cannot hold, and the "
            "link bends to keep them below 1. Use the logit link, and marginal_means(scale='mean').",
            exceptions.ResponseWarning,
        )
