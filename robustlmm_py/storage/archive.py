"""Saved results: a zip archive of one JSON document and numeric arrays, with no pickled objects.

The keys written here are the file format. To change one, raise VERSION and convert older states in `_restore`.
"""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..design.names import Names
from ..design.structure import Component, Structure
from ..estimators.base import Options
from ..estimators.rho import FAMILIES, Rho
from ..exceptions import StorageError
from ..reading.problem import Problem
from ..reading.recipe import Formulas, Recipe
from ..results.fit import Fit
from ..results.record import Record
from ..solver.newton import Convergence
from .codec import Reader, Writer, imported, reference_to

FORMAT, VERSION = "robustlmm_py results", 1


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _state(fit: Fit) -> dict[str, Any]:
    problem = fit.problem
    structure = _fields(problem.structure) | {"components": [_fields(part) for part in problem.structure.components]}
    recipe = None if problem.recipe is None else _recipe_state(problem.recipe)
    return {
        "problem": _fields(problem) | {"structure": structure, "names": _fields(problem.names), "recipe": recipe},
        "options": _fields(fit.options)
        | {"first": _rho_state(fit.options.first), "second": _rho_state(fit.options.second)},
        "record": _fields(fit.record) | {"convergence": _fields(fit.record.convergence)},
    }


def _restore(state: dict[str, Any]) -> Fit:
    problem, options, record = state["problem"], state["options"], state["record"]
    structure = problem["structure"] | {
        "components": tuple(Component(**part) for part in problem["structure"]["components"])
    }
    recipe = None if problem["recipe"] is None else _recipe(**problem["recipe"])
    return Fit(
        Problem(
            **problem | {"structure": Structure(**structure), "names": Names(**problem["names"]), "recipe": recipe}
        ),
        Options(**options | {"first": _rho(options["first"]), "second": _rho(options["second"])}),
        Record(**record | {"convergence": Convergence(**record["convergence"])}),
    )


def _recipe_state(recipe: Recipe) -> dict[str, Any]:
    variables, references = {}, {}
    for name, value in recipe.variables.items():
        if reference := reference_to(value):
            references[name] = reference
            continue
        # What is neither plain nor importable is sought again when a prediction needs it.
        with suppress(StorageError):
            Writer()(value)
            variables[name] = value
    return _fields(recipe) | {
        "formulas": _fields(recipe.formulas),
        "variables": variables,
        "references": references,
    }


def _recipe(formulas: dict[str, Any], variables: dict[str, Any], references: dict[str, str], **rest: Any) -> Recipe:
    found = {name: value for name, reference in references.items() if (value := imported(reference)) is not None}
    return Recipe(Formulas(**formulas), variables=variables | found, **rest)


def _rho_state(rho: Rho | None) -> dict[str, Any] | None:
    if rho is None or not is_dataclass(rho):
        return None
    family = next((name for name, kind in FAMILIES.items() if type(rho) is kind), None)
    return {"family": family or reference_to(type(rho)), "fields": asdict(rho)}


def _rho(state: dict[str, Any] | None) -> Rho | None:
    if state is None or state["family"] is None:
        return None
    kind = FAMILIES.get(state["family"]) or imported(state["family"])
    return kind(**state["fields"]) if isinstance(kind, type) and issubclass(kind, Rho) else None


def write(fit: Fit, stream: IO[bytes]) -> None:
    writer = Writer()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "state": writer(_state(fit)),
        "arrays": len(writer.arrays),
    }
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("state.json", json.dumps(document))
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(stream: IO[bytes], source: str) -> Fit:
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
            return _restore(Reader([np.load(member, allow_pickle=False) for member in members])(document["state"]))
    except StorageError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        ValueError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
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
