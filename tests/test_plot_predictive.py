import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jswyft as js

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _every_figure_renders():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def panels(figure):
    return {ax.get_title(): ax for ax in figure.axes if ax.get_title()}


def test_each_array_of_a_nested_output_gets_its_kind_of_panel():
    shapes = {"$_{": (), "image": (12, 16), "pair": (30, 2)}
    data = {name: 3 + 2 * RNG.standard_normal((4000, *shape)) for name, shape in shapes.items()}
    x = {name: np.full(shape, 7.0) for name, shape in shapes.items()}
    x["pair"] = np.ma.masked_greater(np.arange(60.0).reshape(30, 2), 50)
    found = panels(js.plot.predictive(data, x))
    assert list(found) == ["x['$_{']", "x['image']", "x['pair'][:, 0]", "x['pair'][:, 1]"]
    number, image, _, series = found.values()
    assert sum(bar.get_height() for bar in number.patches) == 4000
    assert number.lines[0].get_xdata()[0] == 7
    np.testing.assert_allclose(image.images[0].get_array(), 2, atol=0.15)
    np.testing.assert_array_equal(series.lines[-1].get_ydata(), x["pair"][:, 1].filled(np.nan))
    for band, width in zip(series.collections, (1.96, 1), strict=True):
        np.testing.assert_allclose(abs(band.get_paths()[0].vertices[:, 1] - 3) / 2, width, atol=0.2)


def test_labels_and_complex_numbers():
    x = pd.Series([1.0, 2.0], ["u", "$g^$"])
    assert list(panels(js.plot.predictive(RNG.random((9, 2)), x))) == ["x['u']", "x['$g^$']"]
    found = panels(js.plot.predictive(RNG.random((9, 20)) * 1j, np.full(20, 1 + 2j)))
    assert {k: ax.lines[-1].get_ydata()[0] for k, ax in found.items()} == {"Re x": 1, "Im x": 2}


def test_bad_input_is_refused(gaussian):
    cases = {
        "observation has shape": (np.zeros((9, 3)), np.zeros(4)),
        "Pass the data of": ((np.zeros((9, 2)), gaussian.state), np.zeros(2)),
        "two or more data sets": (np.zeros((1, 3)), np.zeros(3)),
        "need 70": (np.zeros((2, 70, 70, 70)), np.zeros((70, 70, 70))),
    }
    for message, arguments in cases.items():
        with pytest.raises(js.JswyftError, match=message):
            js.plot.predictive(*arguments)
