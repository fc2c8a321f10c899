"""Size limits, checked before the memory is taken. docs/limits.md lists them."""

from __future__ import annotations

from .._arrays import Ints
from ..exceptions import SizeLimitError

# Each keeps one array, or one step's work, within what an ordinary computer holds or does in seconds.
MAX_BLOCK = 12
MAX_VARIANCE_PARAMETERS = 100
MAX_COLUMNS = 500
MAX_EFFECTS_PER_GROUP = 2_000
MAX_DENSE_EFFECTS = 6_000
MAX_ENTRIES = 300_000_000
MAX_COUPLES = 100_000_000
MAX_OCCASIONS = 300
MAX_FIELD = 4_000
MAX_POINTS = 200
MAX_LATENT_FIELD = 1_500
MAX_KINSHIP = 3_000
MAX_RELATIVES = 30_000
MAX_KNOTS = 100
# Of the median count or number of trials. Beyond, rounding spoils a likelihood's derivatives.
MAX_COUNT = 500_000_000
MAX_DRAWS = 1_000_000
MAX_SIMULATED_ROWS = 10_000_000


def check_columns(count: int, rows: int, what: str = "The fixed part") -> None:
    if count > MAX_COLUMNS:
        raise SizeLimitError(
            f"{what} has {count:,} columns; the limit is {MAX_COLUMNS}. A factor with that many levels "
            "belongs in groups, or in a random term such as (1 | name)."
        )
    check_entries(count * rows, f"{what}, with {rows:,} rows of {count} columns,")


def check_entries(count: int, what: str) -> None:
    if count > MAX_ENTRIES:
        raise SizeLimitError(f"{what} would take {count:,} numbers; the limit is {MAX_ENTRIES:,}. Use a subset.")


def check_block(count: int) -> None:
    if count > MAX_BLOCK:
        raise SizeLimitError(
            f"A random term has {count:,} correlated effects; the limit is {MAX_BLOCK}. To give "
            "the levels of a factor one common variance, use vc_formula={'name': '0 + C(name)'}."
        )


def check_variance_parameters(count: int) -> None:
    if count > MAX_VARIANCE_PARAMETERS:
        raise SizeLimitError(
            f"The model has {count:,} variance parameters; the limit is {MAX_VARIANCE_PARAMETERS}. Use fewer "
            "components, or fewer occasions in an unstructured covariance."
        )


def check_occasions(correlation: str, count: int, n_params: int) -> None:
    if n_params > MAX_VARIANCE_PARAMETERS:
        raise SizeLimitError(
            f"time has {count:,} distinct values, and correlation={correlation!r} would have {n_params:,} parameters "
            f"for them; the limit is {MAX_VARIANCE_PARAMETERS}. Give time= the planned visit, not the exact time, "
            "or use correlation='ar1'."
        )
    if count > MAX_OCCASIONS:
        raise SizeLimitError(
            f"A series has {count:,} rows; the limit for correlation={correlation!r} is {MAX_OCCASIONS}. "
            "A random intercept has no such limit."
        )


def check_fields(sizes: Ints) -> None:
    """Of a spatial correlation, given the number of points in each group."""
    if sizes.max() > MAX_FIELD or sizes @ sizes > 2 * MAX_FIELD**2:
        raise SizeLimitError(
            f"A spatial correlation takes up to {MAX_FIELD:,} points in one field, and as many pairs as two such "
            f"fields have. Here the largest has {sizes.max():,}, and there are {sizes @ sizes // 2:,} pairs. "
            "Give groups=, such as blocks, within which the points correlate."
        )


def check_effects(per_group: int, entries: int) -> None:
    if per_group > MAX_EFFECTS_PER_GROUP or entries > MAX_ENTRIES:
        raise SizeLimitError(
            f"One group has {per_group:,} random effects that must be taken together, and rows times effects come to "
            f"{entries:,}; the limits are {MAX_EFFECTS_PER_GROUP:,} and {MAX_ENTRIES:,}. Nested levels have no such "
            "limit under the composite estimators, 'adaptive', 'reweighted', 'ml' and 'reml'."
        )


def check_dense_effects(count: int) -> None:
    if count > MAX_DENSE_EFFECTS:
        raise SizeLimitError(
            f"The crossed factors other than the largest have {count:,} random effects; the limit is "
            f"{MAX_DENSE_EFFECTS:,}. Drop a random slope, or use a subset of the levels."
        )


def check_tied_effects(sizes: Ints) -> None:
    """Of the dense blocks that sparse elimination leaves."""
    if sizes @ sizes > MAX_DENSE_EFFECTS**2:
        raise SizeLimitError(
            f"{sizes.sum():,} random effects are tied to so many others that they must be solved together; the limit "
            f"is {MAX_DENSE_EFFECTS:,}. Leave out distant ancestors or a crossed factor, or use a subset."
        )


def check_latent_fields(sizes: Ints) -> None:
    if sizes @ sizes > MAX_LATENT_FIELD**2:
        raise SizeLimitError(
            f"A latent field takes up to {MAX_LATENT_FIELD:,} distinct places, or as many pairs in several fields. "
            f"Here the largest has {sizes.max():,}. Round the coordinates, or name smaller fields after a bar."
        )
