"""Many responses on one design."""

from .fitting import fit_many
from .results import ManyResults

__all__ = ["ManyResults", "fit_many"]
