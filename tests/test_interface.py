"""The names that the docs show keep working, and imports run one way."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest
from common import python

import chmc_ns

OPTIONS = (
    "key, log_likelihood, prior, *, args=(), num_live=None, num_delete=None, tolerance=0.01, min_depth=15.0, "
    "max_iterations=None, kernel=None, batch_size=None, mesh=None"
)
AFTERWARDS = "result, log_likelihood, prior, *, args=()"
SIGNATURES = {
    "run": f"{OPTIONS}, progress=None, checkpoint=None, checkpoint_seconds=60.0, target_error=0.01, "
    "max_evaluations=None, max_seconds=None, emulator=None, callback=None, guesses=None",
    "run_batch": (
        "key, log_likelihood, prior, *, args, in_axes=0, num_samples=1000, num_live=None, num_delete=None, "
        "tolerance=0.01, min_depth=None, max_iterations=None, kernel=None, batch_size=None, mesh=None, progress=None, "
        "checkpoint=None, checkpoint_seconds=0.0, target_error=0.01, max_evaluations=None, max_seconds=None, "
        "guesses=None"
    ),
    "evidence_from_draws": (
        "key, draws, log_likelihood, prior=None, *, args=(), target_error=0.01, max_evaluations=None, batch_size=None"
    ),
    "stack": "results",
    "Result.to_pandas": "self, quantiles=(0.05, 0.5, 0.95)",
    "init": OPTIONS,
    "step": "state",
    "finalise": "state",
    "ConstrainedHMC": "step_size=None, num_steps=None, num_trajectories=None, *, keep_kick=True",
    "Kernel.init": "self, dim",
    "Kernel.move": "self, key, state, target, seeds, others, usable",
    "leapfrog": (
        "target, position, momentum, step_size, num_steps, *, factor=1.0, exchange_above=inf, keep_kick=True, "
        "spare=False"
    ),
    "Points": "position, level",
    "sample_constrained": (
        "key, log_density, constraint, initial, *, num_samples=1000, num_chains=8, "
        "num_warmup=30, kernel=None, normal=None"
    ),
    "Prior": "sample, log_density, constraint=None, *, normal=None",
    "Prior.from_unit_cube": "transform, ndim, *, periodic=()",
    "from_numpyro": "model, *args, **kwargs",
    "from_numpy": "log_likelihood, prior_transform, ndim, *, vectorized=False, pool=None, periodic=(), names=None",
    "from_pymc": "model, *, deterministics=None",
    "Result.expectation": "self, f",
    "Result.resample": "self, key, n",
    "Result.simulate": "self, key, n",
    "Result.modes": "self",
    "Result.to_anesthetic": "self",
    "Result.to_getdist": "self",
    "Result.to_arviz": "self, key, n=2000, *, pointwise=None",
    "refine": f"key, {AFTERWARDS}, target_error=0.01, max_evaluations=None, batch_size=None",
    "reweight": f"key, {AFTERWARDS}, target_error=0.01, max_evaluations=None, batch_size=None",
    "sample_posterior": f"key, {AFTERWARDS}, effective_sample_size=10000, batch_size=None",
    "polish": f"{AFTERWARDS}, optimiser=None, num_steps=100, batch_size=None",
    "maximise_evidence": "key, evidence, initial, optimiser, *, num_steps=50",
    "merge": "results",
    "compare": "results, *, prior_probability=None",
    "save": "path, result",
    "load": "path",
    "save_polychord": "root, result",
    "plot_corner": "result, names=None, *, truth=None, log=(), other=None, labels=None",
    "plot_run": "result",
}
# Each room may import those before it.
ROOMS = ["core", "priors", "model", "adapters", "density", "hmc", "nested", "results", "second_stage"]
ROOMS += ["emulation", "storage", "engine", "intake", "host", "catalogue", "entry"]
SOURCE = Path(chmc_ns.__file__).parent


def test_public_names():
    others = {"Fault", "Move", "Periodic", "State", "Status", "Target", "Tuning", "UnreliableWarning"}
    assert set(chmc_ns.__all__) == {name.split(".")[0] for name in SIGNATURES} | others


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    value = chmc_ns
    for part in name.split("."):
        value = getattr(value, part)
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]})"


def test_codes_that_saved_files_hold():
    statuses = "RUNNING CONVERGED MAX_ITERATIONS STORE_FULL NO_SUPPORT INFINITE_LIKELIHOOD INVALID_PRIOR"
    statuses += " NOT_REPEATABLE MAX_EVALUATIONS MAX_SECONDS"
    faults = "NOT_CONVERGED SHORT_CHAINS INSERTION_RANKS PRECISION FEW_SURVIVORS RUNS_DISAGREE REFINEMENT_DISAGREES"
    assert [chmc_ns.Status[name] for name in statuses.split()] == list(range(10))
    assert [chmc_ns.Fault[name] for name in [*faults.split(), "MISSED_MODE", "OTHER_MODEL"]] == [
        2**bit for bit in range(9)
    ]


def imports(file):
    """Every module of ours that a file names, wherever it does so."""
    nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    paths = (SOURCE.parent / (name.replace(".", "/") + ".py") for name in names)
    return {path for path in paths if path.exists()}


def test_imports_run_one_way_and_never_in_a_circle():
    graph = {file: imports(file) for file in SOURCE.glob("*/*.py")}
    assert {file.parent.name for file in graph} == set(ROOMS)
    for file, used in graph.items():
        room = file.parent.name
        forbidden = {"hmc": {"model", "priors"}, "density": {"model", "priors"}, "nested": {"hmc", "density"}}
        assert {path.parent.name for path in used} <= set(ROOMS[: ROOMS.index(room) + 1]) - forbidden.get(
            room, set()
        ), file
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_changes_no_jax_setting_and_starts_no_back_end():
    code = "import jax; c = jax.config; old = dict(c.values); import chmc_ns; same = old.items() <= c.values.items(); "
    code += "c.update('jax_num_cpu_devices', 3); print(same and jax.device_count('cpu') == 3)"
    with python("-c", code) as job:
        assert job.communicate()[0].strip() == "True"
