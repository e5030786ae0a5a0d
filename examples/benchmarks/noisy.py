"""Problems with wide priors and awkward noise, each with draws of its exact posterior.

The draws come from importance sampling of the exact likelihood, or from a grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as densities

import jswyft as js
from examples.benchmarks.problems import Problem, centres, normal_noise, on_grid


def by_importance(prior, log_likelihood, truth):
    """Draws by importance sampling from Student's t around the mode that lies near `truth`.

    Its center and spread are adapted to the weights. All priors are uniform or log-uniform.
    """
    region = js.Region(prior)
    names = [region.columns.names[column] for column in region.columns.declared]
    batched = jax.jit(lambda theta: jax.lax.map(log_likelihood, theta, batch_size=500))

    def exact(rng, n):
        mean = region.prior.to_base(region.columns.pack(truth))
        root = np.diag(region.prior.to_base(region.draw_matrix(rng, 1000)).std(axis=0) / 300)
        for size in [10_000] * 25 + [200_000]:
            u = rng.standard_normal((size, len(mean))) / np.sqrt(rng.chisquare(5, (size, 1)) / 5)
            y = mean + u @ root.T
            theta = region.prior.from_base(y)
            values = np.asarray(batched(region.columns.unpack(theta)), float)
            values = np.where(region.covers(theta), values, -np.inf)
            values += (5 + len(mean)) / 2 * np.log1p((u**2).sum(axis=1) / 5)
            values = np.minimum(values, np.sort(values)[-1 if size > 10_000 else -100])
            weight = np.exp(values - values.max())
            mean = np.average(y, axis=0, weights=weight)
            root = np.linalg.cholesky(np.atleast_2d(np.cov(y.T, aweights=weight)))
        assert weight.sum() ** 2 / (weight**2).sum() > 10_000
        return theta[rng.choice(size, n, p=weight / weight.sum())][:, region.columns.index(names)]

    return exact


def _problem(prior, model, noise, log_density, truth, seed):
    """`log_density(x, theta, output)` is that of `noise`."""
    theta = {name: jnp.asarray(value, float) for name, value in truth.items()}
    x = np.asarray(noise(jax.random.key(seed), theta, model(None, theta)))
    exact = by_importance(prior, lambda t: log_density(x, t, model(None, t)).sum(), truth)
    return Problem(prior, js.Simulator(model, noise), x, exact)


def smooth_spectrum(seed=0, bins=7500):
    """A power law with a broad absorption trough and a tilt, in six parameters."""
    energy = np.geomspace(0.3, 10, bins)
    prior = {
        "norm": js.LogUniform(1, 100), "index": js.Uniform(0.5, 3), "column": js.Uniform(0, 0.5),
        "depth": js.Uniform(0, 1), "center": js.Uniform(1.5, 5), "width": js.Uniform(0.2, 0.8),
    }  # fmt: skip
    truth = {"norm": 20, "index": 1.2, "column": 0.2, "depth": 0.5, "center": 2.5, "width": 0.4}

    def model(key, t):
        trough = t["depth"] * jnp.exp(-((jnp.log(energy / t["center"]) / t["width"]) ** 2) / 2)
        return t["norm"] * energy ** -t["index"] * jnp.exp(-t["column"] / energy - trough)

    return _problem(
        prior, model, normal_noise(1.0), lambda x, t, y: -((x - y) ** 2) / 2, truth, seed
    )


_TIMES = np.linspace(0, 10, 80)
_PULSE = {"height": js.Uniform(0, 50), "time": js.Uniform(0, 10), "width": js.LogUniform(0.2, 5)}
_PULSE_TRUTH = {"height": 9.0, "time": 6.2, "width": 0.7}


def _pulse(key, t):
    return t["height"] * jnp.exp(-(((_TIMES - t["time"]) / t["width"]) ** 2) / 2)


def student(seed=0):
    """A pulse in Student's noise with three degrees of freedom, of unknown level."""

    def noise(key, t, y):
        return y + t["level"] * jax.random.t(key, 3.0, y.shape)

    def log_density(x, t, y):
        return densities.t.logpdf(x, 3.0, y, t["level"])

    prior, truth = _PULSE | {"level": js.LogUniform(0.05, 20)}, _PULSE_TRUTH | {"level": 0.6}
    return _problem(prior, _pulse, noise, log_density, truth, seed)


def red_noise(seed=0):
    """A pulse in autoregressive noise, whose level and correlation are both unknown."""

    def noise(key, t, y):
        steps = t["level"] * jax.random.normal(key, y.shape)
        return y + jax.lax.scan(lambda e, step: (t["rho"] * e + step,) * 2, 0 * steps[0], steps)[1]

    def log_density(x, t, y):
        return densities.norm.logpdf(x - y, t["rho"] * jnp.pad(x - y, (1, 0))[:-1], t["level"])

    prior = _PULSE | {"level": js.LogUniform(0.05, 20), "rho": js.Uniform(0, 0.95)}
    return _problem(
        prior, _pulse, noise, log_density, _PULSE_TRUTH | {"level": 0.5, "rho": 0.7}, seed
    )


def counts(seed=0):
    """Poisson counts of a pulse, on a faint background that only `noise` reads."""

    def noise(key, t, y):
        return jax.random.poisson(key, 2 * y + t["background"])

    def log_density(x, t, y):
        return x * jnp.log(2 * y + t["background"]) - 2 * y - t["background"]

    prior = _PULSE | {"background": js.LogUniform(0.01, 30)}
    return _problem(prior, _pulse, noise, log_density, _PULSE_TRUTH | {"background": 0.8}, seed)


def damped_cosine(seed=0):
    """Twenty sharp readings of a ringing signal. Its prior is rough, and hides no other mode."""
    times = np.linspace(0, 10, 20)
    prior = {
        "height": js.Uniform(0.2, 3), "damping": js.Uniform(0, 1),
        "rate": js.Uniform(0.3, 3), "phase": js.Uniform(-1.5, 1.5),
    }  # fmt: skip

    def model(key, t):
        return (
            t["height"] * jnp.exp(-t["damping"] * times) * jnp.cos(t["rate"] * times + t["phase"])
        )

    def log_density(x, t, y):
        return -(((x - y) / 0.02) ** 2) / 2

    truth = {"height": 1.3, "damping": 0.2, "rate": 1.7, "phase": 0.4}
    return _problem(prior, model, normal_noise(0.02), log_density, truth, seed)


def unequal_modes():
    """Two modes of the same mass, of which one is five times narrower in both parameters."""

    def outputs(a, b, xp):
        narrow = a > 0.5
        return [xp.where(narrow, 5 * (a - 0.8), a - 0.25), xp.where(narrow, 5 * (b - 0.2), b - 0.7),
                xp.where(narrow, 0, 0.0254) + 0 * a]  # fmt: skip

    def log_density(a, b):
        return -sum(y**2 for y in outputs(a, b, np)) / 0.01**2 / 2

    simulator = js.Simulator(
        lambda key, t: jnp.stack(outputs(t["a"], t["b"], jnp)), normal_noise(0.01)
    )
    prior, axis = {"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)}, centres(0, 1, 2500)
    return Problem(
        prior, simulator, np.zeros(3), lambda rng, n: on_grid(rng, n, log_density, axis, axis)
    )


def rough():
    """A pulse from a solver whose error jumps about with the parameters, and fails in places."""

    def outputs(time, width, xp):
        time = time + 0.02 * xp.sign(xp.sin(300 * width))
        return 9 * xp.exp(-(((_TIMES - time[..., None]) / width[..., None]) ** 2) / 2)

    def model(key, t):
        return jnp.where(t["width"] > 0.73, jnp.nan, outputs(t["time"], t["width"], jnp))

    x = outputs(np.array(6.2), np.array(0.7), np) + np.random.default_rng(0).normal(size=80)

    def log_density(time, width):
        return np.where(width > 0.73, -np.inf, -((x - outputs(time, width, np)) ** 2).sum(-1) / 2)

    axes = centres(5.9, 6.5, 300), centres(0.5, 0.73, 690)
    prior = {"time": js.Uniform(0, 10), "width": js.Uniform(0.1, 1)}
    return Problem(
        prior,
        js.Simulator(model, normal_noise(1.0)),
        x,
        lambda rng, n: on_grid(rng, n, log_density, *axes),
    )


def oscillator(seed=0):
    """A damped oscillation at uneven times, with known errors and an unknown jitter on top."""
    rng = np.random.default_rng(11)
    times, errors = np.sort(rng.uniform(0, 20, 120)), rng.uniform(0.1, 0.6, 120)
    prior = {
        "amplitude": js.LogUniform(0.1, 30), "omega": js.Uniform(0.3, 6),
        "phase": js.Uniform(0, 6.28), "decay": js.LogUniform(1, 100), "jitter": js.Uniform(0, 3),
    }  # fmt: skip
    truth = {"amplitude": 3, "omega": 2.3, "phase": 2, "decay": 9, "jitter": 0.4}

    def model(key, t):
        return (
            t["amplitude"] * jnp.exp(-times / t["decay"]) * jnp.cos(t["omega"] * times + t["phase"])
        )

    def noise(key, t, y):
        return y + jnp.hypot(errors, t["jitter"]) * jax.random.normal(key, y.shape)

    def log_density(x, t, y):
        return densities.norm.logpdf(x, y, jnp.hypot(errors, t["jitter"]))

    return _problem(prior, model, noise, log_density, truth, seed)


def periodogram(seed=0):
    """A Lorentzian on a floor, times the exponential noise of a power spectrum."""
    frequency = np.linspace(0, 10, 400)
    prior = {
        "height": js.LogUniform(1, 1000), "center": js.Uniform(0, 10),
        "width": js.LogUniform(0.05, 3), "floor": js.LogUniform(0.01, 10),
    }  # fmt: skip

    def model(key, t):
        return t["floor"] + t["height"] / (1 + ((frequency - t["center"]) / t["width"]) ** 2)

    def noise(key, t, y):
        return y * (1e-7 + jax.random.exponential(key, y.shape))

    truth = {"height": 60, "center": 3.7, "width": 0.25, "floor": 0.5}
    return _problem(prior, model, noise, lambda x, t, y: -x / y - jnp.log(y), truth, seed)
