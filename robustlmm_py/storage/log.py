"""A log of finished work, from which a long computation resumes after it was stopped."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, NoReturn

from ..exceptions import StorageError


class Log:
    """JSON lines: what the work is, then one line for each finished piece.

    `fingerprint` tells one work from another, and `kind` names such work in messages.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        kind: str,
        fingerprint: dict[str, Any],
        version: int,
        added: tuple[str, ...] = (),
    ) -> None:
        """`added` are the keys of the fingerprint that logs of earlier releases lack."""
        self._added = added
        self.path = Path(path).expanduser()
        self._kind = kind
        self._fingerprint = fingerprint
        self._today = version
        self.version = version  # of the file, once it has been read
        self.lacks: tuple[str, ...] = ()  # likewise, those of `added` that it does not have

    def read(self, key: Callable[[Any], Hashable]) -> dict[Any, Any]:
        """The finished pieces by their keys. A last line that a crash cut short is removed."""
        content = self.path.read_bytes() if self.path.exists() else b""
        header = json.dumps(self._fingerprint | {"version": self._today}).encode() + b"\n"
        if header.startswith(content):
            self.path.write_bytes(header)
            return {}
        *lines, unfinished = content.split(b"\n")
        try:
            first, *pieces = (json.loads(line) for line in lines if line.strip())
            known = [name for name in self._fingerprint if name in first or name not in self._added]
            differing = [name for name in known if first[name] != self._fingerprint[name]]
            self.lacks = tuple(name for name in self._added if name not in first)
            done = {key(piece): piece for piece in pieces}
            self.version = int(first.get("version", 1))
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise StorageError(
                f"{str(self.path)!r} is damaged, or is not the log of a {self._kind}. Give another path."
            ) from error
        if self.version > self._today:
            raise StorageError(f"{str(self.path)!r} was begun by a newer robustlmm_py. Upgrade the package.")
        if differing:
            self.refuse(", ".join(differing))
        os.truncate(self.path, len(content) - len(unfinished))
        return done

    def refuse(self, difference: str) -> NoReturn:
        raise StorageError(
            f"{str(self.path)!r} holds another {self._kind} (it differs in: {difference}). Give another path."
        )

    def append(self, pieces: Iterable[Any]) -> None:
        with open(self.path, "ab") as stream:
            stream.writelines(json.dumps(piece).encode() + b"\n" for piece in pieces)
