"""Bayesian evidence and posteriors for JAX models: nested sampling with constrained Hamiltonian Monte Carlo."""

from chmc_ns.entry.run import UnreliableWarning, finalise, init, run, step
from chmc_ns.hmc.kernel import ConstrainedHMC
from chmc_ns.model.priors import Periodic, Prior
from chmc_ns.nested.state import State, Status
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
