"""The container of saved results and checkpoints: a NumPy .npz with a JSON header and no pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1


def write(path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one whole."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    text = json.dumps({"format": f"chmc_ns {kind}", "version": VERSION, **header})
    try:
        with open(partial, "wb") as file:
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = f"{path} is not a chmc_ns {kind}."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{foreign} It is empty, or not a .npz file. Check the path.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive) if "header" in archive else {}
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Restore it from a copy.") from error
    try:
        header = json.loads(str(arrays.pop("header")))
        found, version = header["format"], int(header["version"])
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{foreign} It has no chmc_ns header. Check the path.") from None
    if found != f"chmc_ns {kind}":
        raise ValueError(
            f"{foreign} It is a {found}. Open a result with load, and a checkpoint with run(..., checkpoint=path)."
        )
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade chmc_ns.")
    return header, arrays
