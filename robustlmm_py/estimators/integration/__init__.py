"""A family's likelihood, integrated over the random effects under given weights. It knows nothing of strays."""
