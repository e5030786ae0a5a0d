"""Derived parameters, masks and Bayes factors: `python -m examples.benchmarks.analysis`.

The models are polynomials with normal priors and noise, so every answer is exact. Each runs with
its noise apart, and with it inside the model. A cell is the mean over the keys, with the worst in
brackets.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jswyft as js
from examples.benchmarks import measures
from examples.benchmarks.problems import Problem, normal_noise

POINTS, STD = 12, 0.3
POWERS = np.linspace(-1, 1, POINTS)[:, None] ** np.arange(3)
LINE, PARABOLA = (0.4, -0.7, 0.0), (0.4, -0.7, 1.1)


def data(truth=PARABOLA):
    return POWERS @ truth + STD * np.random.default_rng(0).standard_normal(POINTS)


def polynomial(x, names="abc", inside=False):
    """Coefficients `names` for data `x`, which may be masked. The noise may be `inside`."""
    design, seen, noise = POWERS[:, : len(names)], ~np.ma.getmaskarray(x), normal_noise(STD)

    def model(key, theta):
        output = design @ jnp.stack([theta[name] for name in names])
        return noise(key, theta, output) if inside else output

    covariance = np.linalg.inv(np.eye(len(names)) + design[seen].T @ design[seen] / STD**2)
    mean = covariance @ design[seen].T @ np.asarray(x)[seen] / STD**2
    return Problem(
        {name: js.Normal(0, 1) for name in names},
        js.Simulator(model, None if inside else noise),
        x,
        lambda rng, n: rng.multivariate_normal(mean, covariance, n),
    )


def a_third_masked():
    return np.ma.array(data(), mask=np.isin(range(POINTS), [0, 1, 2, 7]))


def log_evidence(x, names):
    seen = ~np.ma.getmaskarray(x)
    design = POWERS[seen, : len(names)]
    covariance = design @ design.T + STD**2 * np.eye(seen.sum())
    return stats.multivariate_normal(cov=covariance).logpdf(np.asarray(x)[seen])


def analyse(key, problem, budget, **options):
    arguments = problem.simulator, problem.prior, problem.observation
    return js.infer(key, *arguments, budget=budget, progress=False, **options)


def derived(key, inside):
    problem = polynomial(data(), inside=inside)
    posterior, _ = analyse(key, problem, 3000, derived={"sum": lambda t: t["a"] + t["b"] + t["c"]})
    exact = problem.exact(np.random.default_rng(0), measures.EXACT_DRAWS).sum(axis=1)
    return measures.error_1d(posterior["sum"].sample(key, measures.DRAWS)[:, None], exact[:, None])


def masked(key, inside):
    problem = polynomial(a_third_masked(), inside=inside)
    draws = measures.marginal_draws(key, analyse(key, problem, 3000)[0])
    return measures.error_1d(draws, problem.exact(np.random.default_rng(0), measures.EXACT_DRAWS))


def compared(key, inside, x):
    """The log Bayes factor of a parabola over a line: its miss, and its stated error."""
    keys = jax.random.split(key, 3)
    problems = [polynomial(x, names, inside) for names in ("abc", "ab")]
    pairs = zip(keys, problems, strict=False)
    factor = js.bayes_factor(keys[2], *((analyse(k, p, 4000)[1], p.simulator) for k, p in pairs))
    return abs(factor.log - log_evidence(x, "abc") + log_evidence(x, "ab")), factor.error


def measure(case, keys, inside):
    """The cells of a case: its exact value, its error, the stated one, and how often that held."""
    if case in ("derived", "masked"):
        errors = [{"derived": derived, "masked": masked}[case](key, inside) for key in keys]
        return "", measures.cell(errors, ".3f"), "", ""
    x = data({"line": LINE, "parabola": PARABOLA}[case])
    misses, stated = np.transpose([compared(key, inside, x) for key in keys])
    exact = log_evidence(x, "abc") - log_evidence(x, "ab")
    cells = measures.cell(misses, ".3f"), measures.cell(stated, ".3f")
    return f"{exact:.2f}", *cells, f"{np.sum(misses < 2 * stated)} of {len(keys)}"


def main():
    cases, places = ("derived", "masked", "line", "parabola"), ("apart", "inside")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=cases, choices=cases)
    parser.add_argument("--noise", nargs="+", default=places, choices=places)
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--first-key", type=int, default=0)
    given = parser.parse_args()
    keys = [jax.random.key(given.first_key + i) for i in range(given.keys)]
    header = "Case", "Noise", "Exact", "Error", "Stated error", "Within twice that", "Seconds"
    print(measures.markdown(header, []))
    for case in given.only:
        for place in given.noise:
            start = time.monotonic()
            cells = measure(case, keys, place == "inside")
            seconds = (time.monotonic() - start) / len(keys)
            print("|", " | ".join([case, place, *cells, f"{seconds:.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
