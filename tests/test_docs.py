"""Every code block in the README and the docs runs, and so does the demo."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


def output_of(*arguments, cwd, **options):
    job = subprocess.run(
        [sys.executable, "-X", "utf8", *arguments], cwd=cwd, capture_output=True, encoding="utf-8", **options
    )
    assert job.returncode == 0 and "UnreliableWarning" not in job.stderr, job.stderr
    return job.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    if not importlib.util.find_spec("jaxns"):  # it needs a nightly package, so only .ci/run installs it
        blocks = [block for block in blocks if "from jaxns" not in block]
    output = output_of("-c", "\n".join(blocks), cwd=tmp_path)
    assert output
    if page.name == "models.md":  # five ways to write one model, each to 0.01
        values = [float(x) for x in re.findall(r"^(?:log Z = )?(-?\d+\.\d+)(?: ±.*)?$", output, re.MULTILINE)]
        assert len(values) >= 5 and max(values) - min(values) < 0.06


def test_the_demo_agrees_with_quadrature_with_xlas_default_code_generation(tmp_path):
    output = output_of("-m", "chmc_ns", cwd=tmp_path, env=os.environ | {"XLA_FLAGS": ""})
    rows = re.findall(r"log Z = (\S+) \+/- (\S+) +by quadrature (\S+)", output)
    assert len(rows) == 2 and "Bayes factor" in output.splitlines()[-1]
    for found, error, exact in rows:
        assert abs(float(found) - float(exact)) < 4 * float(error)


def test_a_run_under_jit_with_xlas_default_code_generation():
    """Under the user's jit none of our compiler options apply."""
    code = "import jax, common; common.assert_right(jax.jit(common.run)(), common.exact()); print('right')"
    assert "right" in output_of("-c", code, cwd=ROOT / "tests", env=os.environ | {"XLA_FLAGS": ""})
