import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jswyft as js
from tests import exact
from tests.cache.helpers import flip, start

FORMAT_1 = Path(__file__).parent / "format1"
FORMAT_2 = Path(__file__).parent / "format2"
FORMAT_3 = Path(__file__).parent / "format3"
STORED = FORMAT_1 / "nested.posterior"


@pytest.mark.slow
def test_a_new_process_gives_identical_numbers(ring, tmp_path):
    js.save(tmp_path / "p", ring.posterior)
    exact.assert_identical(js.load(tmp_path / "p"), ring.posterior)
    script = "import sys, jax, jswyft as js; p = js.load(sys.argv[1]); "
    script += "print(p['a', 'b'].sample(jax.random.key(0), 4000).tolist())"
    draws = json.loads(start("-c", script, tmp_path / "p").communicate()[0])
    assert draws == ring.posterior["a", "b"].sample(jax.random.key(0), 4000).tolist()


def test_an_interrupted_save_leaves_the_old_file_whole(ring, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    js.save(tmp_path / "p", ring.posterior)
    before = (tmp_path / "p").read_bytes()
    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        js.save(tmp_path / "p", ring.posterior.given([0.5, 0.1, 0.5]))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_damaged_missing_or_newer_file_is_refused(tmp_path):
    (tmp_path / "flipped").write_bytes(STORED.read_bytes())
    flip(tmp_path / "flipped", 0.02)
    (tmp_path / "short").write_bytes(STORED.read_bytes()[:-100])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("posterior.json", '{"format": 99}')
    cases = {"flipped": "damaged", "short": "damaged", "newer": "Upgrade", "none": "Cannot read"}
    for name, message in cases.items():
        with pytest.raises(js.JswyftError, match=message):
            js.load(tmp_path / name)


@pytest.mark.parametrize("name", ["nested", "enrich", "trials-paper"])
def test_a_stored_posterior_of_format_1_gives_the_numbers_it_gave(name):
    """The files are never remade. Together they use every built-in featurizer and head."""
    posterior = js.load(FORMAT_1 / f"{name}.posterior")
    expected = json.loads((FORMAT_1 / f"{name}.json").read_text())
    found = posterior[posterior.marginals[-1]].log_prob(np.array(expected["theta"]))
    np.testing.assert_allclose(found, expected["log_prob"], atol=1e-3)


@pytest.mark.parametrize("name", ["noise", "counts", "series"])
def test_a_stored_posterior_of_format_2_gives_the_numbers_it_gave(name):
    """The files are never remade. They hold each kind of likelihood, and a union of ellipsoids."""
    posterior = js.load(FORMAT_2 / f"{name}.posterior")
    expected = json.loads((FORMAT_2 / f"{name}.json").read_text())
    found = posterior[posterior.marginals[-1]].log_prob(np.array(expected["theta"]))
    np.testing.assert_allclose(found, expected["log_prob"], atol=1e-2)
    assert posterior.region.mass == pytest.approx(expected["mass"])


@pytest.mark.parametrize(
    "name", ["covariance", "std", "poisson", "own", "clipped", "mixed", "image"]
)
def test_a_stored_posterior_of_format_3_gives_the_numbers_it_gave(name):
    """The files are never remade. They hold each known noise, estimated ones, and statistics."""
    posterior = js.load(FORMAT_3 / f"{name}.posterior")
    expected = json.loads((FORMAT_3 / f"{name}.json").read_text())
    found = posterior["a", "b"].log_prob(np.array(expected["theta"]))
    np.testing.assert_allclose(found, expected["log_prob"], atol=1e-2)
    assert posterior.region.mass == pytest.approx(expected["mass"])
    assert posterior.method == expected["method"]


def test_a_stored_region_keeps_its_intervals():
    assert js.load(STORED).region.intervals["s"] == [(1, 3), (4, 10)]


def test_the_method_is_saved_and_printed_under_the_table(tmp_path):
    stored = js.load(STORED)
    js.save(tmp_path / "p", stored.replace(method="Truncation, since n < 3 is an integer."))
    loaded = js.load(tmp_path / "p")
    assert stored.method == ""
    assert "\nTruncation, since n < 3 is an integer." in repr(loaded)
    assert "<p>Truncation, since n &lt; 3 is an integer.</p>" in loaded._repr_html_()
