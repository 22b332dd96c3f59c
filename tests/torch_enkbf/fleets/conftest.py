import pytest

from tests.torch_enkbf.fleets import support


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.opened.clear()
