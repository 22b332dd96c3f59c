import pytest

from torch_enkbf.methods.auto import ladder


@pytest.fixture
def switch_to_torch(monkeypatch):
    """A function after which, until the test ends, filters sum the ladder by its definition in torch."""

    return lambda: monkeypatch.setattr(ladder, "_add_natively", lambda *_: False)
