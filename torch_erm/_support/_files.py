"""Stored files: versioned, written atomically, and read without running any code."""

from __future__ import annotations

import contextlib
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import torch

from ..errors import FormatError

FilePath: TypeAlias = str | os.PathLike[str]

# So much of the target's name goes into that of its partial file, which must stay within the file system's limit.
_NAME_LENGTH = 50
# In a zip entry's attributes. torch reads nothing of an entry that has it, and says nothing either.
_IS_FOLDER = 0x10


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a file that then takes the place of ``path`` in one step, so that ``path`` is never seen half written."""
    with _partial_file(path) as (file, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, target)
        _sync_folder(target.parent)


def require_writable(path: FilePath) -> None:
    """Raise now what ``replacing`` would raise after the work."""
    with _partial_file(path):
        pass


def write_file(path: FilePath, kind: str, version: int, content: dict[str, Any]) -> None:
    with replacing(path) as file, _with_checksums():
        try:
            torch.save({"format": f"torch_erm {kind}", "version": version, **content}, file)
        except RuntimeError as error:
            # After a failed write, torch trips over its own archive, and that hides the cause.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def read_file(path: FilePath, kind: str, newest_version: int) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            _verify(zipfile.ZipFile(file))
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except MemoryError:
            raise
        except Exception as error:
            # Damage can make either reader fail in nearly any way.
            cause = type(error).__name__
            raise FormatError(f"{path}: it is damaged, or not a torch_erm {kind} file ({cause}).") from None
    if not isinstance(content, dict) or content.get("format") != f"torch_erm {kind}":
        raise FormatError(f"{path}: it is not a torch_erm {kind} file.")
    if (version := content.get("version")) not in range(1, newest_version + 1):
        raise FormatError(f"{path}: it has format version {version}; this release reads up to {newest_version}.")
    return content


def _verify(archive: zipfile.ZipFile) -> None:
    """torch does not, and would load damaged weights in silence."""
    entries = archive.infolist()
    for entry in entries:
        is_cut = entry.compress_type == zipfile.ZIP_STORED and entry.compress_size != entry.file_size
        if is_cut or (entry.file_size and entry.external_attr & _IS_FOLDER):
            raise zipfile.BadZipFile(f"bad header of {entry.filename}")
    # torch can be set to write no checksums, which leaves all of them 0.
    if any(entry.CRC for entry in entries) and (damaged := archive.testzip()) is not None:
        raise zipfile.BadZipFile(f"bad checksum in {damaged}")


@contextlib.contextmanager
def _with_checksums() -> Iterator[None]:
    if getattr(torch.serialization, "get_crc32_options", lambda: True)():
        yield
        return
    torch.serialization.set_crc32_options(True)
    try:
        yield
    finally:
        torch.serialization.set_crc32_options(False)


@contextlib.contextmanager
def _partial_file(path: FilePath) -> Iterator[tuple[BinaryIO, Path]]:
    """Yield a new file beside the target, with its mode and owner; and the target. Errors name ``path``."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{path} is not a regular file, so it cannot be replaced.")
    partial = target.with_name(f".{target.name[:_NAME_LENGTH]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                _copy_permissions(target.stat(), partial)
            yield file, target
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    # Only root may give a file away, and some file systems have no modes.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(path, old.st_uid, old.st_gid)
    with contextlib.suppress(PermissionError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, before any older file is deleted. Not every system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
