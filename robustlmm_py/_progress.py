"""A progress bar that costs nothing until there is a wait."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

PATIENCE_SECONDS = 2.0


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `tick(steps=1)`. With show=None the bar appears only once the work has proved slow."""
    began, done = time.monotonic(), 0
    bar: Any = None

    def tick(steps: int = 1) -> None:
        nonlocal bar, done
        done += steps
        if bar is not None:
            bar.update(steps)
        elif show or (show is None and time.monotonic() - began > PATIENCE_SECONDS):
            # tqdm.auto would warn in notebooks that lack widgets.
            from tqdm import tqdm

            bar = tqdm(desc=label, total=total, initial=done, leave=False)

    try:
        tick(0)
        yield tick
    finally:
        if bar is not None:
            bar.close()
