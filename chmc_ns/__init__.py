"""Bayesian evidence and posteriors for JAX models: nested sampling with constrained Hamiltonian Monte Carlo."""

from chmc_ns.adapters.numpy_functions import from_numpy
from chmc_ns.adapters.numpyro_model import from_numpyro
from chmc_ns.adapters.pymc_model import from_pymc
from chmc_ns.core.target import Move, Points, Target, Tuning
from chmc_ns.engine.publishing import UnreliableWarning
from chmc_ns.entry.afterwards import merge, refine, sample_posterior
from chmc_ns.entry.batch import run_batch
from chmc_ns.entry.constrained import sample_constrained
from chmc_ns.entry.draws import evidence_from_draws
from chmc_ns.entry.nearby import reweight
from chmc_ns.entry.optimise import maximise_evidence, polish
from chmc_ns.entry.run import finalise, init, run, step
from chmc_ns.hmc.integrator import leapfrog
from chmc_ns.hmc.kernel import ConstrainedHMC
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.state import State, Status
from chmc_ns.priors.prior import Periodic, Prior
from chmc_ns.results.batches import stack
from chmc_ns.results.comparison import compare
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.plots import plot_corner, plot_run
from chmc_ns.results.result import Result
from chmc_ns.storage.files import load, save, save_polychord

__version__ = "0.1.0"

__all__ = [
    "ConstrainedHMC",
    "Fault",
    "Kernel",
    "Move",
    "Periodic",
    "Points",
    "Prior",
    "Result",
    "State",
    "Status",
    "Target",
    "Tuning",
    "UnreliableWarning",
    "compare",
    "evidence_from_draws",
    "finalise",
    "from_numpy",
    "from_numpyro",
    "from_pymc",
    "init",
    "leapfrog",
    "load",
    "maximise_evidence",
    "merge",
    "plot_corner",
    "plot_run",
    "polish",
    "refine",
    "reweight",
    "run",
    "run_batch",
    "sample_constrained",
    "sample_posterior",
    "save",
    "save_polychord",
    "stack",
    "step",
]
