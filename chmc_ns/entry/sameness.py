"""Whether log densities computed now are those that were stored, as far as log Z can tell."""

import numpy as np

# By bytes per number. Float32 needs more room, as the terms of a sum can be far larger than the sum.
NEGLIGIBLE = {4: 2e-3, 8: 1e-4}  # nats: log Z moves by no more than log L does, and its error is 0.01 or more
ROUNDING = {4: 1e-5, 8: 1e-10}  # relative: what another processor or order of summation does to a long sum
MOST_ROUNDING = 0.01  # nats: more than this among the best points would show in log Z, whatever its cause
LAST_PLACES = 4  # a number cannot be asked to repeat more closely than this many units in its last place
SHARE_OF_DEPTH = 1e-3  # a point far below the best has no weight, and this much leaves it about where it ranks


def gap(stored: np.ndarray, fresh: np.ndarray) -> float:
    """0.0 if two sets of log densities differ only by what cannot move log Z, or else their largest difference.

    NaN and -inf both mean ruled out. A point that is finite in only one set gives inf, and so do unlike shapes.
    """
    stored, fresh = np.asarray(stored), np.asarray(fresh)
    size = 4 if np.float32 in (stored.dtype, fresh.dtype) else 8
    old, new = (np.where(np.isnan(x), -np.inf, x.astype(float)) for x in (stored, fresh))
    finite = np.isfinite(old)
    if old.shape != new.shape or np.any(finite != np.isfinite(new)) or np.any(old[~finite] != new[~finite]):
        return np.inf
    if not finite.any():
        return 0.0
    old, new = old[finite], new[finite]
    with np.errstate(over="ignore", invalid="ignore"):
        difference, depth = np.abs(new - old), old.max() - old
        # Early in a run the best point is itself far from the posterior, which shows in how far the next ones lag.
        lag = np.maximum(depth, np.quantile(depth, 0.25, method="lower"))
        most = MOST_ROUNDING + LAST_PLACES * np.finfo(f"f{size}").eps * np.abs(old) + SHARE_OF_DEPTH * lag
        # Rounding of the data acts through the slope of log L, which grows as the root of the depth.
        allowed = NEGLIGIBLE[size] * np.sqrt(1 + depth) + np.minimum(ROUNDING[size] * np.abs(old), most)
    return 0.0 if np.all(difference <= allowed) else float(difference.max())
