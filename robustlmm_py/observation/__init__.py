"""Observation models: the law of one response given its linear predictor. `FAMILIES` lists them."""

from __future__ import annotations

from .amounts import Gamma, Tweedie
from .base import Observation
from .censored import Censored, KnownNormal, Normal
from .counts import LinearNegativeBinomial, NegativeBinomial, Poisson, ZeroInflated
from .family import Family
from .links import Expansion
from .proportions import BetaBinomial, Binomial
from .ratings import Ratings
from .shares import Beta, OrderedBeta
from .zeros import Hurdle, TwoParts

__all__ = [
    "FAMILIES",
    "GAUSSIAN",
    "Censored",
    "Expansion",
    "Family",
    "Hurdle",
    "KnownNormal",
    "Normal",
    "Observation",
    "Ratings",
    "TwoParts",
    "ZeroInflated",
]

GAUSSIAN = Observation()
# What `family=` may name, besides "gaussian".
FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "negative-binomial-1": LinearNegativeBinomial,
    "binomial": Binomial,
    "beta-binomial": BetaBinomial,
    "ordinal": Ratings,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "beta": Beta,
    "ordered-beta": OrderedBeta,
}
