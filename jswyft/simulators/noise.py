"""The noise of a simulator: any function that draws it, or a `Noise`, which also has a density."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jswyft.errors import InputError
from jswyft.outputs import PyTree, as_tree
from jswyft.simulators.families import Covariance, Deviations, poisson_log_prob, poisson_sample
from jswyft.simulators.functions import check_function
from jswyft.simulators.pinned import Pinned, pin


class Noise:
    """A noise whose density is known. It goes wherever a function `noise` does.

    The density is then used as it is, and not estimated from draws. Before any run, it is tested
    against `sample`.

    `log_prob` runs in JAX's precision. In float32 the usual formula for Poisson counts fails beyond
    about 10⁵, which `Noise.poisson()` does not. Where it is −∞ or NaN, a term takes −30 less half
    its squared distance in deviations, so that a search can still tell near from far.

    Args:
        sample: `sample(key, theta, output)`, a JAX function that draws the data.
        log_prob: `log_prob(x, theta, output)`, their log density or log mass: one number, or one
            for each number of `x`, in its form. Only the latter can leave out masked numbers.

    Example:
        >>> noise = js.Noise(
        ...     lambda key, theta, output: output + jax.random.laplace(key, output.shape),
        ...     lambda x, theta, output: jax.scipy.stats.laplace.logpdf(x, output),
        ... )
        >>> round(float(noise.log_prob(np.ones(2), {}, np.zeros(2))), 2)
        -3.39
    """

    def __init__(self, sample: Callable[..., Any], log_prob: Callable[..., Any]) -> None:
        check_function("sample", sample, "key", "theta", "output")
        check_function("log_prob", log_prob, "x", "theta", "output")
        self._sample, self.terms = sample, log_prob
        self.family: Deviations | Covariance | None = None  # of a normal noise
        self.is_normalised = False  # for certain: a user's log_prob may lack a constant

    @classmethod
    def normal(cls, std: Any = None, *, covariance: Any = None) -> Self:
        """Normal errors that are added to the output. Give one of the two arguments.

        Args:
            std: their deviations: a number, an array, a tree like the output, or a function
                `std(theta, output)` that returns one of those.
            covariance: a matrix for all numbers of the output, in C order and with a dict's arrays
                sorted by name; or a tree like the output, with a matrix for each array.

        Example:
            >>> known = js.Noise.normal(np.array([0.03, 0.005, 0.2]))
            >>> unknown = js.Noise.normal(lambda theta, output: theta["sigma"])
            >>> correlated = js.Noise.normal(covariance=0.01 * np.eye(3) + 0.02)
        """
        if (std is None) == (covariance is None):
            raise InputError("Pass one of js.Noise.normal(std) and js.Noise.normal(covariance=c).")
        if callable(std):
            check_function("std", std, "theta", "output")
        family = Covariance(covariance) if std is None else Deviations(std)
        noise = cls(family.sample, family.log_prob)
        noise.family, noise.is_normalised = family, True
        return noise

    @classmethod
    def poisson(cls) -> Self:
        """Counts whose means are the output. A negative mean counts as zero.

        Example:
            >>> js.Noise.poisson().sample(jax.random.key(0), {}, np.zeros(2)).tolist()
            [0.0, 0.0]
        """
        noise = cls(poisson_sample, poisson_log_prob)
        noise.is_normalised = True
        return noise

    @classmethod
    def of(cls, distribution: Callable[..., Any]) -> Self:
        """From `distribution(theta, output)`, which returns that of the data.

        That is numpyro's, or any JAX object with `sample(key)` and `log_prob(x)`, or a dict or
        tuple of such.

        Example:
            >>> import numpyro.distributions as dist
            >>> noise = js.Noise.of(lambda theta, output: dist.StudentT(3, output, theta["s"]))
        """
        if hasattr(distribution, "log_prob"):
            raise InputError(
                "js.Noise.of takes a function that returns the distribution, such as "
                "lambda theta, output: dist.Normal(output, 0.1)."
            )
        check_function("distribution", distribution, "theta", "output")

        def sample(key: jax.Array, theta: Any, output: PyTree) -> PyTree:
            parts, tree = _distributions(distribution(theta, output))
            return tree.unflatten(map(_draw, parts, jax.random.split(key, len(parts))))

        def log_prob(x: PyTree, theta: Any, output: PyTree) -> PyTree:
            parts, _ = _distributions(distribution(theta, output))
            return tuple(p.log_prob(a) for p, a in zip(parts, jax.tree.leaves(x), strict=True))

        noise = cls(sample, log_prob)
        noise.is_normalised = True
        return noise

    @property
    def is_poisson(self) -> bool:
        """Whether `poisson` made it."""
        return (self._sample, self.terms) == (poisson_sample, poisson_log_prob)

    def sample(self, key: jax.Array, theta: Any, output: PyTree) -> PyTree:
        """One draw of the data. Calling the noise itself does the same."""
        return self._sample(key, theta, output)

    __call__ = sample

    def log_prob(self, x: PyTree, theta: Any, output: PyTree) -> jax.Array:
        """The log density of the data `x`, summed over their numbers."""
        terms = jax.tree.leaves(as_tree(self.terms(x, theta, output)))
        return jnp.stack([jnp.sum(term) for term in terms]).sum()


def as_noise(noise: Callable[..., Any] | None) -> Pinned | None:
    """A user's `noise`, checked and ready to be a static argument."""
    if noise is None:
        return None
    if getattr(noise, "__self__", None) is Noise:
        raise InputError(f"The noise has to be made by a call: js.Noise.{noise.__name__}(...).")
    check_function("noise", noise, "key", "theta", "output")
    return pin(noise, "noise")


def with_density(noise: Callable[..., Any] | None) -> Noise | None:
    """The `Noise` behind a result of `as_noise`, if it is one."""
    noise = noise.__wrapped__ if isinstance(noise, Pinned) else noise
    return noise if isinstance(noise, Noise) else None


def _distributions(tree: Any) -> tuple[list[Any], Any]:
    parts, nesting = jax.tree.flatten(tree, is_leaf=lambda node: hasattr(node, "log_prob"))
    for part in parts or [tree]:
        if not (hasattr(part, "sample") and hasattr(part, "log_prob")):
            raise InputError(
                f"The function of js.Noise.of returned a {type(part).__name__}. It must return a "
                "JAX distribution with sample(key) and log_prob(x), such as numpyro's."
            )
    return parts, nesting


def _draw(distribution: Any, key: jax.Array) -> jax.Array:
    """distrax and TensorFlow Probability take the key as `seed`."""
    if "seed" in inspect.signature(distribution.sample).parameters:
        return distribution.sample(seed=key)
    return distribution.sample(key)
