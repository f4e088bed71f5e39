"""Results that release 0.1.0 saved open whole, and its checkpoints resume. Only public names are used."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from common import assert_right
from released_models import BATCH, CASES, MOVES_SEEN, ROUNDS, contents, evidence_of_one_peak, means

import chmc_ns

FOLDER = Path(__file__).parent / "data" / "0.1.0"
RECORDED = json.loads((FOLDER / "recorded.json").read_text())


@pytest.fixture(params=CASES)
def name(request):
    with jax.enable_x64(CASES[request.param].float64):
        yield request.param


def test_a_result_opens_whole(name):
    result = chmc_ns.load(FOLDER / f"{name}_result.npz")
    assert contents(result).items() >= RECORDED[name]["contents"].items()
    np.testing.assert_allclose(means(result), RECORDED[name]["means"], rtol=1e-5)
    assert_right(result, CASES[name].log_evidence)
    assert len(result.modes()) == (2 if name == "modes" else 1) and "Reliable" in str(result)


def test_a_batch_opens_whole():
    batch = chmc_ns.load(FOLDER / "batch_result.npz")
    assert contents(batch).items() >= RECORDED["batch"]["contents"].items()
    for index, log_evidence in enumerate(evidence_of_one_peak(BATCH)):
        assert_right(jax.tree.map(lambda x, index=index: x[index], batch), log_evidence)


def test_a_checkpoint_resumes(name, tmp_path):
    case, path = CASES[name], shutil.copy(FOLDER / f"{name}_checkpoint.npz", tmp_path)
    with np.load(path) as file:
        dead = file["store/record/log_likelihood"].ravel()
    # A run that started afresh would stop after one round.
    with pytest.warns(chmc_ns.UnreliableWarning):
        assert len(case.run(checkpoint=path, max_iterations=1).diagnostics.acceptance_rate) == ROUNDS

    MOVES_SEEN.clear()
    result = case.run(checkpoint=path)
    assert_right(result, case.log_evidence, largest_error=0.06)
    np.testing.assert_array_equal(result.record.log_likelihood[: len(dead)], dead)
    if name == "kernel":
        assert min(MOVES_SEEN) == 2 * ROUNDS  # each round of that release made two moves
    if name == "modes":
        assert len(result.modes()) == 2
