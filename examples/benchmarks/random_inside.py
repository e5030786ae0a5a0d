"""Problems with no separate `noise`: series, trials and long outputs, with exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as densities
from scipy import stats

import jswyft as js
from examples.benchmarks.noisy import by_importance
from examples.benchmarks.problems import Problem, centres, normal_noise, on_grid


def _problem(prior, model, log_likelihood, truth, seed):
    x = np.asarray(model(jax.random.key(seed), jax.tree.map(jnp.float32, truth)))
    exact = by_importance(prior, lambda t: log_likelihood(x, t), truth)
    return Problem(prior, js.Simulator(model), x, exact)


def lifetimes(n=200, seed=0):
    """`n` trials of Weibull's law, from a model that gives one."""

    def model(key, t):
        return t["scale"] * jax.random.exponential(key) ** (1 / t["shape"])

    def log_likelihood(t):
        power = (x / t["scale"]) ** t["shape"]
        return (jnp.log(t["shape"] * power) - power).sum()

    prior, truth = (
        {"scale": js.LogUniform(0.2, 20), "shape": js.Uniform(0.5, 5)},
        {"scale": 3, "shape": 1.8},
    )
    x = np.asarray(jax.vmap(model, (0, None))(jax.random.split(jax.random.key(seed), n), truth))
    return Problem(
        prior, js.Simulator(model), x, by_importance(prior, log_likelihood, truth), {"trials": True}
    )


def coupled(seed=0):
    """Two autoregressive channels, of which the first drives the second."""

    def expected(t, before):
        return jnp.stack([t["memory"] * before[..., 0], t["coupling"] * before[..., 0]], axis=-1)

    def model(key, t):
        steps = t["level"] * jax.random.normal(key, (100, 2))
        return jax.lax.scan(lambda x, step: (expected(t, x) + step,) * 2, 0 * steps[0], steps)[1]

    def log_likelihood(x, t):
        return densities.norm.logpdf(
            x, expected(t, np.pad(x, [(1, 0), (0, 0)])[:-1]), t["level"]
        ).sum()

    prior = {
        "memory": js.Uniform(-0.95, 0.95),
        "coupling": js.Uniform(-2, 2),
        "level": js.LogUniform(0.1, 10),
    }
    return _problem(
        prior, model, log_likelihood, {"memory": 0.6, "coupling": -0.5, "level": 1.5}, seed
    )


def regimes(seed=0):
    """Counts whose rate switches between two hidden regimes."""

    def model(key, t):
        keys = jax.random.split(key)
        flips = jax.random.bernoulli(keys[0], jnp.full(150, t["switch"]).at[0].set(0.5))
        return jax.random.poisson(keys[1], jnp.where(jnp.cumsum(flips) % 2, t["high"], t["low"]))

    def log_likelihood(x, t):
        def step(belief, count):
            joint = belief * densities.poisson.pmf(count, jnp.stack([t["low"], t["high"]]))
            after = joint / joint.sum()
            return after + t["switch"] * (after[::-1] - after), jnp.log(joint.sum())

        return jax.lax.scan(step, jnp.full(2, 0.5), x)[1].sum()

    prior = {"low": js.Uniform(0.1, 4), "high": js.Uniform(4, 20), "switch": js.Uniform(0.01, 0.5)}
    return _problem(prior, model, log_likelihood, {"low": 2, "high": 7, "switch": 0.1}, seed)


def long_output(seed=0):
    """A line on a slope in 100 bins, with the noise inside the model."""
    bins = np.linspace(-1, 1, 100)

    def mean(t):
        return t["slope"] * bins + t["height"] * jnp.exp(-(((bins - t["center"]) / 0.2) ** 2) / 2)

    def model(key, t):
        return mean(t) + 0.5 * jax.random.normal(key, bins.shape)

    prior = {
        "slope": js.Uniform(-3, 3),
        "height": js.Uniform(0.5, 5),
        "center": js.Uniform(-0.8, 0.8),
    }
    truth = {"slope": 1, "height": 2, "center": 0.3}
    return _problem(prior, model, lambda x, t: -2 * ((x - mean(t)) ** 2).sum(), truth, seed)


def echo(seed=0):
    """A moving average: each reading repeats part of the last, unseen, kick."""

    def model(key, t):
        kicks = t["size"] * jax.random.normal(key, (80,))
        return t["level"] + kicks + t["echo"] * jnp.append(0, kicks[:-1])

    def log_likelihood(x, t):
        def step(kick, reading):
            return (reading - t["level"] - t["echo"] * kick,) * 2

        return densities.norm.logpdf(jax.lax.scan(step, 0 * t["echo"], x)[1], 0, t["size"]).sum()

    prior = {
        "level": js.Normal(0, 5),
        "echo": js.Uniform(-0.9, 0.9),
        "size": js.LogUniform(0.1, 10),
    }
    return _problem(prior, model, log_likelihood, {"level": 2, "echo": 0.5, "size": 0.7}, seed)


def aftershocks(seed=0):
    """Counts that excite their own rate, which then decays."""

    def after(t, excess, count):
        return t["decay"] * excess + t["branching"] * (1 - t["decay"]) * count

    def model(key, t):
        def step(excess, key):
            count = jax.random.poisson(key, t["background"] + excess)
            return after(t, excess, count), count

        return jax.lax.scan(step, 0 * t["decay"], jax.random.split(key, 120))[1]

    def log_likelihood(x, t):
        def step(excess, count):
            return after(t, excess, count), densities.poisson.logpmf(
                count, t["background"] + excess
            )

        return jax.lax.scan(step, 0 * t["decay"], x)[1].sum()

    prior = {
        "background": js.LogUniform(0.2, 10),
        "branching": js.Uniform(0, 0.9),
        "decay": js.Uniform(0, 0.9),
    }
    truth = {"background": 1.5, "branching": 0.6, "decay": 0.5}
    return _problem(prior, model, log_likelihood, truth, seed)


def doses(seed=0):
    """How many of 40 animals respond at each of eight doses."""
    log_dose = np.linspace(-2, 2, 8)

    def chance(t):
        return t["floor"] + (1 - t["floor"]) * jax.nn.sigmoid(t["slope"] * (log_dose - t["half"]))

    def model(key, t):
        return jax.random.bernoulli(key, chance(t), (40, 8)).sum(axis=0)

    prior = {"floor": js.Uniform(0, 0.5), "half": js.Uniform(-2, 2), "slope": js.LogUniform(0.3, 6)}
    truth = {"floor": 0.1, "half": 0.4, "slope": 2}
    return _problem(
        prior, model, lambda x, t: densities.binom.logpmf(x, 40, chance(t)).sum(), truth, seed
    )


def glitches():
    """A decay that is exact in five runs of six, and else has an offset in all readings."""
    times, level, jump = np.linspace(0, 1, 8), 0.05, 0.3
    x = 2 * np.exp(-1.5 * times) + level * np.random.default_rng(0).standard_normal(len(times))

    def model(key, t):
        keys = jax.random.split(key)
        offset = jax.random.bernoulli(keys[0], 1 / 6) * jump * jax.random.normal(keys[1])
        return t["height"] * jnp.exp(-t["rate"] * times) + offset

    def log_density(height, rate):
        errors = x - height[..., None] * np.exp(-rate[..., None] * times)
        exact, offset = (
            stats.multivariate_normal(cov=level**2 * np.eye(len(times)) + shared).logpdf(errors)
            for shared in (0, jump**2)
        )
        return np.logaddexp(np.log(5) + exact, offset)

    prior = {"height": js.Uniform(1, 3), "rate": js.Uniform(0.5, 3)}
    axes = centres(1, 3, 600), centres(0.5, 3, 600)
    simulator = js.Simulator(model, normal_noise(level))
    return Problem(prior, simulator, x, lambda rng, n: on_grid(rng, n, log_density, *axes))


def mirror():
    """Three delays that grow as a parameter's square: two modes, each with a sharp edge."""
    x = np.array([1.45, 1.62, 1.5])

    def model(key, t):
        return t["speed"] ** 2 + t["wait"] * jax.random.exponential(key, (3,))

    def log_density(speed, wait):
        density = -3 * np.log(wait) - (x.sum() - 3 * speed**2) / wait
        return np.where(speed**2 < x.min(), density, -np.inf)

    prior = {"speed": js.Uniform(-3, 3), "wait": js.Uniform(0.05, 0.5)}
    axes = centres(-1.25, 1.25, 5000), centres(0.05, 0.5, 200)
    return Problem(
        prior, js.Simulator(model), x, lambda rng, n: on_grid(rng, n, log_density, *axes)
    )


def heavy_tails(seed=0):
    """800 draws of Student's law, which are not declared to be trials."""

    def model(key, t):
        return t["center"] + t["width"] * jax.random.t(key, t["degrees"], (800,))

    def log_likelihood(x, t):
        return densities.t.logpdf(x, t["degrees"], t["center"], t["width"]).sum()

    prior = {
        "center": js.Normal(0, 10),
        "degrees": js.LogUniform(1.5, 30),
        "width": js.LogUniform(0.1, 10),
    }
    return _problem(prior, model, log_likelihood, {"center": 3, "degrees": 4, "width": 0.7}, seed)


def faint_memory(seed=0):
    """A series that looks like independent draws: only its variance has a weak memory."""

    def deviation(t, before):
        return jnp.sqrt(t["level"] ** 2 + t["memory"] * before**2)

    def model(key, t):
        steps = jax.random.normal(key, (400,))
        return jax.lax.scan(lambda x, z: (deviation(t, x) * z,) * 2, 0 * steps[0], steps)[1]

    def log_likelihood(x, t):
        return densities.norm.logpdf(x, 0, deviation(t, np.pad(x, (1, 0))[:-1])).sum()

    prior = {"level": js.LogUniform(0.1, 10), "memory": js.Uniform(0, 0.3)}
    return _problem(prior, model, log_likelihood, {"level": 2, "memory": 0.12}, seed)


def resonance(seed=0):
    """A second-order autoregression of 150 steps. In half of its prior it explodes."""

    def model(key, t):
        def advance(last, shock):
            x = t["first"] * last[0] + t["second"] * last[1] + shock
            return (x, last[0]), x

        shocks = t["level"] * jax.random.normal(key, (150,))
        return jax.lax.scan(advance, (0 * shocks[0],) * 2, shocks)[1]

    def log_likelihood(x, t):
        before = np.pad(x, (2, 0))
        expected = t["first"] * before[1:-1] + t["second"] * before[:-2]
        return densities.norm.logpdf(x, expected, t["level"]).sum()

    prior = {
        "first": js.Uniform(0.6, 1.6),
        "level": js.LogUniform(0.1, 3),
        "second": js.Uniform(-0.6, 0.3),
    }
    return _problem(
        prior, model, log_likelihood, {"first": 1.3, "level": 0.5, "second": -0.4}, seed
    )


def debts(seed=0):
    """A balance over 120 months, of either sign. Its interest is random, and may compound."""

    def deviation(t, before):
        return jnp.hypot(1, t["risk"] * before)

    def model(key, t):
        def advance(before, shock):
            return (t["growth"] * before + t["income"] + deviation(t, before) * shock,) * 2

        shocks = jax.random.normal(key, (120,))
        return jax.lax.scan(advance, 0 * shocks[0], shocks)[1]

    def log_likelihood(x, t):
        before = np.pad(x, (1, 0))[:-1]
        expected = t["growth"] * before + t["income"]
        return densities.norm.logpdf(x, expected, deviation(t, before)).sum()

    prior = {
        "growth": js.Uniform(0.5, 1.1),
        "income": js.Uniform(-1, 1),
        "risk": js.Uniform(0, 0.5),
    }
    return _problem(
        prior, model, log_likelihood, {"growth": 0.92, "income": 0.3, "risk": 0.2}, seed
    )


def branching(seed=0):
    """60 generations of a population with immigrants. In a third of its prior it explodes."""

    def model(rng, t):
        sizes = [0]
        for _ in range(60):
            sizes.append(rng.poisson(t["offspring"] * sizes[-1] + t["immigrants"]))
        return np.array(sizes[1:], float)

    def log_likelihood(immigrants, offspring):
        mean = offspring[..., None] * np.pad(x, (1, 0))[:-1] + immigrants[..., None]
        return (x * np.log(mean) - mean).sum(axis=-1)

    x = model(np.random.default_rng(seed), {"immigrants": 4, "offspring": 0.8})
    prior = {"immigrants": js.Uniform(0.5, 20), "offspring": js.Uniform(0, 1.5)}
    axes = centres(0.5, 20, 400), centres(0, 1.5, 400)
    return Problem(
        prior, js.HostSimulator(model), x, lambda rng, n: on_grid(rng, n, log_likelihood, *axes)
    )


def delayed(seed=0):
    """A series of 80 steps that repeats part of itself after an unknown lag."""

    def model(rng, t):
        x, lag = rng.normal(size=80), int(t["lag"])
        for step in range(lag, len(x)):
            x[step] += t["echo"] * x[step - lag]
        return x

    def log_likelihood(echo, lag):
        before = np.array([np.pad(x, (each, 0))[: len(x)] for each in lag[0]])
        return -((x - echo[..., None] * before) ** 2).sum(axis=-1) / 2

    def exact(rng, n):
        draws = on_grid(rng, n, log_likelihood, centres(-0.8, 0.8, 400), np.arange(1, 13))
        return np.column_stack([draws[:, 0], draws[:, 1].round()])

    x = model(np.random.default_rng(seed), {"echo": 0.4, "lag": 11})
    prior = {"echo": js.Uniform(-0.8, 0.8), "lag": js.Integer(1, 12)}
    return Problem(prior, js.HostSimulator(model), x, exact)


def herd(seed=0):
    """Counts of a herd of unknown size on 40 visits, at each of which some animals are seen."""

    def model(rng, t):
        return rng.binomial(int(t["animals"]), t["seen"], 40)

    def log_likelihood(animals, seen):
        return stats.binom.logpmf(x, animals[..., None], seen[..., None]).sum(axis=-1)

    def exact(rng, n):
        draws = on_grid(rng, n, log_likelihood, np.arange(5, 61), centres(0.1, 0.95, 1000))
        return np.column_stack([draws[:, 0].round(), draws[:, 1]])

    x = model(np.random.default_rng(seed), {"animals": 24, "seen": 0.7})
    prior = {"animals": js.Integer(5, 60), "seen": js.Uniform(0.1, 0.95)}
    return Problem(prior, js.HostSimulator(model), x, exact)


def rainfall(seed=0):
    """120 days, of which the dry ones are exactly 0. Wet days come in spells."""

    def model(key, t):
        def day(was_wet, chance):
            return (chance < jnp.where(was_wet, t["stay"], t["start"]),) * 2

        keys = jax.random.split(key)
        is_wet = jax.lax.scan(day, jnp.array(False), jax.random.uniform(keys[0], (120,)))[1]
        return is_wet * t["amount"] * jax.random.exponential(keys[1], (120,))

    def log_likelihood(x, t):
        chance = jnp.where(np.pad(x, (1, 0))[:-1] > 0, t["stay"], t["start"])
        return jnp.where(
            x > 0, jnp.log(chance / t["amount"]) - x / t["amount"], jnp.log1p(-chance)
        ).sum()

    prior = {
        "amount": js.LogUniform(0.5, 50),
        "start": js.Uniform(0.05, 0.95),
        "stay": js.Uniform(0.05, 0.95),
    }
    return _problem(prior, model, log_likelihood, {"amount": 6, "start": 0.25, "stay": 0.65}, seed)
