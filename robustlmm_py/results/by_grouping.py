"""Results that are kept for each grouping factor."""

from __future__ import annotations

from typing import Any

from ..exceptions import listing


class ByGrouping(dict):  # type: ignore[type-arg]
    """A dict by grouping factor. "school:class" may also be asked for as "class:school" or "class"."""

    def __missing__(self, key: Any) -> Any:
        for name in (
            known for known in self if key == known.split(":")[-1] or set(str(key).split(":")) == set(known.split(":"))
        ):
            return self[name]
        raise KeyError(f"There is no grouping {key!r}. The groupings are {listing(self)}.")
