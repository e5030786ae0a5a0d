"""The accuracy of a classifier that tells draws from reference draws; 0.5 is perfect.

Both functions take (sets, n, d) arrays and give one score per set. `with_sklearn` is sbibm's
definition. `with_jax` trains the same network by the same rule, for all sets and folds at once.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

FOLDS = 5
BATCH, PENALTY, TOLERANCE, PATIENCE, MOST_EPOCHS = 200, 1e-4, 1e-4, 10, 10_000  # as in sklearn
ADAM = optax.adam(1e-3)


def labelled(draws, reference):
    """All rows, z-scored by the reference, and their labels."""
    mean, std = reference.mean(axis=1, keepdims=True), reference.std(axis=1, keepdims=True)
    x = np.float32((np.concatenate([draws, reference], axis=1) - mean) / std)
    return x, np.arange(x.shape[1]) < draws.shape[1]


def with_sklearn(draws, reference):
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    sets, labels = labelled(draws, reference)
    classifier = MLPClassifier((10 * sets.shape[2],) * 2, max_iter=MOST_EPOCHS, random_state=1)
    folds = KFold(FOLDS, shuffle=True, random_state=1)
    return np.array([cross_val_score(classifier, x, labels, cv=folds).mean() for x in sets])


def logits(layers, x):
    x = x.T
    for kernel, bias in layers[:-1]:
        x = jax.nn.relu(kernel @ x + bias)
    return (layers[-1][0] * x.T).sum(axis=1) + layers[-1][1][0]


@jax.jit
@jax.vmap
def epoch(state, x, labels, batches, test):
    """The state after one pass, the mean loss on the way, and the accuracy on the `test` rows."""

    def loss(layers, rows):
        entropy = optax.sigmoid_binary_cross_entropy(logits(layers, x[rows]), labels[rows]).mean()
        return entropy + PENALTY / 2 * sum((kernel**2).sum() for kernel, _ in layers) / BATCH

    def step(state, rows):
        value, gradient = jax.value_and_grad(loss)(state[0], rows)
        updates, moments = ADAM.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), value

    state, losses = jax.lax.scan(step, state, batches)
    return state, losses.mean(), jnp.mean((logits(state[0], x[test]) > 0) == labels[test])


def with_jax(draws, reference):
    rng, (sets, labels) = np.random.default_rng(1), labelled(draws, reference)
    count, d = FOLDS * len(sets), sets.shape[2]
    tests = rng.permutation(len(labels))[: len(labels) // FOLDS * FOLDS].reshape(FOLDS, -1)
    trains = np.stack([np.delete(tests, fold, axis=0).ravel() for fold in range(FOLDS)])

    def layer(n_in, n_out):
        bound = np.sqrt(6 / (n_in + n_out))
        return [np.float32(rng.uniform(-bound, bound, (count, n_out, n))) for n in (n_in, 1)]

    layers = list(itertools.starmap(layer, itertools.pairwise([d, 10 * d, 10 * d, 1])))
    state, active = (layers, jax.vmap(ADAM.init)(layers)), np.arange(count)
    best, stalled, scores = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    for _ in range(MOST_EPOCHS):
        order = rng.permuted(trains, axis=1)[:, : trains.shape[1] // BATCH * BATCH]
        batches, fold = order.reshape(FOLDS, -1, BATCH), active % FOLDS
        given = sets[active // FOLDS], np.tile(labels, (len(active), 1)), batches[fold], tests[fold]
        state, losses, accuracies = jax.device_get(epoch(state, *given))
        going = stalled[active] <= PATIENCE
        live, losses = active[going], losses[going]
        stalled[live] = np.where(losses > best[live] - TOLERANCE, stalled[live] + 1, 0)
        best[live], scores[live] = np.minimum(best[live], losses), accuracies[going]
        going = stalled[active] <= PATIENCE
        if not going.any():
            break
        if going.sum() <= len(active) // 2:  # drop finished networks, but seldom compile
            keep = np.argsort(~going, kind="stable")[: len(active) // 2]
            state, active = jax.tree.map(lambda a, keep=keep: a[keep], state), active[keep]
    return scores.reshape(-1, FOLDS).mean(axis=1)
