"""Bring the arrays of an older checkpoint up to the present format.

`checkpoint` and `folder` call these with the version that the file states. Saved results need no migration.
"""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def migrated(version: int, arrays: Arrays, blank: dict[str, Any]) -> Arrays:
    """Convert the arrays of a checkpoint of this `version`.

    `blank` holds the arrays of the same run before it starts, which fill in what the old format lacks.
    """
    if version == 1:
        arrays = _from_version_1(arrays, blank)
    if version < 3:
        arrays = _with_fresh_kernel(arrays, blank) | {"num_new": np.asarray(blank["num_new"])}
    return arrays


def migrated_part(version: int, arrays: Arrays) -> Arrays:
    """Convert the arrays of one file in a catalogue's folder."""
    if version < 4:  # its search did not record how much of the prior it covered
        return arrays | {"results/diagnostics/searched_share": np.ones_like(arrays["results/log_evidence"])}
    return arrays


def _from_version_1(old: Arrays, blank: dict[str, Any]) -> Arrays:
    """Add what version 1 did not save: the flaws, and the cost of the last round."""
    # Version 1 never saved a run with flaws.
    new = {name: np.asarray(x) for name, x in blank.items() if name.startswith("flaws/")}
    new["totals/last_round"] = old["totals/num_evaluations"] // np.maximum(old["iteration"], 1)
    return old | new


def _with_fresh_kernel(old: Arrays, blank: dict[str, Any]) -> Arrays:
    """Reset the state of `ConstrainedHMC`, so that it tunes itself again.

    If it is inside a kernel of the user's, the rest of that kernel's state is kept.
    """
    ours = tuple(name.removesuffix("settings/step_size") for name in old if name.endswith("settings/step_size"))
    ours = tuple(prefix for prefix in ours if prefix + "relabelled" in blank)
    return old | {name: np.asarray(x) for name, x in blank.items() if name.startswith(ours)}
