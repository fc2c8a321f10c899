"""Covariances of the estimates, and the bootstrap."""
