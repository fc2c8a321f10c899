"""What a family's adaptive fit needs beside the Gaussian one's constants. It has no composite fit to start from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FamilyTuning:
    """docs/methods/responses.md says where each enters."""

    # Far rows that would leave the others less of the information on a coefficient would dictate it, and stay out.
    least_information: float = 0.1
    # The first fit leaves out the rows whose rough linear predictor is so many deviations from a robust regression.
    screen: float = 2.5
    # For so many passes this share of strays is assumed, so that a dispersion which they inflated comes down.
    wary_passes: int = 3
    wary_share: float = 0.3
    # The shares of strays are estimated as if this times the root of n more values were known to belong.
    sure_values: float = 2.0
    # A stray moves the centre of the strays' law as if it were no further from the median, in linear predictors.
    stray_reach: float = 10.0
    # The standard deviation of that law at its widest, which is the logistic law's.
    stray_spread: float = 1.8
    # The wide model has a dispersion, and one that follows the predictors, only beyond what chance gives at this level.
    wide_alpha: float = 0.05
    # Strays that are less sure than this on average shade into the other values, and are an honest long tail.
    least_sureness: float = 0.6
    # Honest raters follow the predictors more or less keenly, with one of these coefficients of variation.
    # Under a wider one some would seem to run against the others, which would explain a reversed scale.
    keenness_spreads: tuple[float, ...] = (0.0, 0.2, 0.4)


FAMILY_TUNING = FamilyTuning()

# The three-point Gauss-Hermite rule, for the uncertainty of a dispersion or a rater's keenness.
NODES = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))
