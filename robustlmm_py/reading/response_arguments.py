"""The arguments of `mixedlm` that say what kind of response there is, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr

from .._typing import Unchecked
from ..estimators.options import choice, number
from ..estimators.power import LARGEST_POWER
from ..exceptions import OptionError, listing
from ..observation import FAMILIES, Family, Hurdle, ZeroInflated
from ..observation.counts import HeldNegativeBinomial

_STATSMODELS = {"Gaussian": "gaussian", "Poisson": "poisson", "NegativeBinomial": "negative-binomial"}
_STATSMODELS |= {"Binomial": "binomial", "Gamma": "gamma", "Tweedie": "tweedie"}
# Which kinds of response each argument is for.
_OWNERS = {
    "trials": ("events",),
    "exposure": ("counts", "amounts", "amounts or zeros"),
    "zero_inflation": ("counts",),
    "hurdle": ("counts", "amounts", "numbers"),
} | dict.fromkeys(("boxcox", "limits", "censored", "variances"), ("numbers",))


@dataclass(frozen=True)
class ResponseArguments:
    """As the user gave them. After `checked`, `family` and `link` are names."""

    family: Unchecked = "gaussian"
    link: Unchecked = None
    trials: Unchecked = None
    exposure: Unchecked = None
    zero_inflation: Unchecked = False
    boxcox: Unchecked = None
    limits: Unchecked = None
    censored: Unchecked = None
    held: float | None = None  # the parameter that a family of statsmodels brought along
    hurdle: Unchecked = False
    variances: Unchecked = None
    proportions: bool = False  # whether the response is the events' share of the trials

    @property
    def is_censored(self) -> bool:
        return self.limits is not None or self.censored is not None

    @property
    def given(self) -> dict[str, Unchecked]:
        """Those that are not at their defaults."""
        found = {}
        for entry in fields(self):
            value = getattr(self, entry.name)
            if not (value is entry.default or (isinstance(value, str) and value == entry.default)):
                found[entry.name] = value
        return found

    def checked(self) -> ResponseArguments:
        """Refuse what does not go together."""
        family, link = _family_and_link(self.family, self.link)
        parts = {name: _true_or_formula(name, getattr(self, name)) for name in ("zero_inflation", "hurdle")}
        checked = replace(self, family=family, link=link, held=self._held(), **parts)  # type: ignore[arg-type]
        checked._refuse_misplaced()
        if isinstance(self.boxcox, str):
            choice("boxcox", self.boxcox, ("auto",), ", nor is it a number")
        elif self.boxcox is not None:
            number("boxcox, unless it is 'auto',", self.boxcox, -LARGEST_POWER - 1e-9, LARGEST_POWER + 1e-9)
        if self.limits is not None and not (isinstance(self.limits, list | tuple) and len(self.limits) == 2):
            raise OptionError("limits must be a pair (low, high), each of them None, a number or a column.")
        if self.limits is not None and self.censored is not None:
            raise OptionError("Give limits or censored, not both. A column for censored can say all that limits can.")
        return checked

    def _held(self) -> float | None:
        if hasattr(self.family, "var_power"):
            return number("The var_power of statsmodels' Tweedie family", self.family.var_power, 1, 2)
        if hasattr(self.family, "alpha"):
            return 1 / number("The alpha of statsmodels' family", self.family.alpha)
        return self.held

    def _refuse_misplaced(self) -> None:
        reads = {"gaussian": "numbers"} | {name: kind.reads for name, kind in FAMILIES.items()}
        for name in self.given:
            if name in _OWNERS and reads[self.family] not in _OWNERS[name]:
                suited = [other for other, kind in reads.items() if kind in _OWNERS[name]]
                instead = (
                    " Use hurdle=." if name == "zero_inflation" and reads[self.family] in _OWNERS["hurdle"] else ""
                )
                raise OptionError(
                    f"{name} does not apply to family={self.family!r}. It is for {listing(suited)}.{instead}"
                )
        if self.zero_inflation and self.hurdle:
            raise OptionError(
                "Give zero_inflation or hurdle, not both. A hurdle models all zeros, the other only extra ones."
            )
        if self.hurdle and self.family == "gaussian" and (self.boxcox is None or self.is_censored):
            raise OptionError(
                "A hurdle on a Gaussian response needs boxcox, such as boxcox=0 for the logarithm, and no limits. "
                "Or use family='gamma'."
            )
        if self.variances is not None and (self.boxcox is not None or self.is_censored):
            raise OptionError("variances are those of the response as it is, so they do not go with boxcox or limits.")

    @property
    def zero_formula(self) -> str | None:
        """None without zeros of their own, and for the one share of `zero_inflation=True`."""
        if self.hurdle:
            return "~1" if self.hurdle is True else str(self.hurdle)
        return self.zero_inflation if isinstance(self.zero_inflation, str) else None

    def family_model(self) -> Family:
        """Without anything that depends on the rows."""
        model = FAMILIES[self.family](link=self.link)
        if self.held is not None and self.family == "tweedie":
            model = replace(model, held=self.held)  # type: ignore[call-arg]
        elif self.held is not None:
            model = HeldNegativeBinomial(link=self.link, theta=self.held)
        if self.hurdle:
            return Hurdle(link=self.link, counts=model)
        return ZeroInflated(link=self.link, counts=model) if self.zero_inflation else model


def _true_or_formula(name: str, value: Unchecked) -> bool | str:
    if isinstance(value, str) and "~" in value:
        return value
    if not isinstance(value, bool | np.bool_ | None):
        raise OptionError(f"{name} must be True or False, or a formula such as '~ arm', not {value!r}.")
    return bool(value)


def _family_and_link(family: Unchecked, link: Unchecked) -> tuple[str, str | None]:
    if type(family).__module__.startswith("statsmodels"):
        if link is not None:
            raise OptionError("statsmodels' family has a link of its own. Leave link out.")
        link = type(family.link).__name__.lower()
        if link == "probit" and not np.allclose(family.link.inverse(np.array([-1.0, 2.0])), ndtr([-1.0, 2.0])):
            raise OptionError("A link with a distribution of its own is not offered. Use link='probit' or 'logit'.")
        family = _STATSMODELS.get(type(family).__name__, type(family).__name__)
    name = choice("family", "gaussian" if family is None else family, ("gaussian", *FAMILIES))
    links = FAMILIES[name].links if name in FAMILIES else ("identity",)
    link = links[0] if link is None else choice("link", link, links, f" for family={name!r}")
    return name, link if name in FAMILIES else None
