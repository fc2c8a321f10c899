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


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """With show=None the bar appears only once the work has proved slow. Without a terminal to write to, never."""
    began = time.monotonic()
    done = 0
    title = label
    bar: Foreign = None

    def tick(stage: str | None = None, steps: int = 1) -> None:
        nonlocal bar, done, title
        title, steps = (title, steps) if stage is None else (f"{label} ({stage})", 0)
        done += steps
        if bar is not None:
            bar.set_description_str(title, refresh=stage is not None)
            bar.update(steps)
        elif sys.stderr is not None and (show or (show is None and time.monotonic() - began > PATIENCE_SECONDS)):
            # tqdm.auto would warn in notebooks that lack widgets.
            from tqdm import tqdm

            bar = tqdm(desc=title, total=total, initial=done, leave=False, unit=" steps" if total is None else "it")

    try:
        tick(steps=0)
        yield tick
    finally:
        if bar is not None:
            bar.close()
