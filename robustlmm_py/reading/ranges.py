"""Responses outside a family's range, and proportions that stand for counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from ..exceptions import DataError, listing
from ..observation import Family, Hurdle

# A proportion may have been rounded to two decimals, as long as that leaves no doubt of its count.
_ROUNDED = 0.00501
_DOUBT = 0.25


def refuse_rows(bad: Bools, index: pd.Index, values: Floats, fault: str, remedy: str) -> None:
    """Raise if there are any, naming them."""
    rows = np.flatnonzero(bad)
    if rows.size:
        count = f"{len(rows):,} " if len(rows) > 5 else ""
        where = f"the {count}{'rows' if len(rows) > 1 else 'row'} labelled {listing(index[rows], 5)}"
        raise DataError(f"{fault}, but is {listing(values[rows[:5]], 5)} in {where}. {remedy}")


def refuse_out_of_range(y: Floats, family: Family, code: str, index: pd.Index) -> None:
    """For amounts and shares. The error counts the values, and names the family that takes them."""
    code_remedy = "Set a code for a missing value to NaN."
    is_share = family.reads.startswith("shares")
    faults = [(y < 0, "below 0", f"{code_remedy} For values of either sign, use family='gaussian'.")]
    if is_share:
        faults.append((y > 1, "above 1", f"Divide percentages by 100. For amounts use family='gamma'. {code_remedy}"))
    if family.reads == "shares":
        faults.append(((y == 0) | (y == 1), "of exactly 0 or 1", "Use family='ordered-beta'."))
    if family.reads == "amounts" and not isinstance(family, Hurdle):
        faults.append((y == 0, "of exactly 0", "Use family='tweedie', or add hurdle=True."))
    for is_bad, which, remedy in faults:
        if count := int(is_bad.sum()):
            raise DataError(
                f"{code!r} has {count:,} value{'s' * (count > 1)} {which}, in the row{'s' * (count > 1)} labelled "
                f"{listing(index[is_bad], 5)}, which family={family.name.split()[-1]!r} does not take. {remedy}"
            )


def as_events(
    values: Floats, trials: Floats, are_proportions: bool, code: str, index: pd.Index
) -> tuple[Floats, bool, tuple[str, ...]]:
    """The numbers of events; whether the values were proportions; and a remark where they could have been either."""
    remarks: tuple[str, ...] = ()
    if np.isin(values, (0, 1)).all() and trials.max() > 1:
        taken = "a proportion: none or all of the trials" if are_proportions else "a number of events among the trials"
        other = "trials=" if are_proportions else "weights="
        remarks = (f"{code!r} is always 0 or 1, and is taken as {taken}. For the other reading, give them as {other}.",)
    elif values.max() <= 1:
        are_proportions |= bool((values % 1).any())
    if not are_proportions:
        return values, False, remarks
    events = np.rint(values * trials)
    is_bad = (np.abs(values * trials - events) > np.minimum(_ROUNDED * trials, _DOUBT + 1e-6 * trials)) | (values > 1)
    remedy = "Give the events themselves with trials=, or for shares that are not counted use family='beta'."
    refuse_rows(is_bad, index, values, f"The proportion {code!r} must be a whole number of its trials", remedy)
    return events, True, remarks
