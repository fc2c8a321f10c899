"""The table of correlation structures for the residuals.

A new structure takes one class and one line here. Over a few occasions, subclass `OverOccasions` and give the matrix
and its derivatives. Reading, limits, messages, prediction and saved files follow from the class.
"""

from .ar1 import Autoregressive
from .base import Correlation, Inverse
from .by_level import ByLevel
from .patterned import Antedependence, Exchangeable, Toeplitz
from .spatial import Exponential, SquaredExponential
from .unstructured import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    "ar1": Autoregressive,
    "unstructured": Unstructured,
    "exchangeable": Exchangeable,
    "toeplitz": Toeplitz,
    "antedependence": Antedependence,
    "exponential": Exponential,
    "gaussian": SquaredExponential,
}

__all__ = ["CORRELATIONS", "Autoregressive", "ByLevel", "Correlation", "Inverse", "Unstructured"]
