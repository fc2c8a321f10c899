"""Every constant that decides what the adaptive estimator is. Those that only decide how fast it gets there are not."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """docs/methods/adaptive.md says where each enters, and what the rules that they serve earn."""

    # Of the strays' Cauchy law, in standard deviations: wide enough that no Gaussian value is taken for a stray.
    stray_scale: float = 5.0
    # Of the t law of what belongs. With heavier tails, a far value would keep its pull on the variances.
    least_df: float = 4.0
    # Of strays. Beyond it the start could not have told them from the rest.
    largest_share: float = 0.4
    # The least shares of strays, as numbers of cells and of levels. At zero a first stray could never be found.
    least_cells: float = 0.5
    least_levels: float = 0.1
    # Strays that share one shift count as a cluster beyond so many cells, and fully from one more standard deviation
    # than this. Nearer or fewer, they are the tail of a skewed law.
    cluster_cells: float = 2.0
    cluster_distance: float = 3.0
    # Less likely strays join no cluster, and count in full from twice this. So most cells need not be looked at.
    least_member: float = 0.05
    # In standard deviations: where a cluster's own density has fallen to a third, and the width of its estimates.
    valley: float = 1.5
    bandwidth: float = 0.5
    # Beyond so many standard deviations a cell joins no cluster and a level is not freed, so its value has no say.
    farthest: float = 100.0
    # A cell below this probability is left out. Its variance given the rest would be lost in rounding.
    least_cell: float = 1e-9
    # A level's probability counts as at least this when its effects are freed, for the same reason.
    least_level: float = 1e-5
    # Fewer levels than this say nothing about a law of spreads.
    levels_for_spreads: int = 3
    # Of the spreads' law. At 2 the residuals would have no variance.
    least_kappa: float = 2.5
    # 1 / kappa has an exponential prior of this rate. Without it a few levels often seem to differ by chance.
    kappa_prior: float = 10.0
    # The weights' response to beta is summed to first order, which may overshoot. It may take no more information.
    largest_loss: float = 0.8
    # Two cells that disagree would leave and return together for ever, if their probabilities moved all the way.
    damping: float = 0.8
    # A pass that undoes this share of the last one is halved, since the two would swing for ever.
    swing: float = 0.7


TUNING = Tuning()
