"""Calling any flax module as a featurizer, in training and in evaluation."""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jswyft.outputs import PyTree

Variables = dict[str, Any]
_ON_IN_TRAINING = ("train", "training", "is_training")
_ON_IN_EVALUATION = ("deterministic", "use_running_average")


def initialise(module: nn.Module, key: jax.Array, x: PyTree) -> Variables:
    """The variables of `module`, from a batch `x`."""
    with nn.intercept_methods(_mode(training=True)):
        return dict(module.init({"params": key, "dropout": key}, x, **_flags(module, True)))


def calibrate(module: nn.Module, variables: Variables, key: jax.Array, x: PyTree) -> Variables:
    """Set batch statistics, if there are any, to those of the batch `x`."""
    if "batch_stats" not in variables:
        return variables
    return variables | in_training(module, variables, key, x, momentum=0.0)[1]


def in_training(
    module: nn.Module,
    variables: Variables,
    key: jax.Array,
    x: PyTree,
    momentum: float | None = None,
) -> tuple[jax.Array, Variables]:
    """The features of a batch with dropout on, and the batch statistics after it."""
    with nn.intercept_methods(_mode(True, momentum)):
        features, changed = module.apply(
            variables, x, rngs={"dropout": key}, mutable=["batch_stats"], **_flags(module, True)
        )
    return _as_rows(features), dict(changed)


def in_evaluation(module: nn.Module, variables: Variables, x: PyTree) -> jax.Array:
    """The features of a batch. Each row is a batch of its own, so no row can affect another."""

    def one(row: PyTree) -> jax.Array:
        alone = jax.tree.map(lambda leaf: leaf[None], row)
        with nn.intercept_methods(_mode(training=False)):
            return _as_rows(module.apply(variables, alone, **_flags(module, False)))[0]

    return jax.vmap(one)(x)


def _as_rows(features: PyTree) -> jax.Array:
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(features)]
    joined = jnp.concatenate(leaves, axis=1)
    return joined.astype(jnp.promote_types(joined.dtype, jnp.float32))


def _flags(module: nn.Module, training: bool) -> dict[str, Any]:
    """The keywords by which flax modules customarily learn their mode, if this one has any."""
    flags = dict.fromkeys(_ON_IN_TRAINING, training) | dict.fromkeys(
        _ON_IN_EVALUATION, not training
    )
    accepted = inspect.signature(module.__call__).parameters
    return {name: value for name, value in flags.items() if name in accepted}


def _mode(training: bool, momentum: float | None = None) -> Callable[..., Any]:
    """Put dropout and batch norm in the right mode, even where a module has written one in."""

    def intercept(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if context.method_name != "__call__" or not isinstance(layer, nn.Dropout | nn.BatchNorm):
            return call(*args, **kwargs)
        flag = "deterministic" if isinstance(layer, nn.Dropout) else "use_running_average"
        # The layer is a clone made for this call, so the user's module stays as it was.
        object.__setattr__(layer, flag, None)
        if momentum is not None and isinstance(layer, nn.BatchNorm):
            object.__setattr__(layer, "momentum", momentum)
        return call(*args[:1], **kwargs | {flag: not training})

    return intercept
