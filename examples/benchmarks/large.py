"""Images, long series and catalogues whose posteriors are known exactly.

python -m examples.benchmarks.large skewed counts objects delay aftershocks cluster --keys 3
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js
from examples.benchmarks import measures
from examples.benchmarks.problems import Problem, centres, on_grid


def skewed(side=64):
    """The exponential of a normal field. A larger `skew` changes little but its higher moments."""
    waves = np.fft.fftfreq(side, 1 / side)
    log_wave = np.log1p(waves[:, None] ** 2 + waves**2) / 2

    def power(slope, xp):
        shape = xp.exp(-slope * log_wave)
        return shape / shape.mean()

    def model(key, t):
        white = jnp.fft.fft2(jax.random.normal(key, (side, side)))
        normal = jnp.fft.ifft2(jnp.sqrt(power(t["slope"], jnp)) * white).real
        return t["size"] * jnp.expm1(t["skew"] * normal) / t["skew"]

    truth = {"size": 1.3, "slope": 1.2, "skew": 0.3}
    x = np.asarray(model(jax.random.key(1), truth), float)
    sizes, slopes, skews = centres(1.1, 1.5, 60), centres(1, 1.4, 60), centres(0.22, 0.38, 60)
    powers = np.stack([power(slope, np).ravel() for slope in slopes])

    def log_likelihoods(size, skew):
        """At all slopes. The last term is the Jacobian from the image to the normal field."""
        if (skew * x / size).min() <= -1:
            return np.full(len(slopes), -np.inf)
        normal = np.log1p(skew * x / size) / skew
        squares = (1 / powers) @ np.abs(np.fft.fft2(normal, norm="ortho")).ravel() ** 2
        return -(squares + np.log(powers).sum(axis=1)) / 2 - np.log(size + skew * x).sum()

    def exact(rng, n):
        table = np.array([[log_likelihoods(size, skew) for skew in skews] for size in sizes])
        return on_grid(rng, n, lambda *_: table.swapaxes(1, 2), sizes, slopes, skews)

    prior = {"size": js.Uniform(0.3, 3), "slope": js.Uniform(0, 3), "skew": js.Uniform(0.05, 1)}
    return Problem(prior, js.Simulator(model), x, exact)


def counts(side=64):
    """Photons from a round source, over a sky of less than one per pixel. A strip is masked."""
    places = centres(-1, 1, side)
    squares = (places[:, None] - 0.2) ** 2 + (places + 0.1) ** 2

    def rate(sky, peak, width, squares, xp):
        return sky + peak * xp.exp(-squares / (2 * width**2))

    def model(key, t):
        return jax.random.poisson(key, rate(t["sky"], t["peak"], t["width"], squares, jnp))

    x = np.random.default_rng(1).poisson(rate(0.6, 4.0, 0.15, squares, np))
    masked = np.zeros(x.shape, bool) | (np.abs(places) < 0.04)
    axes = centres(0.52, 0.68, 50), centres(2.5, 5.5, 50), centres(0.12, 0.18, 50)

    def log_density(*grids):
        def at(*point):
            mean = rate(*point, squares[~masked], np)
            return x[~masked] @ np.log(mean) - mean.sum()

        return np.vectorize(at)(*grids)

    prior = {"sky": js.Uniform(0.1, 3), "peak": js.Uniform(0, 20), "width": js.Uniform(0.05, 0.5)}
    observation = np.ma.array(x, mask=masked)
    return Problem(
        prior, js.Simulator(model), observation, lambda rng, n: on_grid(rng, n, log_density, *axes)
    )


def objects(number=3000):
    """A regression on objects in no order, each with an error of its own and a hidden scatter."""
    rng = np.random.default_rng(1)
    mass, error = rng.normal(size=number), rng.uniform(0.2, 0.8, number)

    def model(rng, t):
        std = np.hypot(error, t["scatter"])
        return t["level"] + t["slope"] * mass + std * rng.normal(size=number)

    x = model(rng, {"level": 0.4, "slope": 1.5, "scatter": 0.5})
    axes = centres(0.33, 0.47, 60), centres(1.43, 1.57, 60), centres(0.43, 0.57, 60)

    def log_density(level, slope, scatter):
        terms, variance = np.stack([x, -np.ones(number), -mass]), error**2 + axes[2][:, None] ** 2
        gram = np.einsum("in,jn,sn->sij", terms, terms, 1 / variance)
        weights = np.stack([np.ones_like(level), level, slope], axis=-1)
        squares = np.einsum("absi,sij,absj->abs", weights, gram, weights)
        return -(squares + np.log(variance).sum(axis=1)) / 2

    prior = {"level": js.Uniform(-2, 2), "slope": js.Uniform(0, 3), "scatter": js.Uniform(0.1, 1)}
    return Problem(
        prior, js.HostSimulator(model), x, lambda rng, n: on_grid(rng, n, log_density, *axes)
    )


def delay(length=2048):
    """Two series, of which the second holds an echo of the first, a whole number of steps later."""

    def model(rng, t):
        first, own = rng.normal(size=(2, length))
        return {"first": first, "second": t["echo"] * np.roll(first, int(t["lag"])) + own}

    x = model(np.random.default_rng(1), {"lag": 7, "echo": 0.5})

    def exact(rng, n):  # every other lag is hundreds of nats worse
        shifted = np.roll(x["first"], 7)
        information = shifted @ shifted
        echo = rng.normal(shifted @ x["second"] / information, information**-0.5, n)
        return echo[:, None]

    prior = {"lag": js.Integer(0, 12), "echo": js.Uniform(0, 1)}
    return Problem(prior, js.HostSimulator(model), x, exact, {"nuisance": "lag"})


def aftershocks():
    """The times of earthquakes, whose rate is size / (time + delay)^decay, and their magnitudes."""
    days, most = 100, 1024

    def integral(time, delay, decay):
        return ((time + delay) ** (1 - decay) - delay ** (1 - decay)) / (1 - decay)

    def model(key, t):
        keys, rise = jax.random.split(key, 3), 1 - t["decay"]
        total = integral(days, t["delay"], t["decay"])
        passed = total * jax.random.uniform(keys[0], (most,))
        time = (t["delay"] ** rise + rise * passed) ** (1 / rise) - t["delay"]
        magnitude = 2 + jax.random.exponential(keys[1], (most,)) / t["slope"]
        count = jax.random.poisson(keys[2], t["size"] * total)  # under 700 in the prior
        return js.Catalog({"time": time, "magnitude": magnitude}, jnp.arange(most) < count)

    x = model(jax.random.key(1), {"size": 40.0, "delay": 0.4, "decay": 1.25, "slope": 2.3})
    time, magnitude = (np.asarray(x.rows[c], float)[x.present] for c in ("time", "magnitude"))
    axes = centres(10, 60, 120), centres(0.2, 1.5, 130), centres(1.05, 1.6, 110)

    def log_density(size, delay, decay):
        logs = np.log(time + axes[1][:, None]).sum(axis=1)[:, None]
        return len(time) * np.log(size) - decay * logs - size * integral(days, delay, decay)

    def exact(rng, n):
        slope = rng.gamma(len(time) + 1, 1 / (magnitude - 2).sum(), n)
        return np.column_stack([on_grid(rng, n, log_density, *axes), slope])

    prior = {
        "size": js.Uniform(10, 60),
        "delay": js.Uniform(0.2, 1.5),
        "decay": js.Uniform(1.05, 1.6),
        "slope": js.Uniform(1, 4),
    }
    return Problem(prior, js.Simulator(model), x, exact)


def cluster(field=1500):
    """The places and velocities of stars: a round cluster, among more stars of the field."""

    def model(rng, t):
        members, others = rng.poisson([t["members"], field])
        inside = rng.normal([0, 0, 0.5], [t["radius"], t["radius"], t["spread"]], (members, 3))
        around = np.column_stack([rng.uniform(-1, 1, (others, 2)), rng.normal(size=others)])
        return js.Catalog(np.vstack([inside, around]))

    x = model(np.random.default_rng(1), {"members": 200, "radius": 0.12, "spread": 0.2})
    squares, velocity = (x.rows[:, :2] ** 2).sum(axis=1), x.rows[:, 2]
    axes = centres(120, 290, 40), centres(0.09, 0.15, 40), centres(0.13, 0.28, 40)

    def at(members, radius, spread):
        exponent = (squares / radius**2 + ((velocity - 0.5) / spread) ** 2) / 2
        own = members * np.exp(-exponent) / (2 * np.pi * radius**2 * spread)
        return np.log(own + field / 4 * np.exp(-(velocity**2) / 2)).sum() - members

    prior = {
        "members": js.Uniform(0, 600),
        "radius": js.Uniform(0.03, 0.25),
        "spread": js.Uniform(0.05, 0.6),
    }
    return Problem(
        prior, js.HostSimulator(model), x, lambda rng, n: on_grid(rng, n, np.vectorize(at), *axes)
    )


PROBLEMS = {each.__name__: each for each in (skewed, counts, objects, delay, aftershocks, cluster)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=PROBLEMS)
    parser.add_argument("--budget", type=int, default=5000)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    for name in given.names:
        problem = PROBLEMS[name]()
        exact = problem.exact(np.random.default_rng(0), 40_000)
        arguments = problem.simulator, problem.prior, problem.observation
        for key in map(jax.random.key, range(given.keys)):
            start = time.process_time()
            posterior, state = js.infer(
                key, *arguments, budget=given.budget, progress=False, **problem.options
            )
            seconds = time.process_time() - start
            draws = measures.marginal_draws(jax.random.key(1), posterior)
            inside = [
                np.isfinite(posterior[each].log_prob(column))
                for each, column in zip(posterior.names, exact.T, strict=True)
            ]
            print(
                f"{name}: 1-dim error {measures.error_1d(draws, exact):.3f}, "
                f"widths {np.round(draws.std(axis=0) / exact.std(axis=0), 2)}, "
                f"lost mass {1 - np.all(inside, axis=0).mean():.0e}, {state.method.name}, "
                f"{seconds:.0f} processor seconds",
                flush=True,
            )


if __name__ == "__main__":
    main()
