"""Example data sets. Their sources, citations and licences are in the README beside the files."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from .exceptions import OptionError, listing

__all__ = ["load", "names"]


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
        The names that `load` knows.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> "sleepstudy" in datasets.names()
    True
    """
    return [
        "antidepressant",
        "autism",
        "autism41",
        "bcg",
        "depression",
        "exercise_hours",
        "follicles",
        "herds",
        "lexical",
        "oats",
        "orthodont",
        "owls",
        "pastes",
        "salamanders",
        "seizures",
        "sleepstudy",
        "tits",
        "tits_pedigree",
        "wheat2",
        "wine",
        "words",
    ]


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set.

    Parameters
    ----------
    name : str
        One of `names()`. "words" is simulated, and all others are real. "autism41" is the children of "autism"
        who came to all five visits.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> datasets.load("sleepstudy").shape
    (180, 3)
    """
    if name not in names():
        raise OptionError(f"There is no data set {name!r}. Choose from {listing(names())}.")
    if name == "autism41":
        data = load("autism")
        return data[data.groupby("childid")["age"].transform("size") == 5].reset_index(drop=True)
    package = Path(__file__).parent
    installed = package / "_data"
    return pd.read_csv((installed if installed.is_dir() else package.parent / "datasets") / f"{name}.csv")
