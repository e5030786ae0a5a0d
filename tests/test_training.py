"""The training loop on a loss whose minimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import struct

from jswyft.errors import TrainingError
from jswyft.training import Objective, minimise


class Mean(struct.PyTreeNode):
    params: float
    variables: None = None


class Numbers(struct.PyTreeNode):
    x: np.ndarray
    weight: np.ndarray


def loss(model, batch, key):
    return jnp.abs(batch.x - model.params).mean(keepdims=True), None


def batch(key, x, n):
    return Numbers(jax.random.choice(key, x, (32,)), jnp.ones(32))


def trained(pools, optimizer):
    validation = Numbers(np.ones(8, np.float32), np.ones(8, np.float32))
    objective, start = Objective(loss, batch, optimizer), Mean(np.float32(0))
    pools = ((np.float32(x), len(x)) for x in pools)
    return minimise(
        np.random.default_rng(0), objective, start, pools, validation, 800, adaptive=False
    )


def test_a_rare_wild_row_is_no_divergence():
    model, curves = trained([np.ones(64)] * 8 + [[*np.ones(63), 1e4]], optax.sgd(0.01))
    assert curves.training[-1] > 100
    assert model.params == pytest.approx(1, abs=0.02)


def test_wild_rows_in_every_stretch_are_none_either():
    model, curves = trained([[*np.ones(63), 1e4]], optax.sgd(0.01))
    assert curves.training.min() > 100
    assert model.params == pytest.approx(1, abs=0.02)


def test_a_loss_that_stays_high_is_one():
    with pytest.raises(TrainingError, match="diverged"):
        trained([np.ones(64)], optax.sgd(100.0))
