"""Regions around draws, against the mass that they should hold."""

import numpy as np

import jswyft as js
from jswyft.estimation.enclosure import enclose, short_of_failures
from jswyft.estimation.space import Space

SPACE = Space(js.Region({"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)}), None, None, None)


def test_a_thin_curve_is_held_in_a_small_part_of_its_box():
    def curve(n):
        a = rng.normal(0.5, 0.05, n)
        return np.column_stack([a, 0.2 + 5 * (a - 0.5) ** 2 + rng.normal(0, 0.002, n)])

    rng = np.random.default_rng(0)
    region = enclose(rng, SPACE, SPACE.scores.of(curve(4000)), 4000, 1e-4)
    assert region.covers(curve(100_000)).mean() > 1 - 2e-3
    assert region.mass < 0.3 * region.box.mass


def test_modes_get_intervals_of_their_own_and_a_stray_draw_in_a_tail_cuts_no_gap():
    rng = np.random.default_rng(0)
    z = np.column_stack(
        [rng.choice([-1, 1], 4000) + rng.normal(0, 0.02, 4000), rng.normal(size=4000)]
    )
    z[0, 1] = 7
    intervals = enclose(rng, SPACE, z, 4000, 1e-4).intervals
    np.testing.assert_allclose(intervals["a"], [(0.14, 0.18), (0.82, 0.86)], atol=0.02)
    assert intervals["b"] == [(0, 1)]


def test_a_region_ends_at_a_cliff_and_not_at_scattered_failures():
    region, rng = (
        js.Region({"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)}),
        np.random.default_rng(0),
    )
    theta = rng.random((2000, 2))
    failed = (theta[:, 0] > 0.7) | (rng.random(2000) < 0.2)
    intervals = short_of_failures(region, theta[~failed], theta[failed]).intervals
    assert intervals["b"] == [(0, 1)]
    np.testing.assert_allclose(intervals["a"], [(0, 0.7)], atol=0.003)
