"""The reweighted estimator: REML on the cells and levels that fit composite tau."""
