"""The number of workers that a round is sized for.

A script that runs again must make the same requests, also on another machine. So each layer notes
the workers that its round was sized for, and the same analysis takes that number from then on.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jswyft.inference.state import State
from jswyft.simulators import BaseSimulator


def batch_note(key: jax.Array, state: State, simulator: BaseSimulator) -> dict[str, Any]:
    """For the next round of the analysis with this `key`: its digest, number and `"workers"`.

    A round that the cache covered has left no layer, so the next one that did speaks for it.
    """
    analysis, number = _digest(key, state), len(state.history) + 1
    notes = (layer.note or {} for layer in state.cache.layers)
    earlier = [n for n in notes if n.get("analysis") == analysis and n["round"] >= number]
    # Only `workers=` counts, and not the size that a cluster happens to have.
    workers = getattr(simulator, "workers", 0)
    if earlier:
        workers = min(earlier, key=lambda note: note["round"])["workers"]
    return {"analysis": analysis, "round": number, "workers": workers}


def _digest(key: jax.Array, state: State) -> str:
    digest = hashlib.sha256(f"{state.region.prior.digest} {state.options.budget}".encode())
    arrays = jax.device_get(jax.random.key_data(key)), *jax.tree.leaves(state.problem.observation)
    for array in arrays:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]
