"""Bring another sampler's draws into our coordinates, and refuse those that the prior cannot have given.

`evidence_from_draws` calls `positions_of` with the values that `points` has read. It works on the host.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator
from chmc_ns.intake.points import lacking
from chmc_ns.model.encoding import NUDGE, Encoder, Values, shapes_of
from chmc_ns.model.likelihood import Likelihood

# These are chosen. Of longer chains, evenly spaced draws are read: at most MOST_DRAWS, with MOST_NUMBERS in all.
MOST_DRAWS, MOST_NUMBERS = 20_000, 2e7
PROBES = 16  # positions at which the prior is decoded and encoded again, to show that it has an inverse
# A value is matched if it is missed by under LOOSE of the spread of its draws, plus ROUNDED of itself, which allows for
# a sampler that worked in float32.
LOOSE, ROUNDED = 0.01, 1e-5


def positions_of(key: Array, likelihood: Likelihood, draws: Values) -> np.ndarray:
    """Give positions of shape (chains, draws, dim), for values with those two leading axes.

    A draw that has rounded onto the edge of its prior has no position, so it repeats the one before.
    """
    model, random = likelihood.model, generator(key)
    chains, length = next(iter(draws.values())).shape[:2]
    stride = math.ceil(chains * length / min(MOST_DRAWS, MOST_NUMBERS / model.dim))
    values = {name: x[:, ::stride].reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    encoder = Encoder.of(key, likelihood, tuple(values))
    _check_inverse(encoder, random)

    table: Any = encoder.table(values)
    positions, inside = encoder.encode(table)
    allowed = LOOSE * table.std(0) + ROUNDED * np.abs(table)
    missed = ~(np.abs(encoder.at(positions) - table) <= allowed) & encoder.signs.any(0)
    if missed.any():
        row, column = np.argwhere(missed)[0]
        raise ValueError(
            f"{np.mean(missed.any(1)):.2%} of the draws lie outside the prior, such as one with "
            f"{_name_of(encoder, column)} = {table[row, column]:.8g}. Give the model that the draws came from, and "
            "give them in its own parameters, not in a sampler's unconstrained ones."
        )
    positions = positions[np.maximum.accumulate(np.where(inside, np.arange(len(inside)), np.argmax(inside)))]
    discrete = model.target().discrete
    if (stuck := np.flatnonzero((np.ptp(positions, axis=0) == 0) & ~discrete)).size:
        name = _name_of(encoder, np.argmax(encoder.signs[stuck[0]] != 0))
        raise ValueError(
            f"All draws of {name} are the same. Give draws of chains that have moved, or fix it in the model."
        )
    if discrete.any():
        positions += discrete * (random.random(positions.shape) - 0.5)
    return np.reshape(positions, (chains, -1, model.dim))


def _check_inverse(encoder: Encoder, random: np.random.Generator) -> None:
    """Refuse a prior for which the given parameters do not tell the position."""
    model, target = encoder.likelihood.model, encoder.likelihood.model.target()
    probes = encoder.base + ~target.discrete * random.uniform(-NUDGE, NUDGE, (PROBES, model.dim)) * 2
    apart = encoder.encode(encoder.at(probes)).positions - probes
    apart = np.where(target.periodic, np.sin(apart / 2), apart)
    lost = ~(np.abs(apart) < np.where(target.discrete, 1, LOOSE))
    # A few may fail where a parameter levels off in rounding.
    if lost.any(1).mean() < 0.5:
        return
    if (unread := [name for name in shapes_of(model) if name not in encoder.names]) and not encoder.signs.any(1).all():
        raise ValueError(lacking("draws", unread, list(encoder.names)))
    columns = np.flatnonzero(encoder.signs[np.argmax(lost.sum(0))])
    name = _name_of(encoder, columns[0]) if columns.size else ", ".join(encoder.names)
    raise ValueError(
        f"The prior transform cannot be inverted at {name:.200}: different points give the same parameters. So the "
        "draws cannot be placed in it. Give the prior as NumPyro distributions, or give one log density and no prior."
    )


def _name_of(encoder: Encoder, column: xp.Either) -> str:
    shapes = shapes_of(encoder.likelihood.model)
    return [name + str(list(index) or "") for name in encoder.names for index in np.ndindex(shapes[name])][column]
