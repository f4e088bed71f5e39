"""A job whose workers answer the first calls and then stall. Its argument is the checkpoint."""

import multiprocessing
import os
import signal
import sys
import time


def log_likelihood(x):
    return -50 * x @ x


def box(u):
    return 10 * u - 5


def stall(seconds):
    """A worker that is interrupted while it reads its task makes Python's own `Pool.terminate` hang."""
    os.write(sys.stdout.fileno(), b"busy\n")
    time.sleep(seconds)


class Stalling:
    def __init__(self, pool):
        self.pool, self.calls = pool, 0

    def map(self, function, items):
        if self.calls >= 100:
            self.pool.map_async(stall, [600, 600], chunksize=1)
            while True:
                time.sleep(0.1)
        self.calls += len(items)
        return self.pool.map(function, items)


if __name__ == "__main__":
    import jax

    import chmc_ns

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has its background jobs ignore it
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        model = chmc_ns.from_numpy(log_likelihood, box, 2, pool=Stalling(workers))
        chmc_ns.run(jax.random.key(0), *model, checkpoint=sys.argv[1], checkpoint_seconds=1e6)
