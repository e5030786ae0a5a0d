"""Signs that a posterior should not be trusted for its observation. None costs a simulation."""

from collections.abc import Sequence

import numpy as np

from jswyft.outputs import PyTree
from jswyft.posterior.outliers import OutlierTest
from jswyft.posterior.tabulated import Tabulated
from jswyft.posterior.verdict import Finding, listing
from jswyft.priors import Region
from jswyft.ratio import Network

Edges = tuple[tuple[int, float], ...]  # each a column, and an end of one of its intervals

_PRESSING = 0.1  # of the peak density: a normal cut there has lost 1.6% of its mass
_DECIDED = 0.25  # an integer with a value this likely can rightly have no mass next to it
_MISFIT = (
    "The observation is unlike anything simulated in the region, so the posterior is an "
    "extrapolation. Check its units and its order, that the model and its noise can produce it, "
    "and that the prior is wide enough. For data from elsewhere in the prior, run js.infer again "
    "on the same cache."
)
_FAR = (
    "These data move the posterior by more than three of its deviations, beyond the region that "
    "the heads know. Run js.infer again on the same cache, for this observation."
)


def strange_observation(
    outlier_test: OutlierTest, network: Network, observation: PyTree, names: tuple[str, ...]
) -> list[Finding]:
    """A finding if no simulated output resembles the observation, or it lies out of reach."""
    misfit, far = network.summary.distrust(observation) if network.summary else (False, False)
    if misfit or outlier_test.excess(network, observation):
        return [Finding("misfit", names, _MISFIT)]
    return [Finding("out of reach", names, _FAR)] * far


def edges_of(region: Region) -> Edges:
    """The ends of the region's intervals that are not the prior's own."""
    cut, whole = region.intervals, Region(region.prior).intervals
    return tuple(
        (column, float(x))
        for column, name in enumerate(region.columns.names)
        for pair in cut[name]
        for x in pair
        if x not in (whole[name][0][0], whole[name][-1][1])
    )


def cut_tails(
    tabulated: Tabulated, region: Region, fitted: Sequence[int], stated: Edges
) -> list[Finding]:
    """A finding if mass presses on an edge that the analysis cut, and the user has not `stated`."""
    transform, edges = region.transform(), set(edges_of(region)) - set(stated)
    pressed = []
    for slot, column in enumerate(fitted):
        if np.exp(tabulated.log_prob[slot].max()) * transform.step[column] > _DECIDED:
            continue
        made = [x for own, x in edges if own == column]
        coords = transform.take(np.array([column])).encode(np.reshape(made, (-1, 1)))[:, 0]
        density = np.exp(tabulated.log_prob[slot] - tabulated.log_prob[slot].max())
        if np.any(np.interp(coords, tabulated.coords[slot], density) > _PRESSING):
            pressed.append(region.columns.names[column])
    message = (
        f"The posterior of {listing(pressed)} presses on an edge of the region, so a tail has been "
        "cut off. Run js.infer again on the same cache, for this observation, with a smaller "
        "epsilon or a larger budget."
    )
    return [Finding("cut off", tuple(pressed), message)] * bool(pressed)
