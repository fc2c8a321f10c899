"""Which parts of a residual model each kind of response and of term can use."""

from __future__ import annotations

from dataclasses import replace

from ..exceptions import OptionError, listing
from ..observation import FAMILIES
from .formulas import Factors
from .response_arguments import ResponseArguments
from .responses import ResponseReader
from .rows import Arguments

Sides = dict[str, tuple[Factors, ...]]


def weights_as_trials(kind: ResponseArguments, given: Arguments) -> tuple[ResponseArguments, Arguments]:
    """As in R, the weights of a proportion are its trials."""
    if given.weights is None or kind.trials is not None or getattr(FAMILIES.get(kind.family), "reads", "") != "events":
        return kind, given
    return replace(kind, trials=given.weights, proportions=True), replace(given, weights=None)


def sides_for(reader: ResponseReader, sides: Sides, given: Arguments, has_own_terms: bool) -> Sides:
    """Refuse what this model has no use for, and add what it needs. Its own terms are smooths and linked ones."""
    kind = reader.arguments
    what = f"family={kind.family!r}"
    if kind.family == "gaussian":
        causes = {"censored values": kind.is_censored, "a hurdle": kind.hurdle, "known variances": kind.variances}
        causes["smooths or linked terms"] = has_own_terms
        what = next((cause for cause, applies in causes.items() if applies), "")
    if what and (given.correlation is not None or given.varcov is not None):
        raise OptionError(f"correlation and varcov do not apply to {what}. Use a term such as ar1(t | group).")
    has_scale_formula = len(sides["scale"]) > 1
    if kind.variances is not None and (given.weights is not None or has_scale_formula):
        raise OptionError("variances gives every residual variance, so leave out weights and scale_formula.")
    if kind.family == "gaussian":
        return sides
    family = kind.family_model()
    if given.weights is not None:
        raise OptionError(
            f"weights describe a residual variance, and {what} has none. For a number of trials use trials=, and for "
            "a time at risk exposure=."
        )
    if has_scale_formula and not family.has_spreads:
        suited = [name for name, other in FAMILIES.items() if other.has_spreads]
        raise OptionError(
            f"scale_formula describes a dispersion, and {what} has none to estimate. Use {listing(suited, 12)}."
        )
    if family.absorbs_intercept:
        sides = sides | {"fixed": ((), *filter(None, sides["fixed"]))}
    return reader.with_exposure(sides)
