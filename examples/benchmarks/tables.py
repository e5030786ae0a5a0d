"""Stochastic models from a table of finished runs: `python -m examples.benchmarks.tables`.

`js.fit` gets a Latin hypercube, and `js.infer` one round of as many runs. Each cell is the mean
1-dim error over the keys, with the worst in brackets.
"""

import argparse

import jax
import numpy as np
from scipy import special, stats

import jswyft as js
from examples.benchmarks import accuracy, measures, random_inside
from jswyft.priors.scores import NormalScores

ROWS = 3000
CASES = {f.__name__: f for f in (random_inside.coupled, random_inside.long_output)}


def from_table(problem, seed):
    key, prior = jax.random.key(seed), js.Region(problem.prior).prior
    cube = stats.qmc.LatinHypercube(len(prior.columns), seed=seed).random(ROWS)
    theta = prior.columns.unpack(NormalScores(prior).theta(special.ndtri(cube)))
    outputs = jax.vmap(problem.simulator.model)(jax.random.split(key, ROWS), theta)
    posterior = js.fit(key, problem.prior, theta, np.asarray(outputs), problem.observation)
    draws = measures.marginal_draws(key, posterior)
    return measures.error_1d(draws, accuracy.exact_draws(problem.exact))


def from_one_round(problem, seed):
    key, arguments = jax.random.key(seed), (problem.simulator, problem.prior, problem.observation)
    posterior, _ = js.infer(key, *arguments, budget=ROWS, rounds=1, progress=False)
    draws = measures.marginal_draws(key, posterior)
    return measures.error_1d(draws, accuracy.exact_draws(problem.exact))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    print(measures.markdown(("Problem", "`js.fit`", "`js.infer` with `rounds=1`"), []))
    for name in given.only:
        problem = CASES[name]()
        errors = [
            [way(problem, k) for k in range(given.keys)] for way in (from_table, from_one_round)
        ]
        print(f"| {name} | {' | '.join(measures.cell(own, '.3f') for own in errors)} |", flush=True)


if __name__ == "__main__":
    main()
