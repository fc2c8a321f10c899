"""The adaptive fit of many Gaussian responses at once: the algebra for its passes, their start, and their evidence."""
