"""A learner of your own: Wood's (2010) synthetic likelihood, with a mean that is quadratic in θ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jswyft as js


def terms(theta):
    """1, the parameters, and their products."""
    padded = jnp.append(1.0, theta)
    return jnp.outer(padded, padded)[np.triu_indices(len(padded))]


class Normal(js.SurrogateLikelihood):
    slopes: jax.Array
    covariance: jax.Array

    def log_prob(self, x, theta):
        return stats.multivariate_normal.logpdf(x, terms(theta) @ self.slopes, self.covariance)

    def sample(self, key, theta):
        return jax.random.multivariate_normal(key, terms(theta) @ self.slopes, self.covariance)


class SyntheticLikelihood:
    def refuses(self, task):
        if any(task.is_integer):
            return "a quadratic does not suit an integer"
        if len(task.observed) > 50:
            return "a covariance of over 50 numbers needs more runs"
        return None

    def fit(self, key, task, data, previous):
        theta, x = data.theta[data.held_out :], data.x[data.held_out :]
        design = np.asarray(jax.vmap(terms)(theta))
        slopes = np.linalg.lstsq(design, x)[0]
        return Normal(slopes, np.cov((x - design @ slopes).T))


def model(key, theta):
    """The mean and the log deviation of 100 readings."""
    readings = theta["mean"] + jnp.exp(theta["log_std"]) * jax.random.normal(key, (100,))
    return jnp.array([readings.mean(), jnp.log(readings.std(ddof=1))])


if __name__ == "__main__":
    key, simulator = jax.random.key(0), js.Simulator(model)
    prior = {"mean": js.Uniform(-5, 5), "log_std": js.Uniform(-1, 1)}
    state = js.init(prior, [1.0, 0.2], budget=2000, learner=SyntheticLikelihood())
    while not state.done:
        state, info = js.step(key, state, simulator)
        print(f"{info.new} new runs, in {info.region.mass:.2g} of the prior")
    posterior = js.fit_marginals(key, state, simulator)
    print(posterior)
