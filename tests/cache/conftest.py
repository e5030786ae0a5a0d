import pytest

from jswyft.cache import Cache, files


@pytest.fixture(params=["memory", "disk"])
def empty(request, tmp_path):
    """An empty cache of each kind."""
    return Cache() if request.param == "memory" else Cache.open(tmp_path / "cache")


@pytest.fixture
def small_chunks(monkeypatch):
    """Several chunks to a file and several files to an array, with little data."""
    monkeypatch.setattr(files, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(files, "SHARD_BYTES", 8000)
