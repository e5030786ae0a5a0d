"""Whole analyses by ask and tell."""

import jax
import numpy as np
import pytest

import jswyft as js
from jswyft.inference import external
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
