"""The gaps of higher marginals, along the axes that 1-dim marginals cannot show."""

import functools

import jax
import numpy as np

from jswyft.estimation.opinions import LEVELS, Opinions, Statistic, as_stored, gaps_between
from jswyft.estimation.problem import Problem
from jswyft.keys import subkey
from jswyft.posterior import Posterior
from jswyft.posterior.numerical import HEADS, JOINTS

_DRAWS = 4096
_FLAT = 1e-6  # a smaller variance of standardised values is a constraint, as that of a simplex


def with_joints_checked(
    key: jax.Array, problem: Problem, posterior: Posterior, opinions: Opinions | None
) -> Posterior:
    """`posterior` with the worst gap of each higher marginal to the `opinions`.

    With none, each joint's own marginals are compared with the 1-dim heads, which are other
    networks. A wrong dependence on the first parameter then shows in the later ones.
    """
    joints, audit = posterior.marginals[len(posterior.names) :], posterior.audit
    if not joints or audit is None or not audit.own:
        return posterior
    columns, singles, found = posterior.columns, posterior.host_quantiles(LEVELS), []

    def values_in(places: list[int], theta: np.ndarray) -> np.ndarray:
        if problem.derived is not None and max(places) >= theta.shape[1]:
            theta = np.hstack([theta, problem.derived(posterior.region.columns, theta)])
        return theta[:, places]

    for names in joints:
        places = list(columns.index(names))
        discrete = np.take(columns.discrete, places)
        draws = jax.device_get(posterior[names].sample(subkey(key, 5), _DRAWS)).astype(float)
        if opinions is None:
            alone = np.column_stack([singles[name] for name in names])
            gaps = {HEADS: gaps_between(draws, alone, discrete)}
        else:
            gaps = _along_axes(opinions, draws, functools.partial(values_in, places), discrete)
        found.append({check: gap.max(axis=1) for check, gap in gaps.items()})
    stacked = {check: np.column_stack([each[check] for each in found]) for check in found[0]}
    return posterior.replace(audit=audit.replace(joints=as_stored(stacked)).noting({JOINTS: ""}))


def _along_axes(
    opinions: Opinions, draws: np.ndarray, values_of: Statistic, discrete: np.ndarray
) -> dict[str, np.ndarray]:
    """By check, the gaps (2, axes) of `draws` along the principal axes of their correlation."""
    rng = np.random.default_rng(0)

    def dequantised(values: np.ndarray) -> np.ndarray:
        return values + discrete * rng.uniform(-0.5, 0.5, values.shape)

    reference = dequantised(values_of(opinions.draws))
    mean, std = reference.mean(axis=0), reference.std(axis=0)
    std = np.where(std > 0, std, 1)
    standard = (reference - mean) / std
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    axes = axes[:, variances >= _FLAT * variances[-1]]

    def projected(values: np.ndarray) -> np.ndarray:
        return (dequantised(values) - mean) / std @ axes

    continuous = np.zeros(axes.shape[1], bool)
    return opinions.gaps(projected(draws), lambda theta: projected(values_of(theta)), continuous)
