import io
import json

import pytest

import streams
from tests.streams.support import gather


@pytest.fixture
def piped(monkeypatch):
    def read(text, state=None, **options):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        source = streams.open("-", **options)
        if state:
            source.load_state_dict(json.loads(json.dumps(state, allow_nan=False)))
        x, t = gather(source)
        return x.ravel().tolist(), t.tolist(), source

    return read
