"""The algebra of the Gaussian model: solving with Sigma, its determinant, and their derivatives."""
