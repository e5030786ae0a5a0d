"""sbi on the real problems: `python -m examples.benchmarks.beside_sbi --data DIR`.

It needs `sbi==0.28.*`, and DIR as in `field.py`. The method is sequential NPE with a spline flow.
sbi sees each parameter as its prior's normal score, so no draw leaks out of the prior. It has no
way to redraw `noise`, which is therefore part of each run. An image gets sbi's convolutional
embedding, and other long data its fully connected one.
"""

import time

import jax
import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import embedding_nets, posterior_nn
from scipy import stats

import jswyft as js
from examples.benchmarks import field, measures

CASES = (
    "regression:500",
    "lynx_hare:3000",
    "spread:3000",
    "mesquite:500",
    "diamonds:1000",
    "supernovae:5000",
    "sky:5000",
)
ROUNDS, QUANTILES = 4, 10**6
LONG, SIDE = 2048, 16  # numbers; the fewest along each axis of an image


def embedding(observation):
    if observation.size <= LONG:
        return torch.nn.Identity()
    if observation.ndim == 2 and min(observation.shape) >= SIDE:
        return embedding_nets.CNNEmbedding(observation.shape)
    return embedding_nets.FCEmbedding(observation.size)


def analyse(name, problem, budget, seed):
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
    flow = posterior_nn("nsf", embedding_net=embedding(problem.data["observation"]))
    trainer = NPE(proposal, flow, show_progress_bars=False)
    for keys in jax.random.split(jax.random.key(seed), (ROUNDS, budget // ROUNDS)):
        scores = proposal.sample((len(keys),))
        x = torch.tensor(np.float32(simulate(keys, columns.unpack(points(scores)))))
        ok = x.isfinite().all(dim=1)
        trainer.append_simulations(scores[ok], x[ok], proposal=proposal).train()
        proposal = trainer.build_posterior().set_default_x(observation)
    seconds, names = time.monotonic() - start, columns.names
    reference = np.column_stack([problem.data[f"reference/{name}"] for name in names])
    draws = points(proposal.sample((measures.DRAWS // 4,)))
    return {"new": budget, "error": measures.error_1d(draws, reference), "seconds": seconds}


if __name__ == "__main__":
    field.report_peer("sbi", __doc__, CASES, analyse)
