"""Saving the solver's state after each round, and resuming from it."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._counts import Margins
from .parts.terms import Terms

T = TypeVar("T")

#: Part of the fingerprint: raise it when the solver's state changes its form or meaning.
_LAYOUT = 3


class Checkpoint:
    """An .npz file that belongs to one problem and one set of settings."""

    def __init__(self, path: str | os.PathLike[str], margins: Margins, terms: Terms, settings: tuple) -> None:
        self._path = Path(path)
        if not self._path.parent.is_dir() or self._path.is_dir():
            raise ValueError(f"checkpoint={str(path)!r} must be a file in a folder that exists")
        Z = terms.joint.Z
        offsets = [terms.cell_offset, terms.gene_offset, *([] if terms.entry_offset is None else terms.entry_offset)]
        digest = hashlib.sha256(repr((_LAYOUT, terms.n_adjust, *settings)).encode())
        # X went through a QR decomposition, whose last bits depend on the processor.
        for array in (*margins, Z.indptr, Z.indices, Z.data, terms.X.round(6) + 0.0, *offsets):
            digest.update(np.ascontiguousarray(array, float).data)
        self._fingerprint = digest.hexdigest()

    def load(self, kind: type[T]) -> T | None:
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file:
                saved = dict(np.lib.npyio.NpzFile(file))
            fingerprint = str(saved["fingerprint"])
        except (KeyError, ValueError, zipfile.BadZipFile):
            raise ValueError(
                f"checkpoint={str(self._path)!r} exists but is not a checkpoint, or is damaged; name another file"
            ) from None
        if fingerprint != self._fingerprint:
            raise ValueError(
                f"checkpoint={str(self._path)!r} was written for other data or other arguments, or by another release; "
                "delete it to start again, or name another file"
            )
        return _restored(kind, saved, "state")

    def save(self, state: Any) -> None:
        partial = self._path.with_name(f".{self._path.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **dict(_arrays(state, "state")), fingerprint=self._fingerprint)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The leaves of nested dataclasses, by their paths."""
    if not is_dataclass(value):
        yield name, value
    for field in fields(value) if is_dataclass(value) else ():
        yield from _arrays(getattr(value, field.name), f"{name}.{field.name}")


def _restored(kind: Any, saved: dict[str, np.ndarray], name: str) -> Any:
    if name in saved:
        return saved[name]
    return kind(**{field.name: _restored(field.type, saved, f"{name}.{field.name}") for field in fields(kind)})
