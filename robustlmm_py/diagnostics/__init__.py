"""What a fit rests on: outliers, checks of the model, influence, and its sensitivity to single values."""
