"""The arguments of `mixedlm` that say what kind of response there is, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr

from .._typing import Unchecked
from ..estimators.options import choice, number
from ..estimators.power import LARGEST_POWER
from ..exceptions import OptionError, listing
from ..observation import FAMILIES, Family, ZeroInflated
from ..observation.counts import HeldNegativeBinomial

_STATSMODELS = {"Gaussian": "gaussian", "Poisson": "poisson", "NegativeBinomial": "negative-binomial"}
_STATSMODELS |= {"Binomial": "binomial"}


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
        if not isinstance(self.zero_inflation, bool | np.bool_):
            raise OptionError(f"zero_inflation must be True or False, not {self.zero_inflation!r}.")
        checked = replace(self, family=family, link=link, zero_inflation=bool(self.zero_inflation))
        if hasattr(self.family, "alpha"):
            checked = replace(checked, held=1 / number("The alpha of statsmodels' family", self.family.alpha))
        reads = FAMILIES[family].reads if family in FAMILIES else "numbers"
        owners = {"trials": "events", "exposure": "counts", "zero_inflation": "counts"}
        owners |= dict.fromkeys(("boxcox", "limits", "censored"), "numbers")
        for name in checked.given:
            if owners.get(name, reads) != reads:
                suited = [other for other, kind in FAMILIES.items() if kind.reads == owners[name]] or ["gaussian"]
                raise OptionError(f"{name} does not apply to family={family!r}. It is for {listing(suited)}.")
        if isinstance(self.boxcox, str):
            choice("boxcox", self.boxcox, ("auto",), ", nor is it a number")
        elif self.boxcox is not None:
            number("boxcox, unless it is 'auto',", self.boxcox, -LARGEST_POWER - 1e-9, LARGEST_POWER + 1e-9)
        if self.limits is not None and not (isinstance(self.limits, list | tuple) and len(self.limits) == 2):
            raise OptionError("limits must be a pair (low, high), each of them None, a number or a column.")
        if self.limits is not None and self.censored is not None:
            raise OptionError("Give limits or censored, not both. A column for censored can say all that limits can.")
        return checked

    def family_model(self) -> Family:
        """Without anything that depends on the rows."""
        model = FAMILIES[self.family](link=self.link)
        if self.held is not None:
            model = HeldNegativeBinomial(link=self.link, theta=self.held)
        return ZeroInflated(link=self.link, counts=model) if self.zero_inflation else model


def _family_and_link(family: Unchecked, link: Unchecked) -> tuple[str, str | None]:
    if type(family).__module__.startswith("statsmodels"):
        if link is not None:
            raise OptionError("statsmodels' family has a link of its own. Leave link out.")
        link = type(family.link).__name__.lower()
        if link == "probit" and not np.allclose(family.link.inverse(np.array([-1.0, 2.0])), ndtr([-1.0, 2.0])):
            raise OptionError("A link with a distribution of its own is not offered. Use link='probit' or 'logit'.")
        family = _STATSMODELS.get(type(family).__name__, type(family).__name__)
    hint = ". For a skewed positive response use boxcox='auto'" if str(family).lower() == "gamma" else ""
    name = choice("family", "gaussian" if family is None else family, ("gaussian", *FAMILIES), hint)
    links = FAMILIES[name].links if name in FAMILIES else ("identity",)
    link = links[0] if link is None else choice("link", link, links, f" for family={name!r}")
    return name, link if name in FAMILIES else None
