"""An estimator of your own: heads that are Student's t, from a flax module."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy import stats

import jswyft as js


@dataclasses.dataclass(frozen=True)
class StudentT:
    width: int = 32

    @property
    def network(self):
        last = nn.Dense(3, kernel_init=nn.initializers.zeros)  # so it starts as the linear fit
        return nn.Sequential([nn.Dense(self.width), nn.silu, nn.Dense(self.width), nn.silu, last])

    def init(self, key, inputs):
        return self.network.init(key, jnp.zeros(inputs))

    def density(self, params, context):
        nodes = context.support.nodes()
        return js.ratio.Grid(self.log_prob(params, context, nodes), nodes[0], nodes[-1])

    def loss(self, params, context, target, contrast):
        return -self.log_prob(params, context, target)

    def log_prob(self, params, context, target):
        shift, log_scale, log_df = self.network.apply(params, context.inputs).T
        center, scale = context.center + context.std * shift, context.std * jnp.exp(log_scale)
        return stats.t.logpdf(target, 1 + 20 * jnp.exp(log_df), center, scale)


def model(key, theta):
    return jnp.exp(theta["a"])


def noise(key, theta, output):
    return output * jnp.exp(0.3 * jax.random.t(key, 3))


if __name__ == "__main__":
    key, simulator, prior = jax.random.key(0), js.Simulator(model, noise), {"a": js.Normal(0, 2)}
    settings = js.Settings(estimator=StudentT())
    posterior, state = js.infer(key, simulator, prior, 2.0, budget=1000, settings=settings)
    js.save("student.posterior", posterior)
    loaded = js.load("student.posterior", estimator=StudentT())
    median = jax.jit(lambda posterior, x: posterior.given(x)["a"].median())
    print(loaded, median(loaded, 2.2), sep="\n")
