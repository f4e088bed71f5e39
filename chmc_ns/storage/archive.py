"""Write and read the container of saved results and checkpoints: a NumPy .npz with a JSON header and no pickle.

`files`, `checkpoint` and `folder` decide what goes in it. docs/files.md describes the format.
"""

import io
import json
import math
import os
import re
import secrets
import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 4
MOST_INFLATION = 1032  # the most that deflate can shrink data, in a file that a user has compressed


def write(path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a kill, a full disk or another writer leaves a whole one."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, old = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial"), _status(path)
    text = json.dumps({"format": f"chmc_ns {kind}", "version": VERSION, **header})
    try:
        with open(partial, "xb") as file:
            if old is not None:
                _copy_permissions(old, partial)
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        leftovers = _partials_of(path)
        os.replace(partial, path)
    except FileNotFoundError:
        # A writer that overlapped with this one finished first, and cleared this partial file away. Its file stands.
        if _status(path) in (None, old):
            raise
        return
    finally:
        partial.unlink(missing_ok=True)
    for leftover in leftovers:
        with suppress(OSError):
            leftover.unlink()


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """Give a file the group and the mode of the old one, as far as the file system and the user's groups allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _partials_of(path: Path) -> list[Path]:
    """List the partial files beside the path. A writer that is killed cannot remove its own, so the next one does."""
    pattern = re.compile(re.escape(path.name) + r"(\.[0-9a-f]{8})?\.partial")
    try:
        return [path.with_name(name) for name in os.listdir(path.parent) if pattern.fullmatch(name)]
    except PermissionError:
        return []


def storable(name: str) -> str:
    """Give the name as a zip file will keep it: valid UTF-8, and cut at a null character."""
    return zipfile.ZipInfo(name.encode(errors="replace").decode()).filename


@contextmanager
def blamed_on(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any error of a block that only decodes the file as damage. The parsers raise errors of a dozen types."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(f"{path} is damaged, or too large for the free memory. Free some, or use a copy.") from error
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise ValueError(f"{path} is truncated or damaged ({cause:.200}). Restore it from a copy.") from error


def read(
    path: str | os.PathLike[str], kind: str, content: bytes | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Give the header and the arrays. `content` stands in for a file that another process has read."""
    with open(path, "rb") if content is None else io.BytesIO(content) as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a chmc_ns {kind}. It is empty, or not a .npz file. Check the path.")
        with blamed_on(path):
            size = file.seek(0, os.SEEK_END)
            archive = zipfile.ZipFile(file)
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if sum(member.compress_size for member in members.values()) > size:
                raise ValueError("it lists more bytes than it holds")
            text = str(_array(archive, members.pop("header"), "U")) if "header" in members else ""
        header = _checked_header(text, path, kind)
        with blamed_on(path):
            return header, {name: _array(archive, member, "biufc") for name, member in members.items()}


def _checked_header(text: str, path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Parse the header, and refuse a file of another kind or of a later version."""
    foreign = f"{path} is not a chmc_ns {kind}."
    try:
        header = json.loads(text)
        found, version = header["format"], header["version"]
    except (KeyError, TypeError, ValueError, RecursionError):
        raise ValueError(f"{foreign} It has no chmc_ns header. Check the path.") from None
    if found != f"chmc_ns {kind}":
        raise ValueError(
            f"{foreign} It is a {found!s:.40}. "
            "Open a result with load, and a checkpoint with run(..., checkpoint=path), or its folder with run_batch."
        )
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r:.40}. Restore it from a copy.")
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade chmc_ns.")
    return header


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, kinds: str) -> np.ndarray:
    """Read one array. NumPy allocates whatever an array declares, so first see that the file holds as much."""
    inflation = 1 if member.compress_type == zipfile.ZIP_STORED else MOST_INFLATION
    npy = np.lib.format
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        declared = stream.tell() + math.prod(shape) * dtype.itemsize
        if declared != member.file_size or declared > inflation * member.compress_size:
            raise ValueError(f"{member.filename} declares the shape {shape}, which is not what it holds")
        if dtype.kind not in kinds or not dtype.itemsize:
            raise ValueError(f"{member.filename} has the type {dtype}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
