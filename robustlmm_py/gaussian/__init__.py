"""The algebra of the Gaussian model: solving with Sigma, its determinant, and their derivatives.

Other stages use `Gaussian`, `Sigma` and `Regression`. Sigma is built up in factors: the residual model, then one
`Layer` of random effects for each nested grouping, or one layer and a dense `Crossing` of all other factors.
With linked terms, one `SparseFactor` takes all the effects.
"""

from .interface import Conditional, Gaussian, Sigma
from .regression import Regression, SolvedBatch
from .weighting import Weighting

__all__ = ["Conditional", "Gaussian", "Regression", "Sigma", "SolvedBatch", "Weighting"]
