"""How much of a model a prediction needs from its new rows."""

from typing import Literal

# The fixed effects' columns; also the offset; also each row's levels; or its variance; or both of those;
# or also its series, and its place in that.
Need = Literal["columns", "mean", "levels", "variance", "effects", "forecast"]
FIXED_ONLY = ("columns", "mean")
WITH_LEVELS = ("levels", "effects", "forecast")
WITH_VARIANCE = ("variance", "effects", "forecast")
