"""Derived values that a NumPy likelihood returns beside log L. They are kept for every call, and so cost no more."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial import KDTree

SAME_POINT = 1e-12  # derived: in the cube, far above the rounding by which two compiled programs differ
POINTS, VALUES = "extras/points", "extras/values/"  # their names in a checkpoint


@dataclass
class Extras:
    parts: list[dict[str, np.ndarray]] = field(default_factory=list)  # each is like `arrays()`
    dropped: bool = False  # whether any were not numbers by name

    def add(self, u: np.ndarray, extras: Any, vectorized: bool) -> None:
        if extras is None:
            return
        named = extras if isinstance(extras, Mapping) else {"blob": extras}
        part = {}
        for name, value in named.items():
            try:
                rows = np.array(value if vectorized else [value])
            except ValueError:  # as for a ragged list
                rows = np.array(None)
            if rows.dtype.kind in "biuf" and rows.shape[:1] == (len(u),):
                part[f"{VALUES}{name}"] = rows
        self.dropped |= len(part) < len(named)
        self.parts += [part | {POINTS: u.copy()}] * bool(part)

    def arrays(self) -> dict[str, np.ndarray]:
        """The points, and a column for each name. It is NaN where a call gave no value, or one of another shape."""
        parts = list(self.parts)
        shapes = {name: rows.shape[1:] for part in parts for name, rows in part.items()}

        def column(part: dict[str, np.ndarray], name: str) -> np.ndarray:
            shape = len(part[POINTS]), *shapes[name]
            return part[name] if name in part and part[name].shape == shape else np.full(shape, np.nan)

        joined = {name: np.concatenate([column(part, name) for part in parts], dtype=float) for name in shapes}
        self.parts[: len(parts)] = [joined] * bool(joined)
        return joined

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """From those of a checkpoint."""
        part = {name: rows for name, rows in arrays.items() if name.startswith((POINTS, VALUES))}
        self.parts += [part] * bool(part)

    def at(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the values at these points of the cube, or NaN where no call gave any."""
        if not (columns := self.arrays()):
            return {}
        rows = KDTree(columns[POINTS]).query(u, distance_upper_bound=SAME_POINT)[1]  # one past the end if none is near
        return {
            name.removeprefix(VALUES): np.concatenate([values, np.full_like(values[:1], np.nan)])[rows]
            for name, values in columns.items()
            if name != POINTS
        }
