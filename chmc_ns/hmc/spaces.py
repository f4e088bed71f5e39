"""Fit the geometry of a move, and sweep with the cheapest form of it that will do."""

from dataclasses import replace
from functools import partial

from jax import Array, lax

from chmc_ns.core.devices import any_lane
from chmc_ns.core.target import Target
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.modes import fit_modes
from chmc_ns.hmc.chains import Batch, Plan, sweeps
from chmc_ns.hmc.moves import Chain, Space
from chmc_ns.hmc.watch import LOW_DIM

ONE_MODE_PAYS_FROM = 7  # dimensions: below this, a factor for each chain costs no more than one for all
DIAGONAL_PAYS_FROM = 65  # dimensions: below this, a matrix product costs no more than the rest of a step


def fit_space(target: Target, points: Array, usable: Array, room: int, search: Array | bool) -> tuple[Space, Array]:
    """The space, with up to `room` modes; and whether there are several."""
    seam = None
    if target.periodic.any():
        seam = find_seam(points, usable, target.periodic)
        points = unroll(points, seam, target.periodic)
    modes = fit_modes(points, usable, room, search, rare=points.shape[1] <= LOW_DIM)
    return Space(target, modes.metric, seam), modes.several


def cheapest_sweeps(key: Array, space: Space, chains: Chain, plan: Plan) -> Batch:
    """The choice is made here, once, so that a leapfrog step holds no branch."""
    metric, dim = space.metric, chains.position.shape[1]

    def either(needed: Array, general: Space, special: Space) -> Batch:
        return lax.cond(
            any_lane(needed),
            partial(sweeps, key, general, chains, plan),
            partial(cheapest_sweeps, key, special, chains, plan),
        )

    if metric.room > 1 and dim >= ONE_MODE_PAYS_FROM:
        return either(metric.num_modes > 1, space, replace(space, metric=metric.first()))
    if metric.shapes.factor is not None and dim >= DIAGONAL_PAYS_FROM:
        return either(metric.shapes.dense[0], space, replace(space, metric=metric.diagonal()))
    return sweeps(key, space, chains, plan)
