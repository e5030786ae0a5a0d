"""Damage is refused, never read as zeros or a shorter table, and one call recovers from it."""

import shutil

import numpy as np
import pytest

from jswyft.cache import Cache, add_samples, repair, verify
from jswyft.errors import CacheError, InputError
from tests.cache.helpers import (
    FAST,
    LEFT,
    PRIOR,
    WHOLE,
    Counted,
    assert_follows,
    assert_poisson,
    contents,
    filled,
    fingerprint,
    flip,
    key,
)

pytestmark = pytest.mark.slow


def answer(cache):
    filled(cache, FAST, 600)
    return filled(cache, FAST, 600, LEFT)[1], filled(cache, FAST, 600)[1]


def cut(path):
    path.write_bytes(path.read_bytes()[:-3])


HARMS = {
    "first byte": lambda path: flip(path, 0),
    "middle byte": flip,
    "last byte": lambda path: flip(path, 1),
    "cut short": cut,
    "deleted": lambda path: path.unlink(),
}


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_any_file_is_found_and_repaired(tmp_path, small_chunks, harm):
    exact = list(map(fingerprint, answer(tmp_path / "sound")))
    sound = contents(tmp_path / "sound")
    newest_spare = max(name for name in sound if name.startswith("spare/commits"))
    for i, name in enumerate(sorted(set(sound) - {newest_spare})):
        folder = shutil.copytree(tmp_path / "sound", tmp_path / str(i))
        HARMS[harm](folder / name)
        before = contents(folder)
        assert verify(folder), name
        if name.startswith("spare/") or name.endswith("zarr.json"):  # jswyft needs neither
            assert list(map(fingerprint, answer(folder))) == exact
        else:
            with pytest.raises(CacheError, match=r"damaged.*js\.repair"):
                answer(folder)
        assert contents(folder) == before
        cache = repair(folder)
        assert verify(folder) == []
        assert (cache.points()[2] == 0).any() == ("output0/c" in name)
        assert list(map(fingerprint, answer(cache))) == exact


def test_a_flipped_byte_costs_one_chunk_and_its_rows_come_back_from_their_keys(
    tmp_path, small_chunks
):
    rows = filled(tmp_path, expected=1000)[1]
    flip(max(tmp_path.glob("segments/*/output0/c.0.0"), key=lambda path: path.stat().st_size), 0.1)
    model = Counted()
    again = filled(repair(tmp_path), model.simulator, 1000)[1]
    assert 0 < len(model.calls) <= 2000 // 24
    assert fingerprint(again) == fingerprint(rows)


@pytest.mark.parametrize("lost", ["segments", "commits", "spare"])
def test_a_whole_folder_may_be_lost(tmp_path, lost):
    exact = list(map(fingerprint, answer(tmp_path)))
    shutil.rmtree(tmp_path / lost)
    assert verify(tmp_path)
    assert list(map(fingerprint, answer(repair(tmp_path)))) == exact
    assert verify(tmp_path) == []


@pytest.mark.parametrize("lost", ["commits/000000000002.json", "jswyft.json", "results/c.*"])
def test_results_and_the_marker_may_be_lost_with_their_spares(tmp_path, lost):
    exact = list(map(fingerprint, answer(tmp_path)))
    for path in list(tmp_path.rglob(lost)):
        path.unlink()
    with pytest.raises(CacheError, match="damaged"):
        Cache.open(tmp_path)
    assert list(map(fingerprint, answer(repair(tmp_path)))) == exact
    assert verify(tmp_path) == []


@pytest.mark.parametrize("imported", [False, True])
def test_points_lost_with_their_spares_are_drawn_afresh(tmp_path, imported):
    kept = filled(tmp_path, FAST, 2000, LEFT)[1]
    old = set(tmp_path.rglob("theta"))
    table = WHOLE.draw_matrix(np.random.default_rng(0), 8000)
    if imported:
        add_samples(key(0), tmp_path, PRIOR, WHOLE.columns.unpack(table), table)
    stale, _ = filled(tmp_path, FAST, 8000)
    for path in set(tmp_path.rglob("theta")) - old:
        shutil.rmtree(path)
    rows = filled(repair(tmp_path), FAST, 8000)[1]
    assert set(rows.id[~rows.new]) == set(kept.id)
    np.testing.assert_array_equal(rows.output[:, 0], rows.theta["a"])
    assert_poisson(len(rows), 8000)
    assert_follows(rows.theta["a"], "uniform")
    assert verify(tmp_path) == []
    with pytest.raises(CacheError, match="Open it again"):
        len(stale)


@pytest.mark.parametrize("layer", [0, 1])
def test_a_layer_lost_with_its_spare_is_beyond_repair(tmp_path, layer):
    answer(tmp_path)
    name = [p.name for p in sorted(tmp_path.glob("commits/*")) if b'"layer"' in p.read_bytes()]
    for path in list(tmp_path.rglob(name[layer])):
        flip(path)
    before = contents(tmp_path)
    with pytest.raises(CacheError, match="backup"):
        repair(tmp_path)
    assert contents(tmp_path) == before


def test_repair_changes_no_sound_or_read_only_cache(tmp_path):
    answer(tmp_path)
    before = contents(tmp_path)
    repair(tmp_path)
    assert contents(tmp_path) == before
    flip(next(tmp_path.glob("segments/*/output0/c*")))
    with pytest.raises(CacheError, match="read-only"):
        repair(Cache.open(tmp_path, read_only=True))
    with pytest.raises(InputError, match="in memory"):
        repair(Cache())
