"""Time zones as plain values."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from typing import Any

import pandas as pd

from .._typing import Foreign
from ..exceptions import StorageError


def zone_state(zone: dt.tzinfo) -> Any:
    """A name that pandas knows, or [kind, seconds, name] for a fixed offset."""
    library = type(zone).__module__.partition(".")[0]
    offset = zone.utcoffset(None)
    if library == "dateutil" and hasattr(zone, "_filename"):
        return "dateutil/" + str(zone._filename).rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if offset is not None:
        return [library, offset.total_seconds(), None if str(zone).startswith("UTC") else zone.tzname(None)]
    if repr(zone) == "tzlocal()":
        return "tzlocal()"
    raise StorageError(f"The time zone {zone!r} cannot be saved. Convert the times with tz_convert('UTC').")


def in_zone(instants: Foreign, state: Foreign) -> pd.DatetimeIndex:
    """These UTC times in the saved zone. In UTC if it is unknown here, since the instants are the same."""
    times = pd.DatetimeIndex(instants).tz_localize("UTC")
    zone = _from_text(state) if isinstance(state, str) else _fixed(*state)
    # Some versions of pandas accept dateutil's zones and fail on first use. The same name serves without it.
    candidates = (zone, zone.removeprefix("dateutil/")) if isinstance(zone, str) else (zone,)
    for candidate in candidates:
        with suppress(KeyError, ValueError, TypeError, OSError, AttributeError):
            zoned = times.tz_convert(candidate)
            zoned.tz_localize(None)
            return zoned
    return times


def _fixed(library: str, seconds: float, name: str | None) -> dt.tzinfo:
    if library == "dateutil":
        from dateutil import tz  # type: ignore[import-untyped]

        zone: dt.tzinfo = tz.tzutc() if (seconds, name) == (0, "UTC") else tz.tzoffset(name, seconds)
        return zone
    return dt.timezone(dt.timedelta(seconds=seconds), *([name] if name else []))


def _from_text(text: str) -> Any:
    """Format version 1 saved str(zone), which for some zones is a call."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        return f"dateutil/{found[1]}"
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", text):
        return _fixed("dateutil", int(found[2]), found[1])
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return _fixed("", 60 * int(found[1]), None)
    return _fixed("dateutil", 0, "UTC") if text == "tzutc()" else text
