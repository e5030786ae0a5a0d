"""The benchmarks' test of uniformity, on ranks that are scripted."""

import numpy as np
import pytest
from scipy import special

from examples.benchmarks.calibration import FALSE_ALARMS, uniformity

REPEATS = 200


def failing(width=1.0, shift=0.0):
    """The share of calibrations, each of 60 observations and two parameters, that fail."""
    truths = np.random.default_rng(0).standard_normal((REPEATS, 60, 2))
    ranks = special.ndtr((truths - shift) / width)
    return np.mean([uniformity(each) < FALSE_ALARMS for each in ranks])


def test_exact_posteriors_pass():
    assert failing() < FALSE_ALARMS + 3 * np.sqrt(FALSE_ALARMS / REPEATS)


@pytest.mark.parametrize("fault", [{"width": 0.7}, {"width": 1.5}, {"shift": 0.5}], ids=str)
def test_narrow_wide_and_shifted_intervals_fail(fault):
    assert failing(**fault) > 0.95
