"""Observation models: the law of one response given its linear predictor. `FAMILIES` lists them."""

from __future__ import annotations

from .base import Derivatives, Family, Observation
from .censored import Censored
from .counts import NegativeBinomial, Poisson, ZeroInflated
from .proportions import BetaBinomial, Binomial
from .ratings import Ratings

__all__ = ["FAMILIES", "GAUSSIAN", "Censored", "Derivatives", "Family", "Observation", "Ratings", "ZeroInflated"]

GAUSSIAN = Observation()
# What `family=` may name, besides "gaussian".
FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
    "beta-binomial": BetaBinomial,
    "ordinal": Ratings,
}
