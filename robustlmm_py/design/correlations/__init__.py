"""The table of correlation structures for the residuals."""

from .ar1 import Autoregressive
from .base import Correlation, Inverse
from .unstructured import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {"ar1": Autoregressive, "unstructured": Unstructured}

__all__ = ["CORRELATIONS", "Autoregressive", "Correlation", "Inverse", "Unstructured"]
