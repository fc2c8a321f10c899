"""The adaptive estimator: REML in which each level has its own spread, and any cell or level may be a stray."""
