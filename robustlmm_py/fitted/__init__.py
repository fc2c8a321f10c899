"""The results class, in parts: estimates, tests, predictions and diagnostics."""

from .results import RobustMixedLMResults

__all__ = ["RobustMixedLMResults"]
