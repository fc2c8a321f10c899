"""The random effects, and predictions for new rows."""
