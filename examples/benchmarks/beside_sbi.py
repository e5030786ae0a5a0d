"""sbi on the real problems: `python -m examples.benchmarks.beside_sbi --data DIR`.

It needs `sbi==0.28.*`, and DIR as in `field.py`. The method is sequential NPE with a spline flow.
sbi sees each parameter as its prior's normal score, so no draw leaks out of the prior. It has no
way to redraw `noise`, which is therefore part of each run.
"""

import contextlib
import functools
import sys
import tempfile
import time

import jax
import numpy as np
import torch
from sbi.inference import NPE
from scipy import stats

import jswyft as js
from examples.benchmarks import analyses, field, measures

CASES = "regression:500", "lynx_hare:3000", "spread:3000", "outbreak:3000"
ROUNDS, QUANTILES = 4, 10**6


def analyse(problem, budget, seed):
    torch.manual_seed(seed)
    start, region = time.monotonic(), js.Region(problem.prior)
    columns, noise = region.columns, problem.noise or (lambda key, theta, output: output)
    quantiles = np.sort(region.draw_matrix(np.random.default_rng(0), QUANTILES), axis=0)
    size, levels = len(columns), stats.norm.ppf((np.arange(QUANTILES) + 0.5) / QUANTILES)

    def points(scores):
        pairs = zip(scores.numpy().T, quantiles.T, strict=True)
        return np.column_stack([np.interp(score, levels, values) for score, values in pairs])

    @jax.jit
    @jax.vmap
    def simulate(key, theta):
        first, second = jax.random.split(key)
        return noise(second, theta, problem.model(first, theta)).ravel()

    observation = torch.tensor(np.ravel(problem.data["observation"]), dtype=torch.float32)
    proposal = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))
    trainer = NPE(proposal, "nsf", show_progress_bars=False)
    for keys in jax.random.split(jax.random.key(seed), (ROUNDS, budget // ROUNDS)):
        scores = proposal.sample((len(keys),))
        x = torch.tensor(np.float32(simulate(keys, columns.unpack(points(scores)))))
        ok = x.isfinite().all(dim=1)
        trainer.append_simulations(scores[ok], x[ok], proposal=proposal).train()
        proposal = trainer.build_posterior().set_default_x(observation)
    seconds, names = time.monotonic() - start, columns.names
    reference = np.column_stack([problem.data[f"reference/{name}"] for name in names])
    draws = points(proposal.sample((measures.DRAWS // 4,)))
    return {"error": measures.error_1d(draws, reference), "seconds": seconds}


def quietly(problem, budget, seed):
    """Keep sbi's printout off the table, and its logs out of the working folder."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(sys.stderr),
    ):
        return analyse(problem, budget, seed)


def main():
    given, problems = field.command_line(__doc__, CASES)
    print(measures.markdown(("Problem", "Budget", "1-dim error", "Seconds"), []))
    for name, budget in (case.split(":") for case in given.only):
        measure = functools.partial(quietly, problems[name](), int(budget))
        runs = [
            analyses.kept(given.results, f"sbi-{name}-{budget}-{k}", functools.partial(measure, k))
            for k in range(given.keys)
        ]
        forms = {"error": ".3f", "seconds": ".0f"}
        cells = [measures.cell([run[x] for run in runs], form) for x, form in forms.items()]
        print("|", " | ".join([name, f"{int(budget):,}", *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
