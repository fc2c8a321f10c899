"""The minimiser, and the space of variance parameters that it moves in."""
