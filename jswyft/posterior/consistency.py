"""Whether the parts of a stored posterior fit each other, for the formats that have no checksum.

Nothing here computes: it compares shapes and indices, and traces the heads for their shapes.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.posterior.archive import require
from jswyft.posterior.posterior import Posterior, conditionals_of
from jswyft.posterior.verdict import TOTALS
from jswyft.ratio import Network
from jswyft.ratio.start import Conditional

_TREES = ("observation", "params", "networks", "typical", "evidence", "probe")
_SMALL = 2**12  # a stored whole number is a size, so it is this at most, or that of some array


def check_manifest(manifest: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    """Refuse a manifest that states other arrays or larger sizes than the file holds."""
    own = manifest["estimator"]["probe"] if isinstance(manifest["estimator"], dict) else None
    leaves = [leaf for tree in [own, *map(manifest.get, _TREES)] for leaf in _leaves(tree)]
    numbers = sorted(leaf for leaf in leaves if not isinstance(leaf, dict))
    require(numbers == list(range(len(arrays))), "it does not name each of its arrays once")

    values = [leaf["value"] for leaf in leaves if isinstance(leaf, dict)]
    values += [x for module in manifest["featurizers"] for x in (module["fields"] or {}).values()]
    largest = max(_SMALL, *(array.size for array in arrays))
    is_sound = all(isinstance(x, str) or (isinstance(x, int) and 0 <= x <= largest) for x in values)
    require(is_sound, "it states a size that its arrays do not have")


def _leaves(node: Any) -> Iterator[Any]:
    """The arrays' numbers and the `{"value": ...}` of a stored tree."""
    if isinstance(node, dict) and "value" not in node:
        (children,) = node.values()
        for child in children.values() if isinstance(children, dict) else children:
            yield from _leaves(child)
    elif node is not None:
        yield node


def check_parts(posterior: Posterior) -> None:
    """Refuse a posterior whose heads are not those of its names, or whose data are misshapen."""
    fitted, own = posterior.fitted, len(posterior.region.columns)
    derived = len(posterior.columns) - own
    require(_are_places(fitted, own), "its fitted columns are not the prior's")
    require(list(fitted) == sorted(fitted), "its fitted columns are out of order")
    are_orders = all(_are_places(order, len(fitted) + derived) for order in posterior.orders)
    require(are_orders, "its joints are not of its columns")
    are_edges = all(c in range(own) and isinstance(x, float) for c, x in posterior.stated_edges)
    require(are_edges, "its stated edges are not of its columns")

    singles: list[Conditional] = [(slot, ()) for slot in range(len(fitted) + derived)]
    groups = singles[: len(fitted)], conditionals_of(posterior.orders), singles[len(fitted) :]
    heads = [group for group in groups if group]
    require(len(heads) == len(posterior.networks) == len(posterior.params), "it lacks a network")
    for index, conditionals in enumerate(heads):
        _check_heads(posterior.network(index), conditionals)
    _check_support(posterior.network(0), posterior.transform)
    if posterior.derived is not None:
        _check_support(posterior.network(-1), posterior.derived.transform)

    leaves, structure = jax.tree.leaves(posterior.observation), posterior.structure
    require(tuple(x.shape for x in leaves) == structure.shapes, "its observation is misshapen")
    are_finite = all(np.isfinite(x).all() for x in jax.tree.leaves((leaves, posterior.params)))
    require(are_finite, "its observation or its weights are not finite")
    _check_diagnostics(posterior)


def _are_places(places: Sequence[Any], count: int) -> bool:
    """Whether these are some distinct indices into `count` things."""
    is_inside = all(type(place) is int and 0 <= place < count for place in places)
    return is_inside and 0 < len(places) == len(set(places))


def _check_heads(network: Network, conditionals: Sequence[Conditional]) -> None:
    wiring = network.wiring
    stacked = jax.tree.leaves((network.params["heads"], wiring, network.support))
    require(all(len(x) == len(conditionals) for x in stacked), "it has another number of heads")
    stored = zip(wiring.target, wiring.given, wiring.mask, strict=True)
    found = [(target, tuple(given[mask > 0])) for target, given, mask in stored]
    require(found == list(conditionals), "its heads are those of other marginals")
    features = len(network.linear.center)
    require(np.all((wiring.reads >= 0) & (wiring.reads < features)), "its heads lack a feature")


def _check_support(network: Network, transform: Any) -> None:
    stored, own = network.support, transform
    ends = [stored.low, stored.high, stored.step], [own.low, own.high, own.step]
    require(np.allclose(*ends, rtol=1e-3, atol=1e-3), "its heads are those of another region")


def _check_diagnostics(posterior: Posterior) -> None:
    test, features = posterior.outlier_test, len(posterior.network(0).linear.center)
    shapes = test.anchors.shape[1:], test.gain.shape, test.limits.shape
    require(shapes == ((features,), (features,), (3,)), "its typical rows are misshapen")
    if summary := posterior.network(0).summary:
        is_sound = summary.observed.shape == summary.axes.shape[:1] and summary.worst.shape == ()
        require(is_sound, "its summary is misshapen")
    for tag, values in (posterior.evidence or {}).items():
        if tag in TOTALS:
            require(values.shape == () and 0 <= values < np.inf, "its count of runs is no count")
        else:
            require(values.shape == (len(posterior.fitted),), "its diagnostics are misshapen")


def trace_heads(posterior: Posterior) -> None:
    """Raise whatever JAX does if a network's arrays do not fit each other or the observation."""

    def log_density(network: Network, observation: Any) -> jax.Array:
        features = network.features(jax.tree.map(lambda leaf: leaf[None], observation))[0]
        blank = jnp.zeros(network.linear.intercept.shape)
        return network.density(0, features, blank).log_prob(blank[0])

    for index in range(len(posterior.networks)):
        result = jax.eval_shape(log_density, posterior.network(index), posterior.observation)
        require(result.shape == (), "its heads are misshapen")
