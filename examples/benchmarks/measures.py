"""Error measures between draws of an estimate and draws of the exact posterior."""

import numpy as np

DRAWS = 200_000
EXACT_DRAWS = 1_000_000
COLUMNS = "New runs", "1-dim error", "Lost mass", "Warnings"


def error_1d(draws, exact):
    """Total variation over 20 bins of equal exact mass, or over few integers; the mean."""
    errors = []
    for ours, truth in zip(np.transpose(draws), np.transpose(exact), strict=True):
        if (truth == np.round(truth)).all() and len(np.unique(truth)) <= 1000:  # 1e30 is whole too
            gaps = [np.mean(ours == n) - np.mean(truth == n) for n in np.union1d(ours, truth)]
            errors.append(np.abs(gaps).sum() / 2)
            continue
        edges = np.quantile(truth, np.arange(1, 20) / 20)
        shares = np.bincount(np.searchsorted(edges, ours), minlength=20) / len(ours)
        errors.append(np.abs(shares - 0.05).sum() / 2)
    return float(np.mean(errors))


def displacements(names, draws, exact):
    """By name: the median's shift in exact deviations, and the ratio of 68% widths."""
    ours, truth = (np.quantile(x, [0.16, 0.5, 0.84], axis=0) for x in (draws, exact))
    shifts = 2 * (ours[1] - truth[1]) / (truth[2] - truth[0])
    ratios = (ours[2] - ours[0]) / (truth[2] - truth[0])
    noise = np.sqrt(np.pi / 2 * (1 / len(draws) + 1 / len(exact)))  # of a median, in deviations
    return {
        name: {"shift": shift, "ratio": ratio, "noise": noise}
        for name, shift, ratio in zip(names, shifts, ratios, strict=True)
    }


def error_2d(draws, exact):
    """Total variation of two parameters in the unit square, over cells of side 0.005."""
    shares = [np.histogram2d(*x.T, 200, [(0, 1), (0, 1)])[0] / len(x) for x in (draws, exact)]
    return float(np.abs(shares[0] - shares[1]).sum() / 2)


def marginal_draws(key, posterior, n=DRAWS):
    """(n, d) draws of each 1-dim marginal, side by side. They are no joint sample."""
    return np.column_stack([posterior[name].sample(key, n) for name in posterior.names])


def lost_mass(posterior, exact, names=None):
    """The share of exact draws, of these `names` or all, that lie outside the posterior's region.

    Without draws of every column, only the intervals can be checked, and no ellipsoid.
    """
    region, names, exact = posterior.region, names or posterior.names, exact[:DRAWS]
    if len(names) == len(region.columns):
        theta = exact[:, np.argsort(region.columns.index(names))]
        return float(1 - region.covers(theta).mean())
    inside = [
        np.any([(low <= x) & (x <= high) for low, high in region.intervals[name]], axis=0)
        for name, x in zip(names, exact.T, strict=True)
    ]
    return float(1 - np.all(inside, axis=0).mean())


def cell(values, form):
    """The mean of some runs, with the worst in brackets."""
    worst = f" ({max(values):{form}})" * (len(values) > 1)
    return f"{np.mean(values):{form}}{worst}".replace("0e+00", "0")


def cells(runs):
    """The `COLUMNS` for the figures of some analyses."""
    forms = {"new": ",.0f", "error": ".3f", "lost": ".0e"}
    found = [cell([run[figure] for run in runs], form) for figure, form in forms.items()]
    return [*found, str(sum(run["warnings"] for run in runs))]


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
