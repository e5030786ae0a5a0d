from types import SimpleNamespace

import numpy as np

from jswyft.posterior.outliers import OutlierTest


def test_few_measured_rows_of_a_large_table_still_set_a_limit():
    """As with outputs of 65,536 numbers, of which 256 rows fill the memory that is allowed."""
    network = SimpleNamespace(wiring=SimpleNamespace(reads=np.arange(3), gain=np.ones(3)))
    measured, fresh = np.split(np.random.default_rng(0).normal(size=(1256, 3)), [256])
    test = OutlierTest.fit(network, (measured, np.ones((256, 2))), rows=24_500)
    assert np.mean(test._nearest(fresh) > test.limits[0]) < 1 / 128  # a held-out row's chance
    assert test._nearest(np.full((1, 3), 9.0)) > test.limits[0]
