"""Stored files: versioned, written atomically, and read without running any code."""

from __future__ import annotations

import os
import pickle
import uuid
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import torch

from .errors import FormatError

FilePath: TypeAlias = str | os.PathLike[str]


def write_file(path: FilePath, kind: str, version: int, content: dict[str, Any]) -> None:
    """Replace ``path`` in one step, so that it is never seen half written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{path} is not a regular file, so it cannot be replaced.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "wb") as file:
            torch.save({"format": f"torch_erm {kind}", "version": version, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_file(path: FilePath, kind: str, version: int) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            # torch does not verify the archive's checksums, and would load damaged weights in silence.
            if (damaged := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {damaged}")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, ValueError, EOFError, OSError) as error:
            cause = type(error).__name__
            raise FormatError(f"{path}: it is damaged, or not a torch_erm {kind} file ({cause}).") from None
    if not isinstance(content, dict) or content.get("format") != f"torch_erm {kind}":
        raise FormatError(f"{path}: it is not a torch_erm {kind} file.")
    if content.get("version") != version:
        raise FormatError(f"{path}: it has format version {content.get('version')}; this release reads {version}.")
    return content
