"""An emulator of a smooth, deterministic model: a Gaussian process for each cluster of rows.

Parameters come as an array (transforms, n, k): the same points in a few coordinates, of which each
process takes the one where the model is smoothest. Interpolation needs float64, so this is NumPy.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jswyft import normals
from jswyft.normals import Normals

_MOST_PROCESSES = 8
_MOST_ROWS = 640  # of one process, whose cost is their cube. A rough one has half as many.
_ROUGH = 0.3  # of the outputs' spread: a process with larger errors is not worth tuning
_PRECISE = 2e-3  # of the noise: nor is one with smaller errors
_MOST_AXES = 128
_MOST_JUDGED = 300  # rows whose errors choose a kernel
_BLOCK = 64  # points at a time, whose covariances stay in the processor's cache
_GOOD, _SEAMS = 0.02, 2.0  # one process serves if its error is this small, or within this factor
_APART = 0.6  # nats per column that clusters gain: one process would make up modes between them
_NEAR = 3.0  # times the cluster's own radius: rows within that are used


class Kernel(NamedTuple):
    """One process's choices: input transform, log₂ of lengths and nugget, and log outputs."""

    transform: int = 0
    length: float = 1.0
    nugget: float = -20.0
    log: bool = False
    stretch: tuple[float, ...] = ()  # log₂ of each axis's length over `length`
    smooth: bool = True  # a squared exponential, or else Matérn's 5/2, which bears a kink


@dataclasses.dataclass(frozen=True, eq=False)
class _Process:
    kernel: Kernel
    center: np.ndarray
    whitening: np.ndarray
    inputs: np.ndarray  # (rows, k), whitened
    weights: np.ndarray  # (rows, axes)
    axes: np.ndarray  # (axes, elements)
    offset: np.ndarray  # (elements,)
    rows: np.ndarray  # which of all rows it interpolates
    misses: np.ndarray  # (rows, axes) its error at each when that is left out

    def place(self, transformed: np.ndarray) -> np.ndarray:
        return (transformed[self.kernel.transform] - self.center) @ self.whitening

    def output(self, scores: np.ndarray) -> np.ndarray:
        y = scores @ self.axes
        y += self.offset
        return np.exp(np.minimum(y, 80, out=y), out=y) if self.kernel.log else y

    def scores(self, placed: np.ndarray) -> np.ndarray:
        blocks = np.array_split(placed, 1 + len(placed) // _BLOCK)
        return np.concatenate(
            [_covariance(self.kernel, b, self.inputs) @ self.weights for b in blocks]
        )


class _Design(NamedTuple):
    """The arguments of `Emulator.fit`, and the most rows for one process."""

    transformed: np.ndarray
    output: np.ndarray
    elite: np.ndarray
    unit: np.ndarray
    most_rows: int


@dataclasses.dataclass(frozen=True, eq=False)
class Emulator:
    """Each point is emulated by the process of its likeliest cluster, by the first transform."""

    clusters: Normals
    processes: tuple[_Process, ...]

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        transformed: np.ndarray,
        output: np.ndarray,
        elite: np.ndarray,
        unit: np.ndarray,
        earlier: "Emulator | None" = None,
        rough: bool = False,
    ) -> "Emulator":
        """Fit to the rows near those that matter.

        Args:
            output: (n, elements).
            elite: the rows where accuracy matters, each as often as it deserves.
            unit: (elements,) the size of the noise, in which errors are measured.
            earlier: its kernels are the first to be tried.
            rough: whether speed matters more than accuracy, as far from the posterior.
        """
        points = transformed[0, elite]
        several = normals.fit(rng, points, len(set(elite.tolist())), _MOST_PROCESSES)
        one = normals.fit(rng, points, len(elite), 1)
        design = _Design(
            transformed, output, elite, unit, most_rows=_MOST_ROWS // (2 if rough else 1)
        )

        gain = np.mean(several.log_prob(points) - one.log_prob(points))
        lie_apart = gain >= _APART * transformed.shape[2]
        if len(several.weight) == 1 or lie_apart:
            return cls._of_clusters(rng, design, several, earlier)[0]

        single, single_error = cls._of_clusters(rng, design, one, earlier)
        if single_error < _GOOD**0.5:
            return single
        patchwork, patchwork_error = cls._of_clusters(rng, design, several, earlier)
        # One process has no seams, and more rows to keep it sane away from the elite set.
        return single if single_error < _SEAMS**0.5 * patchwork_error else patchwork

    @classmethod
    def _of_clusters(
        cls,
        rng: np.random.Generator,
        design: _Design,
        clusters: Normals,
        earlier: "Emulator | None",
    ) -> tuple["Emulator", float]:
        """A process for each cluster, and the mean √error of the elite set when it is left out."""
        transformed, k = design.transformed, design.transformed.shape[2]
        owner, processes, error = clusters.component(transformed[0, design.elite]), [], 0.0
        for cluster, distance in enumerate(clusters.distances(transformed[0]).T):
            whitened = np.linalg.solve(clusters.factor[cluster], transformed[0].T).T
            rows = _spread_out(whitened, _near(distance, k), design.most_rows)
            own = rng.permutation(design.elite[owner == cluster])[:_MOST_JUDGED]
            judged = _nearest_among(whitened[rows], whitened[own])
            start = (
                earlier.kernel_at(clusters.mean[cluster]) if earlier else Kernel(stretch=(0.0,) * k)
            )
            process, miss = _fit(
                transformed[:, rows],
                design.output[rows],
                rows,
                judged,
                unit=design.unit,
                start=start,
            )
            processes.append(process)
            error += clusters.weight[cluster] * miss
        return cls(clusters, tuple(processes)), error

    def kernel_at(self, point: np.ndarray) -> Kernel:
        """That of the process which emulates one point (k,) of the first input transform."""
        return self.processes[self.clusters.component(point[None])[0]].kernel

    def __call__(self, transformed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs (n, elements), and each point's distance (n,) over the farthest row's."""
        owner = self.clusters.component(transformed[0])
        output = np.empty((len(owner), len(self.processes[0].offset)))
        distance = np.empty(len(owner))
        for cluster, process in enumerate(self.processes):
            placed = process.place(transformed[:, owner == cluster])
            output[owner == cluster] = process.output(process.scores(placed))
            farthest = np.linalg.norm(process.inputs, axis=1).max()
            distance[owner == cluster] = np.linalg.norm(placed, axis=1) / farthest
        return output, distance

    def left_out(self, transformed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The outputs at some of the `rows` it was fitted to, each as if it had not been seen."""
        owner = self.clusters.component(transformed[0, rows])
        output = np.empty((len(rows), len(self.processes[0].offset)))
        for cluster, process in enumerate(self.processes):
            own = rows[owner == cluster]
            scores = process.scores(process.place(transformed[:, own]))
            here, there = np.nonzero(own[:, None] == process.rows)
            scores[here] += (
                2**process.kernel.nugget * process.weights[there] - process.misses[there]
            )
            output[owner == cluster] = process.output(scores)
        return output


def _nearest_among(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each of `points`, the place of the nearest of `rows`. With no points, the first row's."""
    places = [int(np.sum((rows - point) ** 2, axis=1).argmin()) for point in points]
    return np.array(places or [0])


def _near(distance: np.ndarray, k: int) -> np.ndarray:
    """The rows near a cluster, by their squared distances, the nearest first."""
    order = np.argsort(distance, kind="stable")
    near = order[: max((distance < _NEAR**2 * (k + 1)).sum(), 12 * k + 10)]
    return near[:: -(-len(near) // (6 * _MOST_ROWS))]


def _spread_out(points: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """Of too many rows, those that lie farthest apart for their distance from the middle."""
    if len(rows) <= most:
        return rows
    points, chosen = points[rows], [0]
    sizes = np.sum((points - points[0]) ** 2, axis=1)
    gaps, worth = sizes.copy(), 1 / (1 + sizes / (2 * points.shape[1])) ** 2
    for _ in range(most - 1):
        chosen.append(int((gaps * worth).argmax()))
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return rows[chosen]


def _covariance(kernel: Kernel, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The kernel, and a linear term."""
    lengths = 2 ** (kernel.length + np.array(kernel.stretch))
    u, v = a / lengths, b / lengths
    u = np.column_stack([u, -(u**2).sum(axis=1) / 2, np.ones(len(u))])
    exponent = u @ np.column_stack([v, np.ones(len(v)), -(v**2).sum(axis=1) / 2]).T
    if kernel.smooth:
        total = np.exp(exponent, out=exponent)
    else:
        r = np.sqrt(np.maximum(-2.5 * exponent, 0, out=exponent), out=exponent)
        total = np.exp(-r) * (1 + r * (1 + r / 3))
    total += (a / 4) @ b.T
    return np.add(total, 0.25, out=total)


def _principal(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, the axes and the rows' scores, with all that exceeds a thousandth of `unit`."""
    offset = values.mean(axis=0)
    white = ((values - offset) / unit).clip(-1e100, 1e100)
    if white.shape[1] <= _MOST_AXES:
        return offset, np.diag(unit), white
    power, vectors = np.linalg.eigh(white @ white.T)
    keep = max(1, min(_MOST_AXES, (power > max(1e-6 * len(white), 1e-14 * power[-1])).sum()))
    axes = np.linalg.qr(white.T @ vectors[:, ::-1][:, :keep])[0]
    return offset, axes.T * unit, white @ axes


def _fit(
    transformed: np.ndarray,
    output: np.ndarray,
    rows: np.ndarray,
    judged: np.ndarray,
    unit: np.ndarray,
    start: Kernel,
) -> tuple[_Process, float]:
    """The process that misses the rows `judged` least, each left out in turn; the mean √miss."""
    from scipy.linalg import lapack

    output = output.astype(float)
    forms = {False: _principal(output, unit)}
    if output.min() > 0:
        forms[True] = _principal(np.log(output), unit / np.median(output[judged], axis=0))
    frames = [frame(transform) for transform in transformed]

    def attempt(kernel: Kernel) -> tuple[float, _Process | None]:
        center, whitening = frames[kernel.transform]
        inputs = (transformed[kernel.transform] - center) @ whitening
        matrix = _covariance(kernel, inputs, inputs) + 2**kernel.nugget * np.eye(len(rows))
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            return np.inf, None
        inverse, found = lapack.dtrtri(factor, lower=True)[0], []
        for log, (offset, axes, scores) in forms.items():
            weights = inverse.T @ (inverse @ scores)
            misses = weights / np.einsum("ij,ij->j", inverse, inverse)[:, None]
            error = np.mean(np.linalg.norm(misses[judged], axis=1) ** 0.5)
            parts = center, whitening, inputs, weights, axes, offset, rows, misses
            found.append((error, _Process(kernel._replace(log=log), *parts)))
        return min(found, key=lambda pair: pair[0])

    error, best = attempt(start)
    if best is None:
        error, best = attempt(start._replace(nugget=-10.0))
    assert best is not None
    spread = np.mean(
        np.linalg.norm(forms[False][2][judged] - forms[False][2][judged].mean(axis=0), axis=1)
        ** 0.5
    )
    for field, steps in _moves(len(transformed), transformed.shape[2]):
        if error < _PRECISE**0.5 or (field == 0 and error > _ROUGH**0.5 * spread):
            break
        for step in steps:  # go on in a direction while that pays
            moved = False
            while (kernel := _moved(best.kernel, field, step, len(transformed))) is not None:
                tried, process = attempt(kernel)
                if process is None or not tried < 0.99 * error:
                    break
                error, best, moved = tried, process, True
            if moved:
                break
    return best, error


def frame(transform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The center, and the whitening whose axes stay closest to the parameters' own."""
    center = transform.mean(axis=0)
    std = np.where(
        np.ptp(transform, axis=0) > 0, transform.std(axis=0) + 1e-300, 1
    )  # as for one integer
    u = (transform - center) / std
    values, vectors = np.linalg.eigh(u.T @ u / len(u))
    return center, vectors / np.sqrt(np.maximum(values, 1e-14)) @ vectors.T / std[:, None]


def _moves(transformed: int, k: int) -> list[tuple[str | int, tuple[float, ...]]]:
    axes = itertools.product(range(k if k > 1 else 0), [(1.0, -1.0)])
    shape = ("length", (1, -1)), ("nugget", (-7, 7))
    return [("transform", tuple(range(1, transformed))), *shape, ("smooth", (1,)), shape[0], *axes]


def _moved(kernel: Kernel, field: str | int, step: float, transformed: int) -> Kernel | None:
    """`kernel` after a step in one of its choices; None past their limits."""
    if field == "transform":
        return kernel._replace(transform=(kernel.transform + int(step)) % transformed)
    if field == "smooth":
        return kernel._replace(smooth=not kernel.smooth)
    if field == "length":
        return (
            kernel._replace(length=kernel.length + step)
            if -4 <= kernel.length + step <= 5
            else None
        )
    if field == "nugget":
        return (
            kernel._replace(nugget=kernel.nugget + step)
            if -42 <= kernel.nugget + step < 0
            else None
        )
    stretch = tuple(s + step * (axis == field) for axis, s in enumerate(kernel.stretch))
    return kernel._replace(stretch=stretch) if -3 <= min(stretch) <= max(stretch) <= 4 else None
