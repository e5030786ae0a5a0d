"""The plain data to which every distribution is reduced."""

import dataclasses

import numpy as np

from jswyft.normals import Normals
from jswyft.priors.component import Component
from jswyft.priors.support import Edge


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """The marginals of an array's components, in C order, and whatever ties them together.

    Attributes:
        latent: the factors in whose base coordinates `copula` lies, if they are not the marginals.
        copula: see `Copula`.
        edges: half-spaces to which that is cut, and `log_inside` the log of its mass in them.
        concentration: of a Dirichlet.
        labels: the names that the components came with.
    """

    shape: tuple[int, ...]
    components: tuple[Component, ...]
    latent: tuple[Component, ...] | None = None
    copula: Normals | None = None
    edges: tuple[Edge, ...] = ()
    log_inside: float = 0.0
    concentration: np.ndarray | None = None
    labels: tuple[str, ...] = ()
