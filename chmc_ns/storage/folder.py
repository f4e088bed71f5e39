"""The checkpoint of a catalogue: a folder that gains a file with each save, so that none is ever written twice."""

import errno
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from chmc_ns.results.batches import Table
from chmc_ns.storage import archive, identity
from chmc_ns.storage.migrations import migrated_part
from chmc_ns.storage.resuming import as_leader, changed_settings, named, read_for_team, refuse
from chmc_ns.storage.team import Team

KIND = "catalogue"
PART = re.compile(r"part_(\d+)\.npz")


def saved_precision(path: str | os.PathLike[str], team: Team) -> str | None:
    """Give the precision that the job in this folder began in, or None if it has saved nothing."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint is {path!r:.40}. Give the path of a folder, such as 'catalogue', or None.")
    for part in _parts(Path(path), team):
        header = read_for_team(file := _file(Path(path), part), KIND, team)[0]
        with archive.blamed_on(file):
            return header["run"]["precision"]
    return None


def _parts(path: Path, team: Team) -> list[int]:
    """List the numbers of the files that the leader sees in the folder, in order."""
    found = [PART.fullmatch(name) for name in os.listdir(path)] if team.leads and path.is_dir() else []
    own = np.array(sorted(int(match[1]) for match in found if match), np.int32)
    return np.frombuffer(team.share(own.tobytes()), np.int32).tolist()


def _file(path: Path, part: int) -> Path:
    return path / f"part_{part:06d}.npz"


class Folder:
    """Of the processes that share a mesh, only the leader touches it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        team: Team,
        table: Table,
        settings: dict[str, Any],
        summary: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`summary` gives that of the data of some objects."""
        self.path, self.team, self.table, self.settings, self.summary = Path(path), team, table, settings, summary
        self.unsaved: list[int] = []  # objects that have changed in the table
        self.next_part, self.written = 0, False

    def read(self) -> None:
        """Put the saved objects in the table. A later file has the later attempt."""
        if code := self.team.most(as_leader(self.team, self._make))[0]:
            problem = f"Cannot write the checkpoint {self.path}: {os.strerror(code)}."
            raise OSError(code, f"{problem} Give the path of a folder that can be written.")
        for part in _parts(self.path, self.team):
            self._read(_file(self.path, part))
            self.next_part, self.written = part + 1, True

    def refuse(self, differences: list[str]) -> None:
        refuse(self.path, self.team, differences)

    def write(self) -> None:
        """Add a file with the objects that have changed."""
        objects = np.unique(self.unsaved)
        arrays = {archive.storable(f"results/{name}"): x[objects] for name, x in named(self.table.results).items()}
        arrays |= {"objects": objects, "attempts": self.table.attempts[objects], "args": self.summary(objects)}
        archive.write(_file(self.path, self.next_part), KIND, {"run": self.settings}, arrays)
        self.unsaved, self.next_part = [], self.next_part + 1

    def _read(self, path: Path) -> None:
        header, arrays = read_for_team(path, KIND, self.team)
        with archive.blamed_on(path):
            differences = changed_settings(header["run"], self.settings)
        self.refuse(differences)
        with archive.blamed_on(path):
            objects, attempts, columns = arrays["objects"], arrays["attempts"], named(self.table.results)
            if objects.ndim != 1 or attempts.shape != objects.shape or objects.min() < 0:
                raise ValueError("its list of objects is not valid")
            same_data = identity.same_data(arrays["args"], self.summary(objects))
        self.refuse(["args differ"] * (not same_data))
        with archive.blamed_on(path):
            arrays = migrated_part(header["version"], arrays)
            for name, column in columns.items():
                saved = arrays[archive.storable(f"results/{name}")]
                if saved.shape != (len(objects), *column.shape[1:]) or saved.dtype != column.dtype:
                    raise ValueError(f"{name} is {saved.dtype}{list(saved.shape)}")
                column[objects] = saved
            self.table.attempts[objects] = attempts

    def _make(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
