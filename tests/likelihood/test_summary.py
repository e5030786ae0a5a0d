"""The points at which a summary takes the likelihood."""

import numpy as np
import pytest

from jswyft.likelihood.summary import typical


@pytest.mark.parametrize("seed", range(5))
def test_a_few_typical_draws_spread_as_all_do_in_every_direction(seed):
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((4000, 3))
    draws = 1e6 + normal @ [[1e3, 1e3, 0], [0, 1, 0], [0, 0, 1e-3]]
    spreads = np.linalg.eigvalsh(np.cov(normal[typical(rng, draws, 24)].T, bias=True)) ** 0.5
    assert spreads == pytest.approx(1, abs=0.15)


def test_typical_draws_may_have_a_column_that_never_varies():
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.standard_normal(1000), np.full(1000, 3.0)])
    assert draws[typical(rng, draws, 24), 0].std() == pytest.approx(1, abs=0.15)
