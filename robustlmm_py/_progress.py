"""A progress bar that costs nothing until there is a wait."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from ._typing import Foreign

PATIENCE_SECONDS = 2.0


class Tick(Protocol):
    def __call__(self, stage: str | None = None, steps: int = 1) -> None:
        """Count steps done; or, given a name, begin that stage."""


def silent(stage: str | None = None, steps: int = 1) -> None:
    """A tick that shows nothing."""


def _is_watched() -> bool:
    """Whether the error stream is a terminal or a notebook's, and no log file."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(sys.stderr, "isatty", lambda: False)())


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """With show=None the bar appears only once the work has proved slow, and only where someone can watch it."""
    began = time.monotonic()
    done = 0
    title = label
    bar: Foreign = None
    may_appear = show is None and _is_watched()

    def tick(stage: str | None = None, steps: int = 1) -> None:
        nonlocal bar, done, title
        title, steps = (title, steps) if stage is None else (f"{label} ({stage})", 0)
        done += steps
        if bar is not None:
            bar.set_description_str(title, refresh=stage is not None)
            bar.update(steps)
        elif sys.stderr is not None and (show or (may_appear and time.monotonic() - began > PATIENCE_SECONDS)):
            # tqdm.auto would warn in notebooks that lack widgets.
            from tqdm import tqdm

            bar = tqdm(desc=title, total=total, initial=done, leave=False, unit=" steps" if total is None else "it")

    try:
        tick(steps=0)
        yield tick
    finally:
        if bar is not None:
            bar.close()
