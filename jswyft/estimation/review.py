"""The warnings of an analysis. They use the rows at hand, and cost no simulation."""

import collections

import numpy as np

from jswyft.cache import Rows
from jswyft.errors import warn
from jswyft.estimation import precision
from jswyft.posterior import Posterior

_RETRY = " Once the cause is mended, js.retry(cache, simulator) runs them again."


def posterior(posterior: Posterior) -> None:
    """Warn of whatever speaks against a final posterior."""
    ends = posterior.tabulate().quantiles(np.array([0.001, 0.999]), posterior.transform).T
    precision.check_range(posterior.region, posterior.fitted, ends)
    findings = posterior.verdict.findings
    misfits = [finding for finding in findings if finding.kind == "misfit"]
    for finding in misfits or findings:  # a misfit explains the rest, and no budget mends it
        warn(finding.message)


def failures(rows: Rows, retryable: bool = True) -> None:
    """Warn of the share of runs that failed, and of the commonest reason."""
    if rows.ok.all():
        return
    lines = ((reason.strip().splitlines() or [""])[-1] for reason in rows.reason[~rows.ok])
    reason, count = collections.Counter(lines).most_common(1)[0]
    missing = int(rows.missing.sum())
    outcomes = int((~rows.ok).sum()) - missing
    kinds = []
    if outcomes:
        kinds.append(f"{outcomes:,} gave no valid output, which counts against their parameters")
    if missing:
        causes = "timed out, were killed or met a fault of the machine"
        kinds.append(f"{missing:,} {causes}, which counts as missing data")
    warn(
        f"{outcomes + missing:,} of {len(rows):,} runs ({np.mean(~rows.ok):.1%}) failed: "
        f"{'; '.join(kinds)}. The commonest reason ({count:,} times): "
        f"{reason.removesuffix('.')}.{_RETRY if retryable else ''}"
    )
