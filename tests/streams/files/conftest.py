import pytest


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a small file span many blocks, so that what happens deep in a huge one is cheap to test."""
    monkeypatch.setattr("streams.files.text.PIECE_BYTES", 32768)
    monkeypatch.setattr("streams.files.columnar._BLOCK_CELLS", 10_000)
