"""Bring the arrays of an older checkpoint up to the present format. A result's needs no change."""

import numpy as np

Arrays = dict[str, np.ndarray]


def migrated(version: int, arrays: Arrays) -> Arrays:
    return _from_version_1(arrays) if version == 1 else arrays


def _from_version_1(arrays: Arrays) -> Arrays:
    return arrays | {"totals/noise": np.zeros_like(arrays["log_volume"])}
