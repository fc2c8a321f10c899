"""Draw clean and contaminated data from a design or a fit, and run Monte Carlo studies."""

from .contamination import Contamination
from .designs import from_fit, growth, two_way
from .measures import kld, smd, summarise
from .planning import power
from .population import Population, Sample
from .study import run_study

__all__ = [
    "Contamination",
    "Population",
    "Sample",
    "from_fit",
    "growth",
    "kld",
    "power",
    "run_study",
    "smd",
    "summarise",
    "two_way",
]
