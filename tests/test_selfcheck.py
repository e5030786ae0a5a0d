"""The judgement of `python -m jswyft check`, on scripted answers. CI runs the real command."""

import itertools

import numpy as np
import pytest
from scipy import special

from jswyft import selfcheck
from jswyft.__main__ import main


def exact_draws(case):
    """By importance sampling of each parameter, with the whole residual's share along it."""
    rng, prior = np.random.default_rng(0), np.random.default_rng(1).normal(size=100_000)
    curved = prior + 0.5 * np.sin(prior)
    statistics = np.linalg.lstsq(case.basis, case.observation)[0]
    weights = special.softmax(-(((statistics[:, None] - curved) / 0.2) ** 2) / 2, axis=1)
    return np.array([rng.choice(prior, 20_000, p=weight) for weight in weights])


def narrowed(draws):
    middle = draws.mean(axis=1, keepdims=True)
    return middle + 0.7 * (draws - middle)


def crash(draws):
    raise RuntimeError("no such kernel")


CALLS = itertools.count()


@pytest.mark.parametrize(
    ("change", "method", "status", "said"),
    [
        (lambda draws: draws, None, 0, "All is well."),
        (narrowed, None, 1, "6 of 6 failed"),
        (lambda draws: draws * np.nan, None, 1, "FAILED: the error is too large"),
        (lambda draws: draws + 1e-9 * next(CALLS), None, 1, "FAILED: the bits differ"),
        (lambda draws: draws, "emulator", 1, "3 of 6 failed"),
        (crash, None, 1, "6 of 6 failed"),
    ],
)
def test_the_check_passes_exact_answers_alone(monkeypatch, capsys, change, method, status, said):
    def analyse(case):
        return selfcheck.Answer(change(exact_draws(case)), method or case.method, 100, 1.0)

    monkeypatch.setattr(selfcheck, "analyse", analyse)
    assert main(["check"]) == status
    printed = capsys.readouterr().out
    assert said in printed
    assert "Backend" in printed
