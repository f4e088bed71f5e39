"""Save and load results, and write them as PolyChord's text files.

`save`, `load` and `save_polychord` are public. A result is stored as named arrays and a JSON description of its tree,
which `archive` puts in one file, so loading needs no model and no pickle. docs/files.md describes the format.
"""

import os
import re
from collections import namedtuple
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from chmc_ns.core.target import Tuning
from chmc_ns.model.ranges import Ranges
from chmc_ns.nested.quadrature import Record
from chmc_ns.nested.store import Round
from chmc_ns.priors.names import distinct
from chmc_ns.priors.passengers import Passenger
from chmc_ns.results import exports
from chmc_ns.results.diagnostics import Diagnostics
from chmc_ns.results.fields import Refinement
from chmc_ns.results.result import Result, is_wider_than_jax, require_single
from chmc_ns.storage import archive

# The classes that a saved tree may name, and that `load` rebuilds.
_OWN = {kind.__name__: kind for kind in (Result, Diagnostics, Record, Round, Tuning, Refinement, Ranges)}
_CHAIN_COLUMNS = "logL", "chain"  # what anesthetic adds to files that have no dead points
# Without these, GetDist takes the rows for a Markov chain: it cuts a burn-in, and reads their order as correlation.
_PROPERTIES = b"sampler=nested\nburn_removed=T\n"
_NUMBER = "%.17e"  # with fewer digits, rounding makes false ties
_OWN_TABLE = rb"-?\d\.\d{17}e[+-]\d+ |(-?inf|nan) |$"  # how a table of such numbers begins
# How each file begins if we wrote it. We write no live points, but anesthetic would join them to our dead ones.
_OWN_BEGINNINGS = {
    ".properties.ini": rb"sampler=nested\s+burn_removed=T\s+$",
    ".paramnames": b"",
    ".ranges": b"",
    ".txt": _OWN_TABLE,
    "_dead-birth.txt": _OWN_TABLE,
    "_phys_live-birth.txt": None,
}


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result, single or batched, to one file that plain NumPy can open."""
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}. The order is save(path, result).")
    arrays: dict[str, np.ndarray] = {}
    archive.write(path, "result", {"tree": _describe(result, "", arrays)}, arrays)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `save` wrote. No model is needed."""
    header, arrays = archive.read(path, "result")
    with archive.blamed_on(path):
        result = _build(header["tree"], arrays)
        _check(result)
    return result if is_wider_than_jax(result) else jax.device_put(result)


def _describe(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Describe a tree's structure for JSON, and put its leaves into `arrays`, named by their paths below `name`."""
    if node is None or isinstance(node, str):
        return node
    if isinstance(node, Passenger):
        return None
    if jax.tree_util.all_leaves([node]):
        name = archive.storable(name)
        while name in arrays:
            name += "_"
        arrays[name] = np.asarray(node)
        return {"kind": "array", "name": name}
    if type(node) in _OWN.values():
        kind, names = type(node).__name__, getattr(node, "_fields", None) or [f.name for f in fields(node)]
        children = [(field, getattr(node, field)) for field in names]
    elif hasattr(node, "_fields"):
        kind, children = f"namedtuple {type(node).__name__}", list(node._asdict().items())
    elif isinstance(node, list | tuple):
        kind, children = "list" if isinstance(node, list) else "tuple", list(enumerate(node))
    else:  # a class of the user's cannot be rebuilt without its code, so it becomes a dictionary
        below = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        kind, children = "dict", [(_key(path[0]), child) for path, child in below]
    prefix = name and name + "/"
    return {
        "kind": kind,
        "children": [[key, _describe(child, f"{prefix}{key}", arrays)] for key, child in children],
    }


def _key(entry: Any) -> str | int:
    """Give the dictionary key that stands for one step of a pytree path."""
    key = getattr(entry, "key", None)
    return key if isinstance(key, str | int) else jax.tree_util.keystr((entry,), simple=True)


def _build(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Rebuild a tree from what `_describe` gave, and its arrays."""
    if node is None or isinstance(node, str):
        return node
    kind = node["kind"]
    if kind == "array":
        return arrays[node["name"]]
    children = {key: _build(child, arrays) for key, child in node["children"]}
    if kind.startswith("namedtuple "):
        return _namedtuple(kind.removeprefix("namedtuple "), tuple(children))(**children)
    if kind in _OWN:
        return _OWN[kind](**children)
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())


def _check(result: Any) -> None:
    """Raise ValueError unless the parts of a result fit together, so that damage shows on loading and not later."""
    if not isinstance(result, Result) or not isinstance(result.diagnostics, Diagnostics):
        raise ValueError("it holds no result")
    diagnostics, refinement, batch = result.diagnostics, result.refinement, result.log_evidence.shape
    kinds = (result.record, Record), (diagnostics.rounds, Round), (diagnostics.rounds.tuning, Tuning)
    if not all(isinstance(*pair) for pair in kinds) or not isinstance(refinement, Refinement | None):
        raise ValueError("a part of the result is of the wrong kind")
    if not all(isinstance(x, np.ndarray) and x.dtype.char not in "gG" for x in jax.tree.leaves(result)):
        raise ValueError("a field is not an array that JAX can hold")

    def require(shape: tuple[int, ...], kinds: str, **parts: Any) -> None:
        """Raise unless each part has this shape after the batch axes, and a dtype of one of these `kinds`."""
        for name, x in parts.items():
            if not isinstance(x, np.ndarray) or x.shape != (*batch, *shape) or x.dtype.kind not in kinds:
                raise ValueError(f"{name} is not an array of the right shape and type")

    def named(part: Any, names: str) -> dict[str, Any]:
        return {name: getattr(part, name) for name in names.split()}

    count, dim = result.positions.shape[len(batch) :]
    rounds = diagnostics.rounds._asdict()
    rounds |= rounds.pop("tuning")._asdict()
    require((), "f", **named(result, "log_evidence log_evidence_error information"))
    require((), "biu", **named(result, "status reliable"), faults=diagnostics.faults)
    require((), "iuf", num_evaluations=result.num_evaluations, num_nan=diagnostics.num_nan)
    require((), "f", **named(diagnostics, "insertion_p_value rank_memory position_memory extra_variance"))
    require((), "f", missed_log_evidence=diagnostics.missed_log_evidence)
    require((), "biuf", **(refinement._asdict() if refinement else {}))
    require(diagnostics.insertion_ranks.shape[-1:], "iuf", insertion_ranks=diagnostics.insertion_ranks)
    require((count,), "f", **named(result, "log_weights log_likelihood log_likelihood_birth"))
    require((dim,), "b", periodic=result.periodic)
    require(result.record.draws.shape[-1:], "iuf", **result.record._asdict())
    require(diagnostics.rounds.log_volume.shape[-1:], "biuf", **rounds)
    if result.positions_log_prior is not None:
        require((count,), "f", positions_log_prior=result.positions_log_prior)
    require((count,), "b", **{name: x for name, x in named(result, "added half").items() if x is not None})
    if result.source_size is not None:
        require((), "f", source_size=result.source_size)
    if diagnostics.scouted is not None:
        require((), "b", scouted=diagnostics.scouted)
    if diagnostics.searched_share is not None:
        require((), "f", searched_share=diagnostics.searched_share)
    if result.ranges is not None:
        if not isinstance(result.ranges, Ranges):
            raise ValueError("ranges is of the wrong kind")
        lows, highs, periodic = map(jax.tree.leaves, result.ranges)
        if len(set(map(jax.tree.structure, result.ranges))) > 1:
            raise ValueError("the parts of ranges do not match")
        for low, high, is_angle in zip(lows, highs, periodic, strict=True):
            require(low.shape[len(batch) :], "f", low=low, high=high)
            require(low.shape[len(batch) :], "b", periodic=is_angle)
    if result.rows is not None:
        require((count,), "i", rows=result.rows)
        if np.any(result.rows >= result.record.draws.shape[-1]):
            raise ValueError("rows points past the record")
    if {x.shape[: len(batch) + 1] for x in jax.tree.leaves(result.samples)} != {(*batch, count)}:
        raise ValueError("the samples do not match their weights")


@cache
def _namedtuple(name: str, names: tuple[str, ...]) -> Any:
    """Make one class for each name and set of fields, so that results from several files have the same structure."""
    return namedtuple(name, names)


def save_polychord(root: str | os.PathLike[str], result: Result) -> None:
    """Write PolyChord's text files for GetDist and anesthetic. Their names begin with `root`.

    They replace those of an earlier call. If another program has files at this root, it raises FileExistsError.
    """
    require_single(result)
    if theirs := _files_of_others(root):
        raise FileExistsError(
            f"{', '.join(theirs)} did not come from save_polychord, and would be overwritten or read as part of "
            "this result. Nothing was written. Give another root, or move them."
        )
    names, values, weights, level = exports.weighted_samples(result)
    Path(root).parent.mkdir(parents=True, exist_ok=True)
    Path(f"{root}.properties.ini").write_bytes(_PROPERTIES)  # first, since it marks the root as ours
    Path(f"{root}_dead-birth.txt").unlink(missing_ok=True)  # this result may have none
    plain = distinct(names, exports.plain_name, _CHAIN_COLUMNS if result.rows is None else exports.NESTED_COLUMNS)
    lines = [f"{short}\t{exports.label(name)}\n" for short, name in zip(plain, names, strict=True)]
    Path(f"{root}.paramnames").write_text("".join(lines), "utf-8")
    lines = [
        " ".join([name, *("N" if end is None else repr(end) for end in ends), *["periodic"] * periodic]) + "\n"
        for name, (*ends, periodic) in exports.getdist_ranges(result, names, plain).items()
    ]
    Path(f"{root}.ranges").write_text("".join(lines), "utf-8")
    # GetDist reads the second column as -log posterior. anesthetic, if it finds no dead points, reads it as -log L.
    posterior = None if result.rows is None else exports.log_posterior(result)
    second = -(level if posterior is None else posterior)
    np.savetxt(f"{root}.txt", np.column_stack([weights / weights.max(), second, values]), _NUMBER)
    if result.rows is not None:
        dead = exports.dead_points(result)
        birth = np.maximum(dead.birth, exports.LOG_ZERO)
        np.savetxt(f"{root}_dead-birth.txt", np.column_stack([dead.values, dead.log_likelihood, birth]), _NUMBER)


def _files_of_others(root: str | os.PathLike[str]) -> list[str]:
    """List the files at this root that `save_polychord` did not write. Without its properties file, that is all."""
    found = {ending: path for ending in _OWN_BEGINNINGS if (path := Path(f"{root}{ending}")).exists()}

    def is_own(ending: str) -> bool:
        with found[ending].open("rb") as file:
            pattern = _OWN_BEGINNINGS[ending]
            return pattern is not None and re.match(pattern, file.read(2 * len(_PROPERTIES))) is not None

    marked = ".properties.ini" in found and is_own(".properties.ini")
    return [str(path) for ending, path in found.items() if not (marked and is_own(ending))]
