"""Saved results: a zip archive of one JSON document and numeric arrays, with no pickled objects."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..exceptions import StorageError
from ..results.fit import Fit
from .codec import Reader, Writer
from .migrations import MIGRATIONS
from .state import VERSION, fit_of, state_of

FORMAT = "robustlmm_py results"
# What reading a damaged file can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError, EOFError, OSError, RuntimeError)


def _restored(document: dict[str, Any], arrays: list[Any]) -> Fit:
    state = Reader(arrays)(document["state"])
    for version in range(document["version"], VERSION):
        state = MIGRATIONS[version](state)
    fit = fit_of(state)
    if np.shape(fit.problem.exog) != (len(fit.problem.left_side), len(fit.problem.names.fixed)):
        raise ValueError("the design does not match the responses")
    return fit


def write(fit: Fit, stream: IO[bytes]) -> None:
    """The same fit always gives the same bytes. It is read back first, so that nothing is saved that cannot be."""
    writer = Writer()
    text = json.dumps(
        {"format": FORMAT, "version": VERSION, "state": writer(state_of(fit)), "arrays": len(writer.arrays)}
    )
    try:
        again = _restored(json.loads(text), writer.arrays).problem
        if not (again.index.equals(fit.problem.index) and again.group_labels.equals(fit.problem.group_labels)):
            raise ValueError("they come back changed")
    except _DAMAGE as error:
        raise StorageError(f"This result's labels cannot be saved ({error}). Use numbers, text or dates.") from error
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(zipfile.ZipInfo("state.json"), text, zipfile.ZIP_DEFLATED, 1)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(stream: IO[bytes], source: str) -> Fit:
    """Any format version up to today's. `source` names the stream in messages."""
    try:
        with zipfile.ZipFile(stream) as archive:
            document = json.loads(archive.read("state.json"))
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] > VERSION:
                raise StorageError(
                    f"{source} was saved by a newer robustlmm_py (format version {document['version']}; this one "
                    f"reads up to {VERSION}). Upgrade the package."
                )
            members = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(document["arrays"]))
            return _restored(document, [np.load(member, allow_pickle=False) for member in members])
    except StorageError:
        raise
    except _DAMAGE as error:
        raise StorageError(
            f"{source} is truncated or damaged, or is not a result written by save() ({error}). "
            "A pickle is read with pickle.load."
        ) from error


def to_bytes(fit: Fit) -> bytes:
    write(fit, stream := io.BytesIO())
    return stream.getvalue()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a crash leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as stream:
            write(fit, stream)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError):
            partial.chmod(target.stat().st_mode & 0o777)
        os.replace(partial, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def load(path: str | os.PathLike[str]) -> Fit:
    with open(Path(path).expanduser(), "rb") as stream:
        return read(stream, repr(str(path)))
