"""Each sampler behind one interface. Run as a script, it prints a line of JSON for one run.

A sampler takes a problem and returns `run(seed) -> (log Z, error, evaluations)`.
"""

import json
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
from problems import problem


def jax_in_float64():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def ours(task, gradients=True, **options):
    jax = jax_in_float64()
    import chmc_ns

    plain = partial(task.log_likelihood, xp=np), task.from_cube, task.dim
    model = task.for_jax() if gradients else chmc_ns.from_numpy(*plain, vectorized=True)

    def run(seed):
        result = chmc_ns.run(jax.random.key(seed), *model, **options)
        return result.log_evidence, result.log_evidence_error if result.reliable else np.nan, result.num_evaluations

    return run


def blackjax_nss(task):
    """500 live points, half replaced per step, 2 d slices, and the stopping rule of its documentation."""
    jax = jax_in_float64()
    import blackjax
    from blackjax.ns.utils import finalise, log_weights

    log_likelihood, prior = replace(task, numpyro_model=None).for_jax()

    def log_prior(x):
        return jax.numpy.where(prior.support(x), prior.log_prob(x), -np.inf).sum()

    sampler = blackjax.nss(log_prior, log_likelihood, num_inner_steps=2 * task.dim, num_delete=250)
    init, step = jax.jit(sampler.init), jax.jit(sampler.step)
    jax.block_until_ready(step(jax.random.key(0), init(prior.sample(jax.random.key(0), (500,)))))

    def run(seed):
        start_key, key, weight_key = jax.random.split(jax.random.key(seed), 3)
        state, dead = init(prior.sample(start_key, (500,))), []
        while not state.integrator.logZ_live - state.integrator.logZ < -3:
            state, info = step(jax.random.fold_in(key, len(dead)), state)
            dead.append(info)

        def summarise():  # not timed: it compiles anew for each length of run
            draws = jax.nn.logsumexp(log_weights(weight_key, finalise(state, dead, update_info=False)), axis=0)
            # Each slice makes two calls more than it reports.
            calls = sum(np.sum(np.asarray(i.update_info.num_expansions + i.update_info.num_shrink) + 2) for i in dead)
            return draws.mean(), draws.std(), 500 + calls

        return summarise

    return run


def jaxns(task):
    """The defaults of JAXNS 3, with no limit on the number of samples."""
    jax = jax_in_float64()
    from jaxns.core import NestedSampler
    from jaxns.model import Model
    from jaxns.priors import Prior
    from tensorflow_probability.substrates.jax import distributions

    one = jax.numpy.ones(task.dim)
    wide = task.half_width
    law = (
        partial(distributions.Normal, 0 * one, one)
        if wide is None
        else partial(distributions.Uniform, -wide * one, wide * one)
    )
    model = Model(prior_model=lambda: task.log_likelihood(Prior(law(), name="x").realise(), jax.numpy))
    sampler = NestedSampler(model=model, unlimited_samples=True)

    def run(seed):
        result = sampler.run(key=jax.random.PRNGKey(seed)).to_result()
        return result.log_Z_mean, result.log_Z_uncert, result.total_num_likelihood_evaluations

    return run


def dynesty(task):
    """The static sampler at its defaults, which choose the method by dimension."""
    from dynesty import NestedSampler

    def run(seed):
        rng = np.random.default_rng(seed)
        sampler = NestedSampler(partial(task.log_likelihood, xp=np), task.from_cube, task.dim, rstate=rng)
        sampler.run_nested(print_progress=False)
        return sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall

    return run


def nautilus(task):
    """Vectorised, and with the exploration phase discarded, as advised for publication."""
    from nautilus import Sampler

    def run(seed):
        sampler = Sampler(
            task.from_cube, partial(task.log_likelihood, xp=np), n_dim=task.dim, vectorized=True, seed=seed
        )
        sampler.run(discard_exploration=True)
        return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like

    return run


def pocomc(task):
    """Vectorised, and at its defaults, which end with importance sampling for the evidence. It needs PyTorch."""
    from pocomc import Prior, Sampler
    from scipy import stats

    law = stats.norm() if task.half_width is None else stats.uniform(-task.half_width, 2 * task.half_width)

    def run(seed):
        sampler = Sampler(
            Prior([law] * task.dim), partial(task.log_likelihood, xp=np), vectorize=True, random_state=seed
        )
        sampler.run(progress=False)
        return *sampler.evidence(), sampler.calls

    return run


def ultranest(task):
    """Vectorised. Above 20 dimensions, with the slice sampler that its documentation advises."""
    from ultranest import ReactiveNestedSampler, stepsampler

    def run(seed):
        np.random.seed(seed)
        names = [f"x{i}" for i in range(task.dim)]
        sampler = ReactiveNestedSampler(names, partial(task.log_likelihood, xp=np), task.from_cube, vectorized=True)
        if task.dim > 20:
            direction = stepsampler.generate_mixture_random_direction
            sampler.stepsampler = stepsampler.SliceSampler(nsteps=2 * task.dim, generate_direction=direction)
        result = sampler.run(show_status=False, viz_callback=False)
        return result["logz"], result["logzerr"], result["ncall"]

    return run


SAMPLERS = {
    "chmc_ns": ours,
    "chmc_ns, from_numpy": partial(ours, gradients=False),
    "chmc_ns, no emulator": partial(ours, gradients=False, emulator=False),
    "BlackJAX": blackjax_nss,
    "JAXNS": jaxns,
    "dynesty": dynesty,
    "nautilus": nautilus,
    "pocoMC": pocomc,
    "UltraNest": ultranest,
}


def measure(name, task, seeds):
    """The seconds are those of the run alone. For BlackJAX, that is compiled already."""
    run = SAMPLERS[name](task)
    for seed in seeds:
        start = time.perf_counter()
        outcome = run(seed)
        outcome = outcome if callable(outcome) else list(map(float, outcome))
        seconds = time.perf_counter() - start
        log_evidence, error, evaluations = map(float, outcome() if callable(outcome) else outcome)
        yield {"miss": log_evidence - task.log_evidence, "error": error, "evaluations": evaluations, "seconds": seconds}


if __name__ == "__main__":
    name, task, seed = sys.argv[1:]
    print("ROW", json.dumps(next(measure(name, problem(task), [int(seed)]))))
