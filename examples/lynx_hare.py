"""Predators and prey: the Lotka–Volterra equations, fitted to 21 years of pelts.

The counts are the Hudson's Bay Company's, for 1900 to 1920, as posteriordb gives them (Magnusson
et al., github.com/stan-dev/posteriordb). The priors are those of its model of the same data.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js

# Thousands of pelts, year by year.
HARES = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
         40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]  # fmt: skip
LYNXES = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
          8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]  # fmt: skip
PELTS = np.column_stack([HARES, LYNXES])

prior = {
    "alpha": js.TruncatedNormal(1, 0.5, 0, np.inf),  # births of hares
    "beta": js.TruncatedNormal(0.05, 0.05, 0, np.inf),  # their losses to a thousand lynxes
    "gamma": js.TruncatedNormal(1, 0.5, 0, np.inf),  # deaths of lynxes
    "delta": js.TruncatedNormal(0.05, 0.05, 0, np.inf),  # their gains from a thousand hares
    "start": js.LogNormal(np.log([10, 10]), 1),  # both populations in 1900
    "sigma": js.LogNormal(-np.ones(2), 1),  # the scatter of both counts
}


def model(key, theta):
    """Both populations in each year, by leapfrog steps of a week in their logarithms."""

    def week(logs, _):
        hares = logs[0] + (theta["alpha"] - theta["beta"] * jnp.exp(logs[1])) / 104
        lynxes = logs[1] + (theta["delta"] * jnp.exp(hares) - theta["gamma"]) / 52
        hares += (theta["alpha"] - theta["beta"] * jnp.exp(lynxes)) / 104
        return jnp.array([hares, lynxes]), logs

    return jnp.exp(jax.lax.scan(week, jnp.log(theta["start"]), length=20 * 52 + 1)[1][::52])


def noise(key, theta, populations):
    return populations * jnp.exp(theta["sigma"] * jax.random.normal(key, populations.shape))


if __name__ == "__main__":
    rates = "alpha", "beta", "gamma", "delta"
    pairs = [(a, b) for i, a in enumerate(rates) for b in rates[i + 1 :]]
    key, simulator = jax.random.key(0), js.Simulator(model, noise)
    posterior, state = js.infer(key, simulator, prior, PELTS, budget=3000, marginals=pairs)
    print(posterior)
    labels = {name: f"$\\{name}$" for name in rates}
    js.plot.corner(posterior, rates, labels=labels).savefig("lynx_hare.png", dpi=110)
    print("The corner plot is in lynx_hare.png.")
