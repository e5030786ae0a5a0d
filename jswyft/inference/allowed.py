"""An analysis takes on the `allowed` of its simulator."""

from jswyft.inference.state import State
from jswyft.posterior.diagnostics import edges_of
from jswyft.priors import Region
from jswyft.simulators import BaseSimulator


def constrained(state: State, simulator: BaseSimulator) -> State:
    """The state with its prior cut to what `simulator` allows.

    A limit on a single parameter becomes the end of an interval, beyond which no head has mass.
    """
    region = state.region.allowing(simulator.allowed)
    if (allowed := region.prior.support.allowed) is None:
        return state.replace(region=region)
    walled = Region(region.prior).product.restrict(allowed.walls)
    stated = tuple(dict.fromkeys((*state.problem.stated_edges, *edges_of(walled))))
    problem = state.problem.replace(stated_edges=stated)
    return state.replace(region=region.restrict(allowed.walls), problem=problem)
