"""A model laid out as numbers: random terms, a residual model, scaled columns, and couples of rows."""
