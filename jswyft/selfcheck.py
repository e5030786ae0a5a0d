"""`python -m jswyft check`: a small analysis of each method, against its exact answer.

Every case has the data x = Q f(θ) + σ ε, with orthonormal columns Q and a curved f that acts on
each parameter alone. So Qᵀx is sufficient, and each exact marginal is a sum over a grid.
"""

import importlib.metadata
import platform
import time
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.inference import infer
from jswyft.priors import Normal
from jswyft.simulators import Simulator

_STD, _DRAWS, _BINS = 0.2, 50_000, 20
_GRID = np.linspace(-6, 6, 24_001)


class Case(NamedTuple):
    """A model for which `infer` should choose the `method`, and err by at most `tolerance`.

    Attributes:
        noise_apart: whether the simulator has a separate `noise`.
    """

    title: str
    method: str
    parameters: int
    numbers: int
    noise_apart: bool
    budget: int
    tolerance: float
    rounds: int | None = None

    @property
    def basis(self) -> np.ndarray:
        """Q (numbers, parameters): the slowest cosines."""
        places = (np.arange(self.numbers) + 0.5) / self.numbers
        cosines = np.cos(np.pi * np.outer(places, np.arange(self.parameters)))
        return cosines / np.linalg.norm(cosines, axis=0)

    @property
    def observation(self) -> np.ndarray:
        truth, rng = np.linspace(-1, 1, self.parameters), np.random.default_rng(0)
        return self.basis @ _curved(truth, np) + _STD * rng.normal(size=self.numbers)

    @property
    def simulator(self) -> Simulator:
        basis = self.basis

        def model(key: jax.Array, theta: Any) -> jax.Array:
            return jnp.matmul(basis, _curved(theta["theta"], jnp), precision="highest")

        def noise(key: jax.Array, theta: Any, output: jax.Array) -> jax.Array:
            return output + _STD * jax.random.normal(key, output.shape)

        if self.noise_apart:
            return Simulator(model, noise)
        return Simulator(lambda key, theta: noise(key, theta, model(key, theta)))

    def error(self, draws: np.ndarray) -> float:
        """The mean total variation of draws (parameters, n), over bins of equal exact mass."""
        errors = []
        for statistic, own in zip(self.observation @ self.basis, draws, strict=True):
            squares = _GRID**2 + ((statistic - _curved(_GRID, np)) / _STD) ** 2
            mass = np.cumsum(np.exp(-(squares - squares.min()) / 2))
            counts = np.histogram(np.interp(own, _GRID, mass / mass[-1]), _BINS, (0, 1))[0]
            errors.append(np.abs(counts / len(own) - 1 / _BINS).sum() / 2)
        return float(np.mean(errors))


CASES = (
    Case("emulator, 2 parameters", "emulator", 2, 10, True, 500, tolerance=0.05),
    Case("emulator, 14 parameters", "emulator", 14, 30, True, 1000, tolerance=0.05),
    Case("learned likelihood", "learned likelihood", 2, 4, False, 2000, tolerance=0.1),
    Case("compressed likelihood", "compressed likelihood", 2, 4096, False, 5000, tolerance=0.1),
    Case("truncation rounds", "truncation rounds", 2, 4, True, 2000, tolerance=0.1, rounds=2),
)


class Answer(NamedTuple):
    """Draws (parameters, n) of each marginal, and how they came about."""

    draws: np.ndarray
    method: str
    runs: int
    seconds: float


def analyse(case: Case) -> Answer:
    """The default analysis of a case, always with the same key."""
    key, start = jax.random.key(0), time.perf_counter()
    prior = {"theta": Normal(np.zeros(case.parameters), 1)}
    posterior, state = infer(
        key,
        case.simulator,
        prior,
        case.observation,
        budget=case.budget,
        rounds=case.rounds,
        progress=False,
    )
    draws = [posterior[f"theta[{i}]"].sample(key, _DRAWS) for i in range(case.parameters)]
    assert state.method is not None
    return Answer(np.array(draws), state.method.name, len(state.used), time.perf_counter() - start)


def check(cases: Sequence[Case] = CASES) -> bool:
    """Print the machine and a line for each case, repeat the first, and say whether all is well."""
    print(_machine(), end="\n\n")
    print(f"{'':<26}{'runs':>6}{'error':>8}{'limit':>7}{'seconds':>9}", flush=True)
    answers, faults = [], 0
    for case in cases:
        answer, fault = _judged(case)
        answers.append(answer)
        faults += _report(case.title, case, answer, fault)
    answer, fault = _judged(cases[0])
    if answer and answers[0] and answer.draws.tobytes() != answers[0].draws.tobytes():
        fault = "the bits differ from the first time"
    faults += _report("the first again, bitwise", cases[0], answer, fault)
    print(f"\n{faults} of {len(cases) + 1} failed." if faults else "\nAll is well.")
    return not faults


def _judged(case: Case) -> tuple[Answer | None, str | None]:
    """The answer, and what is wrong with it. A crash holds back no other case."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            answer = analyse(case)
    except Exception as error:
        traceback.print_exc()
        return None, f"it raised {type(error).__name__}"
    if answer.method != case.method:
        return answer, f"the method was: {answer.method}"
    return answer, None if case.error(answer.draws) <= case.tolerance else "the error is too large"


def _report(title: str, case: Case, answer: Answer | None, fault: str | None) -> bool:
    figures = " " * 30
    if answer is not None:
        error = case.error(answer.draws)
        figures = f"{answer.runs:>6,}{error:>8.3f}{case.tolerance:>7.2f}{answer.seconds:>9.0f}"
    print(f"{title:<26}{figures}  {f'FAILED: {fault}' if fault else 'ok'}", flush=True)
    return fault is not None


def _machine() -> str:
    names = ("jswyft", "jax", "jaxlib", "flax", "blackjax", "numpy")
    versions = ", ".join(f"{name} {_version(name)}" for name in names)
    devices = jax.devices()
    return (
        f"{versions}\nPython {platform.python_version()} on {platform.platform()}\n"
        f"Backend {jax.default_backend()}: {len(devices)} of {devices[0].device_kind}"
    )


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _curved(theta: Any, xp: Any) -> Any:
    return theta + 0.5 * xp.sin(theta)
