"""A compiled program as the simulator: the lifetime of a decay. Needs a C compiler, `cc`."""

import subprocess
import tempfile
from pathlib import Path

import jax

import jswyft as js

counts = [157, 95, 58, 35, 21, 13, 8, 5]  # as expected for a lifetime of 2

with tempfile.TemporaryDirectory() as folder:
    program = Path(folder) / "decay"
    subprocess.run(
        ["cc", "-O2", Path(__file__).with_name("decay.c"), "-o", program, "-lm"], check=True
    )
    simulator = js.CommandSimulator([program, "{lifetime}", "{seed}"], workers=2, timeout=10)
    prior = {"lifetime": js.LogUniform(0.3, 30)}
    posterior, _ = js.infer(jax.random.key(0), simulator, prior, counts, budget=2000)
print(posterior)
