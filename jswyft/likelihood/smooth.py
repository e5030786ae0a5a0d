"""An emulator for many parameters, as a JAX function: kriging of the outputs' principal components.

It is fitted on the host, and evaluated within `jax.enable_x64`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft.likelihood import kriging
from jswyft.likelihood.kriging import TunedKernel

NODES = np.linspace(-8, 8, 1025)  # the normal scores at which an input transform is tabulated
_MOST_ROWS, _MOST_NUMBERS = 4096, 2**25  # that are interpolated; the cost is the rows' cube
_TUNING_ROWS, _TUNING_STEPS = 768, 30
_SPARE_COMPONENTS = 96  # beyond one for each parameter
_FAINT = 3e-3  # of the noise: a smaller component is dropped, and a smaller error needs no tuning
_LARGEST = 1e30  # in units of the noise, so that squares stay finite


class InputTransform(struct.PyTreeNode):
    """From normal scores to coordinates in which a model is smooth, such as θ or log θ.

    Attributes:
        table: (len(NODES), k) each coordinate as a function of its own score.
    """

    table: Any

    def __call__(self, z: Any, xp: Any = jnp) -> Any:
        """Coordinates (n, k), by cubic interpolation. Beyond the nodes they go on linearly."""
        place = (z - NODES[0]) / (NODES[1] - NODES[0])
        cell = xp.clip(xp.floor(place), 1, len(NODES) - 3).astype(int)
        a, b, c, d = (xp.take_along_axis(self.table, cell + i, axis=0) for i in (-1, 0, 1, 2))
        t = xp.clip(place - cell, 0, 1)
        bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
        return b + (place - cell) * (c - b) - t * (1 - t) * bend / 6


class OutputTransform(struct.PyTreeNode):
    """asinh(y / knee), a logarithm that bears any sign, in the elements that are `bent`."""

    bent: Any
    knee: Any

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.bent, np.arcsinh(y / self.knee), y) if self.bent.any() else y

    def inverse(self, values: Any, xp: Any = jnp) -> Any:
        grown = xp.exp(xp.clip(values, -60, 60))
        return xp.where(self.bent, self.knee * (grown - 1 / grown) / 2, values)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.bent, 1 / np.hypot(y, self.knee), 1)


class SmoothEmulator(struct.PyTreeNode):
    """The model's flattened output as a function of k normal scores.

    Components are in units of the noise, along the principal axes of the emulator's own errors.

    Attributes:
        center, scale: (k,) from the transformed scores to the kernel's inputs.
        inputs, weights: (rows, k) and (rows, components), padded with rows of no weight.
        coefficients: (k + 1, components) of the linear trend.
        offset, decoder: (elements,) and (components, elements), back to transformed outputs.
        observed: (components,) those of the observation.
        variance: (components,) of the errors at recent rows, each left out in turn.
    """

    input_transform: InputTransform
    center: Any
    scale: Any
    kernel: TunedKernel
    inputs: Any
    weights: Any
    coefficients: Any
    offset: Any
    decoder: Any
    output_transform: OutputTransform
    observed: Any
    variance: Any

    @property
    def cost(self) -> int:
        """Roughly the products that one output takes."""
        return 4 * self.inputs.size + self.weights.size + self.decoder.size

    def components(self, z: Any, xp: Any = jnp) -> Any:
        """(n, components) at scores (n, k)."""
        u = (self.input_transform(z, xp) - self.center) / self.scale
        curved = self.kernel(u, self.inputs, xp) @ self.weights
        return kriging.trend(u, xp) @ self.coefficients + curved

    def decode(self, components: Any, xp: Any = jnp) -> Any:
        """The outputs (..., elements) that have these components."""
        return self.output_transform.inverse(self.offset + components @ self.decoder, xp)

    def __call__(self, z: Any, xp: Any = jnp) -> Any:
        """The outputs (n, elements) at scores (n, k)."""
        return self.decode(self.components(z, xp), xp)


class Design(NamedTuple):
    """What an emulator is fitted to.

    Attributes:
        z, output: (n, k) and (n, elements).
        recent: (n,) whether a row was drawn where accuracy matters now.
        observation, unit: (elements,) the data, and the size of their noise.
    """

    z: np.ndarray
    output: np.ndarray
    recent: np.ndarray
    observation: np.ndarray
    unit: np.ndarray


class Fitted(NamedTuple):
    """An emulator, with what it predicts for its own `rows` when each is left out.

    Attributes:
        form: the number of its input transform, and whether it bends the outputs.
        left_out: (len(rows), components).
    """

    emulator: SmoothEmulator
    form: tuple[int, bool]
    rows: np.ndarray
    left_out: np.ndarray

    @property
    def error(self) -> float:
        """The typical length of an error, in units of the noise."""
        return float(np.sqrt(self.emulator.variance.sum()))


class LinearFit(NamedTuple):
    """The adjusted R² of a linear fit, and whether its errors are far below the noise."""

    explained: float
    is_exact: bool


def fit(
    rng: np.random.Generator,
    design: Design,
    transforms: Sequence[InputTransform],
    previous: Fitted | None = None,
) -> Fitted:
    """Tune the kernel on some rows, choose the form that misses them least, and interpolate all."""
    remoteness = _remoteness(design)
    most = min(_MOST_ROWS, _MOST_NUMBERS // design.output.shape[1])
    rows = np.argsort(remoteness, kind="stable")[:most]
    priority = np.log(remoteness[rows]) - rng.gumbel(size=len(rows)) / 2 - design.recent[rows]
    some = rows[np.argsort(priority)[:_TUNING_ROWS]]

    form = previous.form if previous else (0, False)
    own = _Regression.of(design, transforms[form[0]], form[1], some, remoteness)
    kernel = TunedKernel.initial(rng, design.z.shape[1])
    if not own.linear_fit().is_exact:
        # Few rows are quick to tune to, and may have led the last tuning astray.
        few = len(some) < _TUNING_ROWS
        starts = [kernel, TunedKernel.initial(rng, design.z.shape[1])]
        if previous is not None:
            kept = previous.emulator.kernel.rescaled(own.scale / previous.emulator.scale)
            starts = [kept, kernel] if few else [kept]
        steps = 2 * _TUNING_STEPS if few else _TUNING_STEPS
        kernel = kriging.tune(starts, own.u, own.y, remoteness[some], steps=steps)

    forms = [(number, bends) for number in range(len(transforms)) for bends in (False, True)]
    tried = {
        each: _Regression.of(design, transforms[each[0]], each[1], some, remoteness)
        for each in forms
        if each != form and (not each[1] or _keeps_sign(design).any())
    } | {form: own}
    form = min(tried, key=lambda each: tried[each].miss(kernel))
    return tried[form].interpolate(kernel, form, rows, remoteness)


def linear_fit(design: Design, transform: InputTransform) -> LinearFit:
    """How well a linear function of the transformed scores gives the first rows."""
    rows = np.arange(len(design.z))[:_TUNING_ROWS]
    return _Regression.of(design, transform, False, rows, _remoteness(design)).linear_fit()


def _remoteness(design: Design) -> np.ndarray:
    """1 plus each output's squared distance from the recent ones, over their own."""
    gaps = (design.output - np.median(design.output[design.recent], axis=0)) / design.unit
    squares = np.square(gaps.clip(-_LARGEST, _LARGEST), out=gaps).sum(axis=1)
    return 1 + (squares / (np.median(squares[design.recent]) + 1e-300)).clip(max=1e12)


def _keeps_sign(design: Design) -> np.ndarray:
    """The elements whose logarithm may be smoother than they are."""
    recent = design.output[design.recent]
    return (recent >= 0).all(axis=0) | (recent <= 0).all(axis=0)


class _Regression(NamedTuple):
    """Some rows of a design in one form: inputs of order one, and principal components."""

    design: Design
    rows: np.ndarray
    remoteness: np.ndarray
    input_transform: InputTransform
    center: np.ndarray
    scale: np.ndarray
    output_transform: OutputTransform
    offset: np.ndarray
    encoder: np.ndarray  # (elements, components)
    decoder: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        transform: InputTransform,
        bends: bool,
        rows: np.ndarray,
        remoteness: np.ndarray,
    ) -> Self:
        recent = transform(design.z[design.recent], np)
        ends = transform(np.outer([-1, 1], np.ones(recent.shape[1])), np)
        # Between the widths of the prior and of the recent rows, where curvature tends to show.
        scale = np.sqrt(recent.std(axis=0) * np.abs(ends[1] - ends[0]) / 2) + 1e-300
        if (settled := (np.ptp(recent, axis=0) == 0) | (ends[0] == ends[1])).any():  # integers
            scale = np.where(settled, transform(design.z, np).std(axis=0) + 0.1, scale)
        bending = OutputTransform(
            _keeps_sign(design) & bends & (design.unit < 1e29), design.unit / 4
        )
        values = bending.forward(design.output[rows].astype(float))
        offset = np.median(values[design.recent[rows]], axis=0)
        unit = design.unit * bending.slope(np.hypot(design.observation, design.unit))
        values = (values - offset) / np.sqrt(remoteness[rows, None])
        white = (values / unit).clip(-_LARGEST, _LARGEST)
        axes = _principal_axes(white, recent.shape[1] + _SPARE_COMPONENTS)
        decoder = np.linalg.pinv(white @ axes) @ values  # masked elements follow the others
        return cls(
            design=design,
            rows=rows,
            remoteness=remoteness[rows],
            input_transform=transform,
            center=np.median(recent, axis=0),
            scale=scale,
            output_transform=bending,
            offset=offset,
            encoder=axes / unit[:, None],
            decoder=decoder,
        )

    @property
    def u(self) -> np.ndarray:
        return (self.input_transform(self.design.z[self.rows], np) - self.center) / self.scale

    @property
    def y(self) -> np.ndarray:
        return self._encode(self.design.output[self.rows].astype(float))

    def _encode(self, output: np.ndarray) -> np.ndarray:
        values = self.output_transform.forward(output) - self.offset
        return (values @ self.encoder).clip(-_LARGEST, _LARGEST)

    def linear_fit(self) -> LinearFit:
        u, y = self.u, self.y
        left = kriging.detrended(u, y, self.remoteness)
        spread = kriging.detrended(u[:, :0], y, self.remoteness)
        unexplained = np.sum(left**2) / (np.sum(spread**2) + 1e-300) / (1 - u.shape[1] / len(u))
        return LinearFit(1 - unexplained, np.linalg.norm(left, axis=1).max() < 10 * _FAINT)

    def miss(self, kernel: TunedKernel) -> float:
        """The median error of the recent rows' outputs, each left out, in units of the noise."""
        y, recent = self.y, self.design.recent[self.rows]
        guess = (y - kriging.solve(kernel, self.u, y, self.remoteness).misses)[recent]
        output = self.output_transform.inverse(self.offset + guess @ self.decoder, np)
        errors = (output - self.design.output[self.rows[recent]]) / self.design.unit
        return float(np.median(np.linalg.norm(errors.clip(-_LARGEST, _LARGEST), axis=1)))

    def interpolate(
        self, kernel: TunedKernel, form: tuple[int, bool], rows: np.ndarray, remoteness: np.ndarray
    ) -> Fitted:
        """The emulator of more `rows`, in this form."""
        whole = self._replace(rows=rows, remoteness=remoteness[rows])
        u, y = whole.u, whole.y
        solution = kriging.solve(kernel, u, y, whole.remoteness)
        variance, axes = _error_axes(solution.misses[self.design.recent[rows]])
        spare = -len(variance) % 32  # so that another round seldom compiles anything
        variance, axes = np.pad(variance, (0, spare)), np.pad(axes, [(0, 0), (0, spare)])
        padding = [(0, kriging.padded_size(len(rows)) - len(rows)), (0, 0)]
        emulator = SmoothEmulator(
            input_transform=self.input_transform,
            center=self.center,
            scale=self.scale,
            kernel=kernel,
            inputs=np.pad(u, padding),
            weights=np.pad(solution.weights @ axes, padding),
            coefficients=solution.coefficients @ axes,
            offset=self.offset,
            decoder=axes.T @ self.decoder,
            output_transform=self.output_transform,
            observed=self._encode(self.design.observation) @ axes,
            variance=variance,
        )
        return Fitted(emulator, form, rows, (y - solution.misses) @ axes)


def _principal_axes(white: np.ndarray, most: int) -> np.ndarray:
    """Orthonormal axes (elements, m) for all that is not faint in rows (n, elements)."""
    wide = white.shape[1] > len(white)
    power, vectors = np.linalg.eigh(white @ white.T if wide else white.T @ white)
    count = np.sum(power > max(_FAINT**2 * len(white), 1e-15 * power[-1]))
    vectors = vectors[:, ::-1][:, : np.clip(count, 1, most)]
    return np.linalg.qr(white.T @ vectors)[0] if wide else vectors


def _error_axes(misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances and principal axes of errors (n, m), with the longest tenth shortened."""
    lengths = np.linalg.norm(misses, axis=1, keepdims=True) + 1e-300
    misses = misses * np.minimum(np.quantile(lengths, 0.9) / lengths, 1)
    variance, axes = np.linalg.eigh(misses.T @ misses / len(misses))
    return variance.clip(min=0), axes
