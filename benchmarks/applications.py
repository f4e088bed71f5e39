"""Problems from physics and from posteriordb, at default settings.

Those on published data need `--data`, a folder with the files that docs/benchmarks.md lists.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from problems import log_normal, problem
from scipy import special

import chmc_ns

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", chmc_ns.UnreliableWarning)

SOLAR_MASS = 4.925491e-6  # in seconds
KEPLER_STEPS = 3  # of Newton's method


def midpoints(low, high, size):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def sinusoid(folder):
    task = problem("period_3")
    return task.for_jax(), task.log_evidence


def chirp(folder):
    """A Newtonian inspiral in one detector, at a signal-to-noise ratio of 12. log L is relative to noise alone."""
    frequencies, spread, rng = np.arange(32.0, 160.0), 10.0, np.random.default_rng(7)
    shape = frequencies ** (-7 / 6) / np.linalg.norm(frequencies ** (-7 / 6))

    def orbit(mass):
        return 3 / 128 * (np.pi * SOLAR_MASS * mass * frequencies) ** (-5 / 3)

    data = 12 * shape * np.exp(1j * (orbit(12.0) + 2 * np.pi * frequencies * 0.02)) + [1, 1j] @ rng.normal(
        size=(2, 128)
    )

    def log_likelihood(p):
        overlap = jnp.sum(data * shape * jnp.exp(-1j * (orbit(p["mass"]) + 2 * np.pi * frequencies * p["time"])))
        return p["amplitude"] * jnp.real(overlap * jnp.exp(-1j * p["phase"])) - p["amplitude"] ** 2 / 2

    prior = {
        "mass": dist.Uniform(10.0, 15.0),
        "time": dist.Uniform(-0.1, 0.1),
        "amplitude": dist.Weibull(np.sqrt(2) * spread, 2.0),
        "phase": chmc_ns.Periodic(0.0, 2 * np.pi),
    }
    # A Rayleigh amplitude with a uniform phase is a pair of normal variables, which integrate exactly.
    templates = data * shape * np.exp(-1j * orbit(midpoints(10, 15, 3000)[:, None]))
    overlaps = templates @ np.exp(-2j * np.pi * frequencies[:, None] * midpoints(-0.1, 0.1, 3000))
    each = np.abs(overlaps) ** 2 / (1 + spread**-2) / 2 - np.log1p(spread**2)
    return (log_likelihood, prior), special.logsumexp(each, b=1 / each.size)


def dark_energy(folder):
    """Simulated distance moduli in a flat universe with w = w0 + wa z / (1 + z), and an unknown zero point."""
    redshifts, noise, step = np.linspace(0.05, 2, 40), 0.03, 0.05

    def moduli(matter, w0, wa, xp):
        z = redshifts - step / 2
        dark = (1 + z) ** (3 * (1 + w0 + wa)) * xp.exp(-3 * wa * z / (1 + z))
        comoving = xp.cumsum(step / xp.sqrt(matter * (1 + z) ** 3 + (1 - matter) * dark), -1)
        return 5 * xp.log10((1 + redshifts) * comoving)

    data = moduli(0.3, -1.0, 0.0, np) + noise * np.random.default_rng(8).normal(size=40)

    def log_likelihood(p):
        return log_normal(data, p["zero"] + moduli(p["matter"], p["w0"], p["wa"], jnp), noise, jnp)

    ranges = {"matter": (0.0, 1.0), "w0": (-3.0, 1.0), "wa": (-3.0, 2.0)}
    prior = {name: dist.Uniform(*ends) for name, ends in ranges.items()} | {"zero": dist.Normal(0.0, 1.0)}
    w0, wa = midpoints(*ranges["w0"], 400)[:, None, None], midpoints(*ranges["wa"], 60)[:, None]

    def given(matter):
        """The zero point integrates exactly."""
        miss, precision = data - moduli(matter, w0, wa, np), 1 + 40 / noise**2
        return log_normal(miss, 0, noise, np) + ((miss.sum(-1) / noise**2) ** 2 / precision - np.log(precision)) / 2

    each = np.array([given(matter) for matter in midpoints(0, 1, 300)])
    return (log_likelihood, prior), special.logsumexp(each, b=1 / each.size)


@jax.custom_jvp
def eccentric_anomaly(mean, e):
    """Its sine and cosine. Each step turns them by a rational rotation, since XLA's sine is slow in float64."""
    sine, cosine, ahead = jnp.sin(mean), jnp.cos(mean), jnp.zeros_like(mean)
    for _ in range(KEPLER_STEPS):
        step = jnp.clip((e * sine - ahead) / (1 - e * cosine), -0.6, 0.6)
        t = step / 2 * (1 + step**2 / 12 * (1 + step**2 / 10 * (1 + 17 * step**2 / 168)))  # tan(step / 2)
        c, s = (1 - t**2) / (1 + t**2), 2 * t / (1 + t**2)
        sine, cosine, ahead = c * sine + s * cosine, c * cosine - s * sine, ahead + step
    return sine, cosine


@eccentric_anomaly.defjvp
def by_keplers_equation(point, changes):
    (mean, e), (of_mean, of_e) = point, changes
    sine, cosine = eccentric_anomaly(mean, e)
    turn = (of_mean + of_e * sine) / (1 - e * cosine)
    return (sine, cosine), (turn * cosine, -turn * sine)


def planets(count, log_evidence, folder):
    """Data set 1 of the EPRV3 Evidence Challenge (Nelson et al. 2020), with its noise model and its broad priors."""
    times, velocities, errors = np.loadtxt(folder / "eprv3_rv1.csv", delimiter=",", skiprows=1).T
    lags = times[:, None] - times
    activity = 3 * np.exp(-2 * np.sin(np.pi * lags / 20) ** 2 - (lags / 50) ** 2 / 2)
    variances, axes = np.linalg.eigh(activity + np.diag(errors**2))

    def log_likelihood(p):
        e, omega = jnp.sqrt(p["e_squared"])[:, None], p["omega"][:, None]
        mean = p["anomaly"][:, None] + 2 * np.pi * (times - times.mean()) / p["period"][:, None]
        sine, cosine = eccentric_anomaly(mean, e)
        x, y = cosine - e, jnp.sqrt(1 - e**2) * sine
        curves = (x * jnp.cos(omega) - y * jnp.sin(omega)) / (1 - e * cosine) + e * jnp.cos(omega)
        miss = velocities - p["offset"] - (p["one_plus_k"] - 1) @ curves
        return dist.Normal(0.0, jnp.sqrt(variances + (p["one_plus_jitter"] - 1) ** 2)).log_prob(miss @ axes).sum()

    one = np.ones(count)
    # e is Rayleigh(0.2) below 1, so exp(-e^2 / 0.08) is uniform.
    to_square = [dist.transforms.ExpTransform().inv, dist.transforms.AffineTransform(0.0, -0.08)]
    prior = {
        "period": dist.LogUniform(1.25 * one, 1e4),
        "one_plus_k": dist.LogUniform(one, 1e3),
        "e_squared": dist.TransformedDistribution(dist.Uniform(np.exp(-12.5) * one, 1.0), to_square),
        "omega": chmc_ns.Periodic(0 * one, 2 * np.pi),
        "anomaly": chmc_ns.Periodic(0 * one, 2 * np.pi),
        "offset": dist.Uniform(-1e3, 1e3),
        "one_plus_jitter": dist.LogUniform(1.0, 100.0),
    }
    return (log_likelihood, prior), log_evidence


def kidiq(data):
    """Its flat priors are replaced by Normal(0, 1000)."""
    school, iq = data["mom_hs"], data["mom_iq"]
    b = sample("b", dist.Normal(0.0, 1000.0).expand([4]))
    mean = b[0] + b[1] * school + (b[2] + b[3] * school) * iq
    sample("score", dist.Normal(mean, sample("noise", dist.HalfCauchy(2.5))), obs=data["kid_score"])


def diamonds(data):
    predictors = (data["X"] - data["X"].mean(0))[:, 1:]
    mean = sample("level", dist.StudentT(3.0, 8.0, 10.0)) + predictors @ sample("b", dist.Normal().expand([24]))
    noise = sample("noise", dist.FoldedDistribution(dist.StudentT(3.0, scale=10.0)))
    sample("price", dist.Normal(mean, noise), obs=data["Y"])


def gp_pois_regr(data):
    length, height = sample("length", dist.Gamma(25.0, 4.0)), sample("height", dist.HalfNormal(2.0))
    kernel = height**2 * jnp.exp(-((np.subtract.outer(data["x"], data["x"]) / length) ** 2) / 2)
    field = jnp.linalg.cholesky(kernel + 1e-10 * np.eye(11)) @ sample("white", dist.Normal().expand([11]))
    sample("counts", dist.Poisson(jnp.exp(field)), obs=data["k"])


def radon_mn(data):
    """The centred form, with an intercept for each county."""
    law = dist.Normal(sample("level", dist.Normal(0.0, 10.0)), sample("spread", dist.HalfNormal()))
    counties, b = sample("counties", law.expand([int(data["J"])])), sample("b", dist.Normal(0.0, 10.0).expand([2]))
    mean = counties[data["county_idx"] - 1] + b[0] * data["log_uppm"] + b[1] * data["floor_measure"]
    sample("radon", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=data["log_radon"])


def irt_2pl(data):
    (items, people), wide = data["y"].shape, dist.HalfCauchy(2.0)
    ability = sample("ability", dist.Normal(0.0, sample("ability_spread", wide)).expand([people]))
    slope = sample("slope", dist.LogNormal(0.0, sample("slope_spread", wide)).expand([items, 1]))
    law = dist.Normal(sample("level", dist.Normal(0.0, 5.0)), sample("difficulty_spread", wide))
    difficulty = sample("difficulty", law.expand([items, 1]))
    sample("answers", dist.Bernoulli(logits=slope * (ability - difficulty)), obs=data["y"])


def posteriordb(model, log_evidence, folder):
    return chmc_ns.from_numpyro(partial(model, dict(np.load(folder / f"{model.__name__}.npz")))), log_evidence


SIMULATED = {build.__name__: build for build in (sinusoid, chirp, dark_energy)}
# The planets' evidences are from importance sampling, and good to 0.004. The others are from closed forms and
# quadrature, but for that of irt_2pl, which needs bridge sampling too and is good to 0.03.
PUBLISHED = {"one_planet": partial(planets, 1, -445.944), "two_planets": partial(planets, 2, -398.800)} | {
    model.__name__: partial(posteriordb, model, log_evidence)
    for model, log_evidence in [
        (kidiq, -1904.1242),
        (gp_pois_regr, -47.6216),
        (diamonds, 3190.5973),
        (radon_mn, -1045.3175),
        (irt_2pl, -943.01),
    ]
}


def row(name, folder, seeds):
    model, truth = (SIMULATED | PUBLISHED)[name](folder)
    misses, seconds, evaluations = [], [], []
    for seed in range(seeds):
        began, result = time.perf_counter(), chmc_ns.run(jax.random.key(seed), *model)
        seconds.append(time.perf_counter() - began)
        evaluations.append(result.num_evaluations)
        flag = "" if result.reliable else " (flagged)"
        misses.append(f"{result.log_evidence - truth:+.3f} ± {result.log_evidence_error:.3f}{flag}")
    costs = f"{np.mean(evaluations):.1e} | {seconds[0]:.0f} | {np.mean(seconds[1:]):.1f}"
    return f"| {name} | {result.positions.shape[1]} | {costs} | {', '.join(misses)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--problems", nargs="+", choices=[*SIMULATED, *PUBLISHED])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    names = options.problems or [*SIMULATED, *(PUBLISHED if options.data else ())]
    if options.seeds < 2 or (options.data is None and not set(names) <= set(SIMULATED)):
        parser.error("Give at least two seeds, and --data for the problems on published data.")
    print("| Problem | Dimensions | Evaluations | First s | Later s | Miss of each seed |\n" + "|---" * 6 + "|")
    for name in names:
        print(row(name, options.data, options.seeds), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
