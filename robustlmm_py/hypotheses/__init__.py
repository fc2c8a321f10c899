"""Tests and comparisons: Wald and likelihood-ratio tests, ANOVA tables and marginal means."""
