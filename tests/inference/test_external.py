"""Whole analyses by ask and tell."""

import jax
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import problems
from jswyft.inference import external
from tests import exact
from tests.cache.helpers import PRIOR, key, stack

OBSERVATION = np.array([0.4, 0.7])


def noise(key, theta, output):
    return output + 0.02 * jax.random.normal(key, (2,))


@pytest.mark.parametrize("change", ["nothing", "key", "observation", "late result", "outputs"])
def test_ask_goes_on_from_its_last_call_only_if_nothing_has_changed(monkeypatch, change):
    def ask(simulator, cache, seed=0, observation=OBSERVATION):
        return js.ask(key(seed), simulator, PRIOR, observation, budget=600, cache=cache)

    def told(shift):
        cache = js.tell(first.cache, first.id[1:], stack(None, first.theta)[1:] + shift)
        return js.tell(cache, first.id, missing=True)

    simulator, rounds = js.ExternalSimulator(noise), []
    first = ask(simulator, js.Cache())
    cache = ask(simulator, told(0)).cache
    arguments = {
        "nothing": (cache,),
        "key": (cache, 1),
        "observation": (cache, 0, OBSERVATION[::-1]),
        "late result": (js.tell(cache, first.id[0], stack(None, first.theta)[0]),),
        "outputs": (told(0.2),),
    }[change]
    afresh = ask(js.ExternalSimulator(noise), *arguments)
    monkeypatch.setattr(
        external, "step", lambda *a, **k: rounds.append(len(a[1].history)) or js.step(*a, **k)
    )
    assert ask(simulator, *arguments).id.tolist() == afresh.id.tolist()
    assert rounds[0] == (change == "nothing")


def test_ask_trains_no_last_heads(monkeypatch):
    monkeypatch.setattr(external, "step", None)
    simulator, options = js.ExternalSimulator(), {"budget": 200, "rounds": 1}
    points = js.ask(key(0), simulator, PRIOR, OBSERVATION, cache=js.Cache(), **options)
    cache = js.tell(points.cache, points.id, stack(None, points.theta))
    assert js.ask(key(0), simulator, PRIOR, OBSERVATION, cache=cache, **options) is None


@pytest.mark.slow
def test_the_ring_takes_few_batches_and_then_gives_data(tmp_path, capsys):
    ring, sizes = problems.ring(), []
    simulator = js.ExternalSimulator(ring.simulator.noise.__wrapped__, workers=100)
    arguments = key(0), simulator, ring.prior, ring.observation

    def run(points):
        a, b, c = (points.theta[name] for name in "abc")
        js.tell(tmp_path, points.id, np.stack([a, np.hypot(a - 0.6, b - 0.8), c], axis=1))

    while points := js.ask(*arguments, budget=3000, cache=tmp_path):
        sizes.append(len(points))
        run(points)
    assert len(sizes) <= 6 and max(sizes) <= 100 and sum(sizes) >= 70 * len(sizes)
    assert len(capsys.readouterr().err.splitlines()) == len(sizes)
    posterior, state = js.infer(*arguments, budget=3000, cache=tmp_path, progress=False)
    assert len(state.used) == sum(sizes)
    assert exact.error(posterior, ring.exact) < 0.03

    simulator = js.ExternalSimulator(ring.simulator.noise.__wrapped__)
    with pytest.raises(js.PendingRuns, match="runs are pending") as pending:
        js.predict(key(1), posterior, state, simulator, n=500)
    run(pending.value.points)
    data, _ = js.predict(key(1), posterior, state, simulator, n=500)
    assert len(data) == 500 and abs(np.median(data[:, 1]) - 0.03) < 0.005  # the noise's deviation
