"""A posterior whose features come from a `js.Noise`, without the user's code and with it again."""

from collections.abc import Callable
from typing import Any

from jswyft.errors import InputError
from jswyft.likelihood.known import KnownDensity
from jswyft.likelihood.summary import Summary
from jswyft.posterior.posterior import Posterior
from jswyft.priors.score_map import ScoreMap
from jswyft.simulators.noise import with_density
from jswyft.simulators.pinned import pin


def without_std(posterior: Posterior) -> Posterior:
    """With a table in place of a function `std`, since features need it at a few points only."""

    def tabulated(summary: Summary) -> Summary:
        density, points = summary.likelihood.without_std(summary.points)
        return summary.replace(likelihood=density, points=points)

    return _each_summary(posterior, tabulated)


def lacks_code(posterior: Posterior) -> bool:
    """Whether it needs the user's `log_prob` for other data, and was loaded without."""
    summary = posterior.networks[0].summary
    return summary is not None and summary.lacks_code


def with_code(posterior: Posterior, noise: Any) -> Posterior:
    """A posterior that `lacks_code`, with the `log_prob` of this `noise`."""
    if (known := with_density(noise)) is None:
        raise InputError(
            f"noise must be the js.Noise that the analysis used, not a {type(noise).__name__}."
        )
    function = pin(known.terms, "log_prob")

    def restored(summary: Summary) -> Summary:
        distribution = summary.likelihood.distribution
        parameters = ScoreMap.of(posterior.region.prior, distribution.log_prob.places)
        distribution = distribution.replace(
            log_prob=distribution.log_prob.replace(function=function, parameters=parameters)
        )
        return summary.replace(likelihood=summary.likelihood.replace(distribution=distribution))

    return _each_summary(posterior, restored)


def _each_summary(posterior: Posterior, change: Callable[[Summary], Summary]) -> Posterior:
    networks = (
        network.replace(summary=change(network.summary))
        if network.summary is not None and isinstance(network.summary.likelihood, KnownDensity)
        else network
        for network in posterior.networks
    )
    return posterior.replace(networks=tuple(networks))
