"""Fit the geometry of a move, and sweep with the cheapest form of it that will do."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.devices import any_lane
from chmc_ns.core.target import Target
from chmc_ns.geometry.bend import can_bend, fit_bend, no_bend
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.metric import Metric
from chmc_ns.geometry.modes import fit_modes, room_for_modes
from chmc_ns.geometry.slide import fit_slide
from chmc_ns.geometry.warp import Warp
from chmc_ns.hmc.chains import Batch, Plan, sweeps
from chmc_ns.hmc.moves import Chain, Space
from chmc_ns.hmc.watch import LOW_DIM

ONE_MODE_PAYS_FROM = 7  # dimensions: below this, a factor for each chain costs no more than one for all
DIAGONAL_PAYS_FROM = 65  # dimensions: below this, a matrix product costs no more than the rest of a step


class Features(NamedTuple):
    """Parts of the geometry that most runs never need."""

    modes: bool | Array
    bends: bool | Array


EVERYTHING = Features(modes=True, bends=True)


@dataclass(frozen=True)
class Geometry:
    """A target, and all that was fitted to it. Chains move in the coordinates of the warp."""

    target: Target
    warp: Warp
    metric: Metric
    seam: Array | None  # (dim,) where periodic coordinates are cut open
    apart: Array  # () points outside the largest mode, even if the metric has no room for a second

    @property
    def bent(self) -> Array:
        return jnp.asarray(False) if self.warp.bend is None else self.warp.bend.does_anything

    def space(self) -> Space:
        return Space(warped(self.target, self.warp), self.metric, self.seam)

    def chain(self, position: Array, level: Array) -> Chain:
        return self.space().chain(self.warp.from_position(position)[0], level)

    def position(self, chain: Chain) -> Array:
        return self.warp.to_position(chain.position)[0]


def fit_geometry(target: Target, points: Array, usable: Array, compiled: Features, wanted: Features) -> Geometry:
    """Fit those of the `wanted` features that are `compiled`. A search for modes is made either way."""
    (size, dim), hierarchy = points.shape, target.hierarchy
    warp, seam = Warp(), None
    if hierarchy is not None:
        batched = hierarchy._replace(anchors=jax.vmap(hierarchy.anchors))
        slide = fit_slide(batched, points, usable)
        warp, points = Warp(hierarchy, slide), slide.from_position(batched, points)[0]
    if compiled.bends and can_bend(size, target.smooth):
        usable &= jnp.isfinite(points).all(1)
        bend = xp.when(wanted.bends, partial(fit_bend, points, usable, target.smooth), no_bend(points[0]))
        warp, points = replace(warp, bend=bend), bend.from_position(points)[0]
    if not warp.is_identity:
        usable &= jnp.isfinite(points).all(1)
    if target.periodic.any():
        seam = find_seam(jnp.where(usable[:, None], points, 0), usable, target.periodic)
        points = unroll(points, seam, target.periodic)
    modes = fit_modes(points, usable, room_for_modes(dim) if compiled.modes else 1, wanted.modes, rare=dim <= LOW_DIM)
    return Geometry(target, warp, modes.metric, seam, modes.apart)


def warped(target: Target, warp: Warp) -> Target:
    """The same distribution, in the coordinates of the warp."""
    if warp.is_identity:
        return target

    def position(u: Array) -> Array:
        return warp.to_position(u)[0]

    def log_density(u: Array) -> Array:
        x, log_jacobian = warp.to_position(u)
        return target.log_density(x) + log_jacobian

    def level_and_gradient(u: Array) -> tuple[Array, Array]:
        x, pull_back = jax.vjp(position, u)
        level, gradient = target.level_and_gradient(x)
        return level, pull_back(gradient)[0]

    def normals(u: Array) -> Array:
        x, pull_back = jax.vjp(position, u)
        return jax.vmap(pull_back)(target.normals(x))[0]  # type: ignore[misc]

    changed = replace(
        target,
        log_density=log_density,
        walls=target.walls and (lambda u: target.walls(position(u))),  # type: ignore[misc]
        normals=target.normals and normals,
        hierarchy=None,
    )
    if not target.has_level:
        return changed
    return replace(changed, level=lambda u: target.level(position(u)), level_and_gradient=level_and_gradient)


def cheapest_sweeps(key: Array, geometry: Geometry, chains: Chain, plan: Plan) -> Batch:
    """The choice is made here, once, so that a leapfrog step holds no branch."""
    metric, dim = geometry.metric, chains.position.shape[1]

    def either(needed: Array, simpler: Geometry) -> Batch:
        return lax.cond(
            any_lane(needed),
            partial(sweeps, key, geometry.space(), chains, plan),
            partial(cheapest_sweeps, key, simpler, chains, plan),
        )

    if geometry.warp.bend is not None:
        return either(geometry.bent, replace(geometry, warp=replace(geometry.warp, bend=None)))
    if metric.room > 1 and dim >= ONE_MODE_PAYS_FROM:
        return either(metric.num_modes > 1, replace(geometry, metric=metric.first()))
    if metric.shapes.factor is not None and dim >= DIAGONAL_PAYS_FROM:
        return either(metric.shapes.dense[0], replace(geometry, metric=metric.diagonal()))
    return sweeps(key, geometry.space(), chains, plan)
