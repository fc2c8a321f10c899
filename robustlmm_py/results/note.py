"""Something that a reader of a fit should know."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """One with a category is also issued as a warning."""

    text: str
    category: type[Warning] | None = None
