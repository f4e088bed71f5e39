import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from importlib.metadata import version
from unittest import mock

# Compilation takes nearly all of the tests' time, and these flags cut it to a quarter. Subprocesses inherit them.
FLAGS = ["--xla_backend_optimization_level=0"] + ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith(
    "0.10."
)
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))

# Many tests compile the same program. Workers and subprocesses share one cache, which lasts for this run alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the other worker's core

# bilby imports pip, after which setuptools can no longer be imported. PyTensor needs it.
with suppress(ImportError):
    import setuptools  # noqa: F401

import jax  # noqa: E402
import pytest  # noqa: E402

# Two CPU devices let the mesh be tested. Tests of float32 switch float64 off for themselves.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

from chmc_ns.core import devices  # noqa: E402
from chmc_ns.emulation import network  # noqa: E402

# Training is the one program that runs for far longer than it compiles, so it keeps the usual optimisation.
jax.devices()  # XLA reads its flags as it starts
with mock.patch.dict(os.environ, XLA_FLAGS=""):
    network.trainer()


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def lockstep(monkeypatch):
    """The lanes of a batch move together, as on a GPU."""
    monkeypatch.setattr(devices, "is_serial", lambda: False)
    monkeypatch.setattr(devices, "USUAL_CORES", 2)  # so that a small batch is wider than the device
