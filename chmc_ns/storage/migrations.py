"""Bring the arrays of an older checkpoint up to the present format. A result's needs no change."""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def migrated(version: int, arrays: Arrays, blank: dict[str, Any]) -> Arrays:
    """`blank` holds the arrays of the same run before it starts."""
    if version == 1:
        arrays = _from_version_1(arrays, blank)
    if version < 3:
        arrays = _with_fresh_kernel(arrays, blank) | {"num_new": np.asarray(blank["num_new"])}
    return arrays


def _from_version_1(old: Arrays, blank: dict[str, Any]) -> Arrays:
    # Version 1 never saved a run with flaws.
    new = {name: np.asarray(x) for name, x in blank.items() if name.startswith(("flaws/", "leads/"))}

    # It drew the starts of climbs afresh. The earliest points that it kept are the nearest thing.
    positions = [*old["store/blocks/position"][np.argsort(old["store/blocks/iteration"])], old["live/position"]]
    new["leads/positions"] = np.resize(np.concatenate(positions), blank["leads/positions"].shape)
    new["totals/last_round"] = old["totals/num_evaluations"] // np.maximum(old["iteration"], 1)
    return old | new


def _with_fresh_kernel(old: Arrays, blank: dict[str, Any]) -> Arrays:
    """Our kernel tunes itself again, also inside a kernel of the user's. The rest of that one's state is kept."""
    ours = tuple(name.removesuffix("settings/step_size") for name in old if name.endswith("settings/step_size"))
    ours = tuple(prefix for prefix in ours if prefix + "relabelled" in blank)
    return old | {name: np.asarray(x) for name, x in blank.items() if name.startswith(ours)}
