"""Universal kriging for many inputs: a linear trend, and a Gaussian process for what it leaves.

All outputs share one kernel, and each has its own amplitude. The kernel is tuned by the restricted
marginal likelihood (Patterson and Thompson 1971; Rasmussen and Williams 2006, sections 2.7 and
5.4). Interpolation needs float64, so JAX code here runs within `float64`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices

_LOG_WEIGHTS = -12.0, 5.0  # the range of a kernel's weights
_LOG_NUGGETS = -25.0, 3.0
_NUGGET_POWERS = 1.0, 4.0
_DORMANT = -8.0  # a smaller weight has no gradient left, so a tuning starts from this
_JITTER = 1e-11  # of the variance, which keeps the matrix positive
_FIRST_STEP = 10.0
_LEVELS_LINKED = 3.0  # of a grid: the shortest length of a kernel
_OUTPUTS = 24  # the most curved ones, to which a kernel is tuned


class TunedKernel(NamedTuple):
    """k(u, v) = (Σ aᵢuᵢvᵢ)(Σ bᵢuᵢvᵢ) + (1 + Σ cᵢuᵢvᵢ) exp(−Σ dᵢ(uᵢ − vᵢ)² / 2).

    The first term learns that a few inputs scale many others, as in a hierarchical model. The
    second is a linear response whose coefficients vary smoothly.

    Attributes:
        log_weights: (4, k) the logarithms of a, b, c and d.
        log_nugget: that of the variance which a row may be missed by.
        nugget_power: how fast that grows with a row's remoteness.
    """

    log_weights: Any
    log_nugget: Any
    nugget_power: Any

    @classmethod
    def initial(cls, rng: np.random.Generator, k: int) -> "TunedKernel":
        """For k inputs of order one. The weights differ at random, or a and b would stay equal."""
        return cls(rng.normal(-np.log(4.0 * k), 1.0, (4, k)), np.array(-3.0), np.array(2.0))

    def rescaled(self, factor: np.ndarray) -> "TunedKernel":
        """The same kernel for inputs that are divided by `factor` (k,)."""
        return self._replace(log_weights=self.log_weights + 2 * np.log(factor))

    def __call__(self, u: Any, v: Any, xp: Any = jnp) -> Any:
        """The covariances (n, m) of inputs (n, k) and (m, k)."""
        a, b, c, d = xp.exp(self.log_weights)
        exponent = (u * d) @ v.T - (u**2 @ d)[:, None] / 2 - (v**2 @ d) / 2
        return ((u * a) @ v.T) * ((u * b) @ v.T) + (1 + (u * c) @ v.T) * xp.exp(exponent)

    def nuggets(self, remoteness: np.ndarray) -> np.ndarray:
        """The variance (n,) that each row may be missed by, so that far ones bend nothing near."""
        return np.exp(self.log_nugget) * remoteness**self.nugget_power


class Solution(NamedTuple):
    """The prediction at u is `trend(u) @ coefficients + kernel(u, inputs) @ weights`.

    Attributes:
        misses: (n, outputs) each row's value less its prediction from all the other rows.
    """

    coefficients: np.ndarray
    weights: np.ndarray
    misses: np.ndarray


def trend(u: Any, xp: Any = jnp) -> Any:
    """The linear trend's terms (n, k + 1)."""
    return xp.concatenate([xp.ones((len(u), 1)), u], axis=1)


def detrended(u: np.ndarray, y: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
    """What a linear fit leaves of outputs (n, m), with remote rows scaled down."""
    terms, y = trend(u, np) / remoteness[:, None], y / remoteness[:, None]
    return y - terms @ np.linalg.lstsq(terms, y)[0]


def solve(kernel: TunedKernel, u: np.ndarray, y: np.ndarray, remoteness: np.ndarray) -> Solution:
    """Interpolate outputs (n, m) at inputs (n, k). A `remoteness` (n,) is 1 or more."""
    blocks = np.array_split(u, 1 + len(u) // 128)
    covariance = np.concatenate([kernel(block, u, np) for block in blocks])
    system = _Equations.of(covariance, kernel.nuggets(remoteness), u)
    weights = system.precision @ y
    return Solution(system.to_trend @ y, weights, weights / np.diag(system.precision)[:, None])


def tune(
    starts: Sequence[TunedKernel],
    u: np.ndarray,
    y: np.ndarray,
    remoteness: np.ndarray,
    *,
    steps: int,
) -> TunedKernel:
    """The best kernel that `steps` of L-BFGS find from each start, by the marginal likelihood."""
    from scipy.optimize import minimize

    _, sizes, axes = np.linalg.svd(detrended(u, y, remoteness), full_matrices=False)
    curved, shares = y @ axes[:_OUTPUTS].T, sizes[:_OUTPUTS] / sizes[:_OUTPUTS].sum()
    per_row = _FIRST_STEP / len(u)  # the optimiser's first step is the gradient itself
    highest = _highest_log_weights(u).ravel()

    def unpacked(vector: np.ndarray) -> TunedKernel:
        return TunedKernel(vector[:-2].reshape(4, -1), vector[-2], vector[-1])

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = _loss_and_gradient(unpacked(vector), u, curved, remoteness, shares)
        return per_row * loss, per_row * np.concatenate([np.ravel(part) for part in gradient])

    def descend(kernel: TunedKernel) -> Any:
        weights = kernel.log_weights.ravel().clip(_DORMANT, highest)
        start = np.append(weights, [kernel.log_nugget, kernel.nugget_power])
        bounds = [*((_LOG_WEIGHTS[0], high) for high in highest), _LOG_NUGGETS, _NUGGET_POWERS]
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
        return minimize(objective, start, jac=True, bounds=bounds, options=options)

    return unpacked(min(map(descend, starts), key=lambda found: found.fun).x)


def is_gridded(u: np.ndarray) -> np.ndarray:
    """For each column of inputs (n, k), whether rows share a few levels of it, as on a grid."""
    levels = np.array([len(np.unique(column)) for column in u.T])
    return (levels > 1) & (levels <= len(u) / 2)


def _highest_log_weights(u: np.ndarray) -> np.ndarray:
    """(4, k). On a grid, a kernel that links no two levels would fit the rows and nothing else."""
    highest = np.full((4, u.shape[1]), _LOG_WEIGHTS[1])
    for column in np.flatnonzero(is_gridded(u)):
        spacing = np.median(np.diff(np.unique(u[:, column])))
        highest[3, column] = np.clip(-2 * np.log(_LEVELS_LINKED * spacing), _DORMANT, highest.max())
    return highest


class _Equations(NamedTuple):
    """The kriging equations, solved.

    Attributes:
        precision: (n, n) the inverse of the covariance, with the trend projected out.
        to_trend: (k + 1, n) from outputs to the trend's coefficients.
        log_determinant: of the covariance of what the trend leaves, up to a constant.
    """

    precision: np.ndarray
    to_trend: np.ndarray
    log_determinant: float

    @classmethod
    def of(cls, covariance: np.ndarray, nuggets: np.ndarray, u: np.ndarray) -> "_Equations":
        from scipy.linalg import lapack, solve_triangular

        variance, jitter, failed = np.diag(covariance).copy(), _JITTER, True
        while failed:
            if jitter > 1:
                raise np.linalg.LinAlgError("The emulator's covariance is not finite.")
            np.fill_diagonal(covariance, variance * (1 + jitter) + nuggets)
            root, failed = lapack.dpotrf(covariance.T, lower=True)
            jitter *= 100
        log_determinant = 2 * np.log(np.diag(root)).sum()
        basis, triangle = np.linalg.qr(solve_triangular(root, trend(u, np), lower=True))
        dual = solve_triangular(root, basis, lower=True, trans="T")
        precision = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        precision += np.tril(precision, -1).T
        precision -= (dual @ dual.T).T
        log_determinant += 2 * np.log(np.abs(np.diag(triangle))).sum()
        return cls(precision.T, solve_triangular(triangle, dual.T), log_determinant)


def _loss_and_gradient(
    kernel: TunedKernel, u: np.ndarray, y: np.ndarray, remoteness: np.ndarray, shares: np.ndarray
) -> tuple[float, TunedKernel]:
    """−2 × the restricted log-likelihood, with each output at its best amplitude."""
    (n, k), nuggets = u.shape, kernel.nuggets(remoteness)
    system = _Equations.of(kernel(u, u, np), nuggets, u)
    weights = system.precision @ y
    squares = np.maximum((weights * y).sum(axis=0), 1e-300)
    loss = (n - k - 1) * shares @ np.log(squares) + system.log_determinant
    by_entry = system.precision - (weights * ((n - k - 1) * shares / squares)) @ weights.T
    extra = padded_size(n) - n
    with float64():
        padded = np.pad(u, [(0, extra), (0, 0)]), np.pad(by_entry, (0, extra))
        by_weight = np.asarray(_pull_back(kernel.log_weights, *padded))
    by_nugget = np.diag(by_entry) * nuggets
    return loss, TunedKernel(by_weight, by_nugget.sum(), by_nugget @ np.log(remoteness))


@devices.jit
def _pull_back(log_weights: jax.Array, u: jax.Array, by_entry: jax.Array) -> jax.Array:
    return jax.grad(lambda w: jnp.vdot(TunedKernel(w, None, None)(u, u), by_entry))(log_weights)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """A block in which JAX has float64: on the default device, or on the host beside a TPU."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() not in ("cpu", "gpu"):
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        yield


def padded_size(n: int) -> int:
    """One of a few numbers of rows, so that another round seldom compiles anything."""
    return next((size for size in (256, 768, 1536, 2560) if size >= n), -(-n // 4096) * 4096)
