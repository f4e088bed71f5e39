"""One of two processes that share a catalogue of NumPyro models: python two_processes_batch.py PORT INDEX FOLDER"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import chmc_ns

port, index, folder = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
)


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 0.1), obs=y)


data = np.linspace(-2, 2, 40)
# Two paths stand for disks that the nodes do not share.
options = dict(mesh=jax.make_mesh((2,), ("devices",)), checkpoint=Path(folder, f"job{index}"), target_error=0.05)
fit = partial(chmc_ns.run_batch, jax.random.key(0), None, partial(chmc_ns.from_numpyro, model), args=(data,), **options)

with pytest.warns(chmc_ns.UnreliableWarning, match="MAX_SECONDS"):
    part = fit(max_seconds=1e-9 if index == "1" else 1e6)  # one process stops both
results = fit()
assert part.reliable.sum() <= 32 and results.reliable.all()
np.testing.assert_array_equal(results.log_evidence[part.reliable], part.log_evidence[part.reliable])
assert np.all(
    abs(results.log_evidence - stats.norm(0, np.hypot(1, 0.1)).logpdf(data)) < 4.5 * results.log_evidence_error
)
print(results.log_evidence.tolist())
