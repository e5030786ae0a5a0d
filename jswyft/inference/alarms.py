"""The warnings of an analysis. They use the rows at hand, and cost no simulation."""

import collections
import math
from collections.abc import Sequence

import numpy as np

from jswyft.cache import Rows
from jswyft.errors import warn
from jswyft.inference import precision
from jswyft.inference.estimate import Estimate
from jswyft.inference.state import Round
from jswyft.posterior import Posterior
from jswyft.posterior.doubts import listing
from jswyft.priors import Region

_RETRY = " Once the cause is mended, js.retry(cache, simulator) runs them again."
_FAST = 10.0  # a parameter's range would have shrunk by more than this


def review(posterior: Posterior, history: Sequence[Round] = ()) -> None:
    """Warn of whatever speaks against a final posterior."""
    profile = posterior.profiles()
    ends = profile.quantiles(np.array([0.001, 0.999]), posterior.chart).T
    precision.check_range(posterior.region, posterior.fitted, ends)
    for doubt in posterior.doubts(profile):
        warn(doubt)
    draws = profile.quantiles((np.arange(100) + 0.5) / 100, posterior.chart)
    names = [posterior.region.columns.names[column] for column in posterior.fitted]
    for number, info in enumerate(history[:-1], 1):
        pairs = zip(names, draws, strict=True)
        moved = [name for name, x in pairs if info.trained and _share(x, info.core[name]) < 0.5]
        if moved:
            warn(
                f"The posterior of {listing(moved)} lies where round {number} saw almost no mass, "
                "so that round was wrong and may have cut off more. Run js.infer again on the "
                "same cache, with a larger budget or a smaller epsilon."
            )
            break


def _share(points: np.ndarray, intervals: Sequence[tuple[float, float]]) -> float:
    return float(sum(np.mean((low <= points) & (points <= high)) for low, high in intervals))


def overconfidence(estimate: Estimate) -> None:
    """Warn if the central 90% intervals hold clearly too few of the held-out truths."""
    posterior, columns = estimate.posterior, estimate.posterior.region.columns
    covered = np.mean(np.abs(estimate.ranks - 0.5) < 0.45, axis=0)
    short = covered < 0.9 - 0.03 - 4 * math.sqrt(0.09 / estimate.independent)
    pairs = zip(posterior.fitted, short, strict=True)
    if names := [columns.names[c] for c, is_short in pairs if is_short and not columns.discrete[c]]:
        warn(
            f"The posterior of {listing(names)} is overconfident: its 90% interval holds as few as "
            f"{covered.min():.0%} of the held-out truths. Use a larger budget, fewer training "
            "steps or a smaller featurizer, and check with js.coverage."
        )


def failures(rows: Rows, remedy: str = _RETRY) -> None:
    """Warn of the share of runs that failed, and of the commonest reason."""
    if rows.ok.all():
        return
    lines = ((reason.strip().splitlines() or [""])[-1] for reason in rows.reason[~rows.ok])
    reason, count = collections.Counter(lines).most_common(1)[0]
    missing = int(rows.missing.sum())
    outcomes = int((~rows.ok).sum()) - missing
    kinds = [
        f"{outcomes:,} gave no valid output, which counts against their parameters"
        * bool(outcomes),
        f"{missing:,} timed out or were killed, which counts as missing data" * bool(missing),
    ]
    warn(
        f"{outcomes + missing:,} of {len(rows):,} runs ({np.mean(~rows.ok):.1%}) failed: "
        f"{'; '.join(filter(None, kinds))}. The commonest reason ({count:,} times): "
        f"{reason.removesuffix('.')}.{remedy}"
    )


def still_shrinking(trained: Region, following: Region) -> None:
    """Warn if the last round would have cut some parameter to a small part of its range."""
    shrinkage = zip(
        trained.columns.names, trained.cut.log_mass - following.cut.log_mass, strict=True
    )
    fast = [name for name, log_factor in shrinkage if log_factor > math.log(_FAST)]
    if fast:
        warn(
            f"The budget ran out while the region of {listing(fast)} was still shrinking fast, so "
            "few rows lie near the posterior and it may be too wide. Run js.infer again on the "
            "same cache with a larger budget, or with a narrower prior."
        )
