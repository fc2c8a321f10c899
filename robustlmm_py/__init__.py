"""Mixed models that outliers cannot break."""

from . import ctau, datasets, exceptions, simulation, transforms
from ._version import __version__ as __version__
from .ctau import MixedLM, RobustMixedLM, RobustMixedLMResults, compare, fit_many, load, lr_test, mixedlm, pool
from .estimators.rho import Bisquare, Optimal, Rho, Rocke

__all__ = [
    "Bisquare",
    "MixedLM",
    "Optimal",
    "Rho",
    "RobustMixedLM",
    "RobustMixedLMResults",
    "Rocke",
    "compare",
    "ctau",
    "datasets",
    "exceptions",
    "fit_many",
    "load",
    "lr_test",
    "mixedlm",
    "pool",
    "simulation",
    "transforms",
]
