"""One of two processes that share a run: python two_processes.py PORT INDEX"""

import sys

import jax

jax.config.update("jax_enable_x64", True)
port, index = sys.argv[1:]
jax.distributed.initialize(
    f"127.0.0.1:{port}",
    2,
    int(index),
    coordinator_bind_address=f"127.0.0.1:{port}",
    cluster_detection_method="deactivate",
)

import common  # noqa: E402

result = common.run(num_live=200, mesh=jax.make_mesh((jax.device_count(),), ("devices",)))
common.assert_right(result, common.exact())
print(jax.device_count(), float(result.log_evidence))
