"""Damaged files are named as such, and writing damages nothing."""

import io
import json
import os
import stat
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from common import assert_same, run

import chmc_ns
from chmc_ns.storage import archive

DATA = Path(__file__).parent / "data"
RESULT, CHECKPOINT = DATA / "result_v1.npz", DATA / "checkpoint_v1.npz"
OURS = "Restore it from a copy|Check the path|Upgrade chmc_ns"


def rewritten(source, path, header=(), arrays=()):
    """A well-formed zip with these entries changed, or left out where they are None."""
    with np.load(source) as file:
        old = dict(file)
    text = json.dumps(json.loads(str(old["header"])) | dict(header))
    with open(path, "wb") as file:
        np.savez(file, **{name: x for name, x in (old | {"header": text} | dict(arrays)).items() if x is not None})
    return path


def test_random_damage_is_refused_or_harmless(tmp_path):
    rng, good, whole, refused = np.random.default_rng(0), RESULT.read_bytes(), chmc_ns.load(RESULT), 0
    # Bytes of the data only ever fail the checksum, so aim at those that describe them.
    starts = [member.header_offset for member in zipfile.ZipFile(RESULT).infolist()]
    structure = np.r_[np.add.outer(starts, np.arange(190)).ravel(), good.index(b"PK\1\2") : len(good)]
    for _ in range(400):
        bad = np.frombuffer(good, np.uint8).copy()
        bad[rng.choice(structure, 2)] = rng.integers(256, size=2)
        (tmp_path / "bad").write_bytes(bad[: rng.integers(len(bad)) if rng.random() < 0.1 else None])
        try:
            assert_same(chmc_ns.load(tmp_path / "bad"), whole)
        except ValueError as error:
            assert type(error) is ValueError and str(tmp_path) in str(error)
            refused += 1
    assert 200 < refused < 400


def test_every_array_and_node_of_a_result_is_checked(tmp_path):
    header, arrays = archive.read(RESULT, "result")
    changes = [{"arrays": {name: x}} for name in arrays for x in (None, np.array("text"))]
    changes += [{"arrays": {name: np.zeros((2, 2))}} for name in arrays if "_parameters/" not in name]
    changes += [{"header": {"tree": tree}} for tree in (None, 3, [], "x", {"kind": 1, "children": []})]
    changes += [{"header": {"version": version}} for version in (np.inf, None, 0, [1])]
    changes += [{"arrays": {"header": "[" * 100_000}}, {"arrays": {"rows": arrays["rows"] + 1}}]
    fields = header["tree"]["children"]
    for i, (name, _) in enumerate(fields):
        for node in "text", {"kind": "list", "children": []}:
            tree = {"kind": "Result", "children": [*fields[:i], [name, node], *fields[i + 1 :]]}
            changes.append({"header": {"tree": tree}})
    for change in changes:
        with pytest.raises(ValueError, match=OURS):
            chmc_ns.load(rewritten(RESULT, tmp_path / "bad", **change))


def test_an_array_that_declares_more_than_it_holds_is_not_allocated(tmp_path):
    declaration, path = io.BytesIO(), rewritten(RESULT, tmp_path / "bad", arrays={"positions": None})
    np.lib.format.write_array_header_1_0(declaration, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)})
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("positions.npy", declaration.getvalue())
    tracemalloc.start()
    with pytest.raises(ValueError, match="positions.npy declares"):
        chmc_ns.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_every_array_and_size_of_a_checkpoint_is_checked(tmp_path):
    with pytest.warns(chmc_ns.UnreliableWarning):
        run(num_live=100, max_iterations=3, checkpoint=tmp_path / "good")
    arrays = archive.read(tmp_path / "good", "checkpoint")[1]
    del arrays["args"]  # it is optional
    changes = [{"header": {name: x}} for name in ("capacity", "slots", "run") for x in (10**12, 0, 2, None, "9", {})]
    for name, x in arrays.items():
        changes += [{"arrays": {name: bad}} for bad in (None, np.stack([x, x]))]
    changes += [{"arrays": {name: arrays[name].astype(np.float32)}} for name in ("key", "live/position", "probes")]
    changes += [{"arrays": {"iteration": np.int64(n)}} for n in (-1, 4, 10**12)]
    changes += [{"arrays": {"args": np.zeros(2)}}]
    for change in changes:
        with pytest.raises(ValueError, match=OURS):
            run(num_live=100, checkpoint=rewritten(tmp_path / "good", tmp_path / "bad", **change))


def test_a_file_that_was_compressed_opens(tmp_path):
    with np.load(RESULT) as file:
        np.savez_compressed(tmp_path / "small.npz", **file)
    assert_same(chmc_ns.load(tmp_path / "small.npz"), chmc_ns.load(RESULT))


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_permissions_and_clears_what_a_kill_left(tmp_path, mode):
    for name in "run", "run.partial", "run.0123abcd.partial", "run.b.partial":
        (tmp_path / name).touch()
    (tmp_path / "run").chmod(mode)
    chmc_ns.save(tmp_path / "run", chmc_ns.load(RESULT))
    assert stat.S_IMODE((tmp_path / "run").stat().st_mode) == mode
    assert sorted(os.listdir(tmp_path)) == ["run", "run.b.partial"]


def test_two_writers_at_once_leave_one_whole_file(tmp_path, monkeypatch):
    def overtake(descriptor):
        monkeypatch.undo()
        archive.write(tmp_path / "run", "result", {}, {"x": np.ones(3)})

    monkeypatch.setattr(os, "fsync", overtake)
    archive.write(tmp_path / "run", "result", {}, {"x": np.zeros(1000)})
    assert archive.read(tmp_path / "run", "result")[1]["x"].tolist() == [1, 1, 1]
    assert os.listdir(tmp_path) == ["run"]
