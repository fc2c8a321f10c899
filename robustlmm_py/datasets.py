"""Example data sets. Their sources, citations and licences are in the README beside the files."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from .exceptions import OptionError, listing

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names that `load` knows."""
    return ["autism", "autism41", "depression", "oats", "orthodont", "pastes", "sleepstudy", "words"]


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set. `autism41` is the children of `autism` who came to all five visits.

    `words` is simulated; all others are real.
    """
    if name not in names():
        raise OptionError(f"There is no data set {name!r}. Choose from {listing(names())}.")
    if name == "autism41":
        data = load("autism")
        return data[data.groupby("childid")["age"].transform("size") == 5].reset_index(drop=True)
    package = Path(__file__).parent
    installed = package / "_data"
    return pd.read_csv((installed if installed.is_dir() else package.parent / "datasets") / f"{name}.csv")
