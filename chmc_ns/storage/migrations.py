"""Bring the arrays of an older checkpoint up to the present format. A result's needs no change."""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def migrated(version: int, arrays: Arrays, blank: dict[str, Any]) -> Arrays:
    """`blank` holds the arrays of the same run before it starts. Version 3 changed results alone."""
    return _from_version_1(arrays, blank) if version == 1 else arrays


def _from_version_1(old: Arrays, blank: dict[str, Any]) -> Arrays:
    # Version 1 never saved a run with flaws.
    new = {name: np.asarray(x) for name, x in blank.items() if name.startswith(("flaws/", "leads/"))}

    # It drew the starts of scouts afresh. The earliest points that it kept are the nearest thing.
    positions = [*old["store/blocks/position"][np.argsort(old["store/blocks/iteration"])], old["live/position"]]
    new["leads/positions"] = np.resize(np.concatenate(positions), blank["leads/positions"].shape)
    new["totals/last_round"] = old["totals/num_evaluations"] // np.maximum(old["iteration"], 1)

    # Our kernel keeps its tuned settings and its memory. It begins a new tally, and searches for modes at once.
    for name in old:
        if name.endswith("quiet") and (prefix := name.removesuffix("quiet")) + "watch/alert" in blank:
            fresh = tuple(prefix + part for part in ("tally/", "watch/", "needs/"))
            new |= {name: np.asarray(x) for name, x in blank.items() if name.startswith(fresh)}
    return old | new
