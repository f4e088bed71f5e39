"""The samplers that bilby and Cobaya call, on a peak at (1, 1) of which a constraint keeps half."""

import bilby
import cobaya
import numpy as np
import pytest
import yaml
from bilby.core.prior import Constraint, PriorDict, Uniform
from scipy import stats

QUICK = dict(num_live=100, target_error=0.02, emulator=False)
CALLS = []


def peak(a, b):
    CALLS.append(a)
    return -((a - 1) ** 2 + (b - 1) ** 2) / 0.08 - np.log(2 * np.pi * 0.04)


class Peak(bilby.Likelihood):
    def log_likelihood(self, parameters):
        return peak(parameters["a"], parameters["b"]) + parameters["fixed"]


def with_gap(parameters):
    return parameters | {"gap": parameters["a"] - parameters["b"]}


def test_bilby_normalises_over_constraints_and_resumes_without_a_seed(tmp_path):
    laws = {"a": Uniform(0, 3), "b": Uniform(0, 3, boundary="periodic"), "gap": Constraint(0, 9), "fixed": 2.0}
    options = dict(sampler="chmc_ns", outdir=tmp_path, label="x", save=False, **QUICK)
    bilby.core.utils.random.seed(0)
    first = bilby.run_sampler(Peak(), PriorDict(laws, conversion_function=with_gap), **options)
    assert abs(first.log_evidence - (2 - np.log(9))) < 4 * first.log_evidence_err < 0.1
    gap, law = first.posterior["a"] - first.posterior["b"], stats.halfnorm(scale=0.2 * np.sqrt(2))
    assert gap.min() > 0 and abs(gap.mean() - law.mean()) < 4 * law.std() * np.sqrt(2 / len(gap))
    folders = bilby.core.sampler.get_sampler_class("chmc_ns").get_expected_outputs(tmp_path, "x")[1]
    assert folders == [f"{tmp_path}/chmc_ns_x/"]

    CALLS.clear()
    again = bilby.run_sampler(Peak(), PriorDict(laws, conversion_function=with_gap), **options)
    assert again.nested_samples.equals(first.nested_samples) and len(CALLS) < first.num_likelihood_evaluations / 4


def test_cobaya_writes_its_files_and_keeps_derived_values_through_a_resume(tmp_path):
    flat = {"prior": {"min": 0, "max": 3}}
    info = {
        "likelihood": {"peak": {"external": lambda a, b: (peak(a, b), {"top": a + b}), "output_params": ["top"]}},
        "prior": {"cut": "lambda a, b: 0 if a > b else -np.inf"},
        "params": {"a": flat, "b": flat | {"periodic": True}, "top": None},
        "sampler": {"chmc_ns.cobaya.Nested": QUICK | {"seed": 0}},
        "output": str(tmp_path / "x"),
    }
    first = cobaya.run(info)[1].products()
    assert first["reliable"] and abs(first["logZ"] + np.log(18)) < 4 * first["logZstd"] < 0.1
    assert yaml.safe_load((tmp_path / "x.logZ").read_text())["logZ"] == first["logZ"]

    CALLS.clear()
    again = cobaya.run(info, resume=True)[1].products()
    assert again["logZ"] == first["logZ"] and len(CALLS) < first["result"].num_evaluations / 4
    sample = cobaya.load_samples(str(tmp_path / "x"), combined=True)
    assert len(sample) == len(first["sample"])
    assert sample["top"].to_numpy() == pytest.approx((sample["a"] + sample["b"]).to_numpy())
