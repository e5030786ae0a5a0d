"""PyVBMC on smooth problems: `python -m examples.benchmarks.beside_pyvbmc --data DIR`.

It needs `pyvbmc` (Huggins et al. 2023, arXiv:2303.09519), and DIR as in `field.py`. PyVBMC is
given the exact likelihood, which jswyft is not. It sees each parameter as its prior's normal score,
starts at the prior's median, and takes the prior's 68% intervals as plausible. It stops by itself.
"""

import time

import jax
import numpy as np
from pyvbmc import VBMC
from scipy import stats

import jswyft as js
from examples.benchmarks import field, measures, noises
from jswyft.priors.scores import NormalScores

CASES = "regression:500", "lynx_hare:3000"
FLOOR = -1e8  # on the log-likelihood, which PyVBMC needs finite


def analyse(name, problem, budget, seed):
    np.random.seed(seed)
    start, region, noise = time.monotonic(), js.Region(problem.prior), noises.REAL[name][1]
    scores, size = NormalScores(region.prior), len(region.columns)

    @jax.jit
    def log_likelihood(point):
        theta = region.columns.unpack(point)
        output = problem.model(jax.random.key(0), theta)
        return noise.log_prob(problem.data["observation"], theta, output)

    def log_joint(z):
        with jax.enable_x64():
            value = float(log_likelihood(scores.theta(np.reshape(z, (1, size)))[0]))
        return np.fmax(value, FLOOR) + stats.norm.logpdf(z).sum()

    ones, options = np.ones((1, size)), {"max_fun_evals": budget, "display": "off"}
    fit = VBMC(log_joint, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, options)
    posterior, results = fit.optimize()
    seconds, draws = time.monotonic() - start, scores.theta(posterior.sample(measures.DRAWS)[0])
    reference = np.column_stack([problem.data[f"reference/{x}"] for x in region.columns.names])
    error = measures.error_1d(draws, reference)
    return {"new": results["func_count"], "error": error, "seconds": seconds}


if __name__ == "__main__":
    field.report_peer("pyvbmc", __doc__, CASES, analyse)
