"""Under a cap on memory, each limit is met by our own error and not by the cap."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import itertools, resource, time
import numpy as np, pandas as pd
from robustlmm_py import ctau
from robustlmm_py.exceptions import SizeLimitError

resource.setrlimit(resource.RLIMIT_AS, (2_500_000_000,) * 2)
rng, n = np.random.default_rng(0), 200_000
d = pd.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n), "g": np.arange(n) // 10, "t": np.arange(n) % 10})
d = d.assign(a=rng.integers(9000, size=n), b=rng.integers(7000, size=n), two=np.arange(n) % 2, long=np.arange(n) // 2)
d = d.assign(**{f"b{j}": rng.random(n) < 0.5 for j in range(12)})
levels = ctau.mixedlm("y ~ C(a) + (1 | g)", d.iloc[:2000].assign(a=np.arange(2000) * 7 % 200)).fit("reml")
flags = [f"b{j}" for j in range(12)]
for name, call in {
    "pairs of 200 levels": lambda: levels.t_test_pairwise("C(a)"),
    "12 booleans, crossed": lambda: ctau.mixedlm("y ~ " + "*".join(flags), d, groups="g"),
    "12 booleans, one term": lambda: ctau.mixedlm("y ~ " + ":".join(flags), d, groups="g"),
    "a wide spline": lambda: ctau.mixedlm("y ~ bs(x, df=5000)", d, groups="g"),
    "a wide factor": lambda: ctau.mixedlm("y ~ C(a)", d, groups="g"),
    "a wide block": lambda: ctau.mixedlm("y ~ x + (C(a) | g)", d),
    "a wide scale": lambda: ctau.mixedlm("y ~ x", d, groups="g", scale_formula="~C(a)"),
    "many occasions": lambda: ctau.mixedlm("y ~ x", d, groups="two", time="long", correlation="unstructured"),
    "a large dense part": lambda: ctau.mixedlm("y ~ x + (1 | a) + (1 | b)", d),
    "all couples": lambda: ctau.mixedlm("y ~ x", d, groups="t").fit(max_partners=None),
}.items():
    began = time.process_time()
    try:
        call()
        print(name, "ran", time.process_time() - began, sep="|")
    except SizeLimitError:
        print(name, "refused", time.process_time() - began, sep="|")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_what_is_too_large_is_refused_within_seconds():
    # Each thread of BLAS would reserve address space of its own.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", SCRIPT], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    outcomes = [line.split("|") for line in done.stdout.splitlines()]
    assert len(outcomes) == 10
    # The pairs fit within the cap, so they may be computed.
    assert [name for name, outcome, _ in outcomes[1:] if outcome != "refused"] == []
    assert [name for name, _, seconds in outcomes if float(seconds) > 20] == []
