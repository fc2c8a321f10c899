"""Results that are kept for each grouping factor."""

from __future__ import annotations

from typing import Any

from ..exceptions import listing


class ByGrouping(dict):  # type: ignore[type-arg]
    """A dict by grouping factor. "school:class" may also be asked for as "class:school" or "class"."""

    def __missing__(self, key: str) -> Any:
        for name in self:
            if key == name.split(":")[-1] or set(str(key).split(":")) == set(name.split(":")):
                return self[name]
        raise KeyError(f"There is no grouping {key!r}. The groupings are {listing(self)}.")
