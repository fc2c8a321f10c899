"""Size limits, checked before the memory is taken. docs/limits.md lists them."""

from __future__ import annotations

from ..exceptions import SizeLimitError

MAX_BLOCK = 12
MAX_VARIANCE_PARAMETERS = 100
MAX_COLUMNS = 500
MAX_EFFECTS_PER_GROUP = 2_000
MAX_ENTRIES = 300_000_000
MAX_COUPLES = 100_000_000


def check_columns(count: int, rows: int, what: str = "The fixed part") -> None:
    if count > MAX_COLUMNS:
        raise SizeLimitError(
            f"{what} has {count:,} columns; the limit is {MAX_COLUMNS}. A factor with that many levels "
            "belongs in groups, or in vc_formula as '0 + C(name)'."
        )
    check_entries(count * rows, f"{what}, with {rows:,} rows of {count} columns,")


def check_entries(count: int, what: str) -> None:
    if count > MAX_ENTRIES:
        raise SizeLimitError(f"{what} would take {count:,} numbers; the limit is {MAX_ENTRIES:,}. Use a subset.")


def check_block(count: int) -> None:
    if count > MAX_BLOCK:
        raise SizeLimitError(
            f"The random-effects block has {count:,} correlated effects; the limit is {MAX_BLOCK}. To give "
            "the levels of a factor one common variance, use vc_formula={'name': '0 + C(name)'}."
        )


def check_variance_parameters(count: int) -> None:
    if count > MAX_VARIANCE_PARAMETERS:
        raise SizeLimitError(
            f"The model has {count} variance parameters; the limit is {MAX_VARIANCE_PARAMETERS}. Use fewer components."
        )


def check_effects(per_group: int, entries: int) -> None:
    if per_group > MAX_EFFECTS_PER_GROUP or entries > MAX_ENTRIES:
        raise SizeLimitError(
            f"One group has {per_group:,} random effects, and rows times effects come to {entries:,}; the "
            f"limits are {MAX_EFFECTS_PER_GROUP:,} and {MAX_ENTRIES:,}. Use the inner factor as groups."
        )
