import os
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import streams
from streams.live import backlog
from tests.streams.live.support import PATIENCE, take
from tests.streams.support import gather, table, write


@pytest.fixture
def pipe(monkeypatch):
    """The writing end of standard input."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", buffering=0) as writer:
        monkeypatch.setattr("sys.stdin", stdin)
        yield writer
        writer.close()
        for thread in threading.enumerate():
            if thread.name == "streams feed":
                thread.join(5)


def test_rows_come_as_they_are_written_and_idle_time_gives_empty_chunks(pipe):
    with streams.open("-") as source:
        chunks = iter(source)
        pipe.write(b"t,x\n0,1.5\n1,2")
        assert take(chunks, 1) == ([1.5], [0])
        assert next(chunks).x.shape == (0, 1)
        pipe.write(b".25\r")
        assert take(chunks, 1) == ([2.25], [1])
        pipe.write(b"\n2,7")
        pipe.close()
        assert take(chunks, 1) == ([7], [2])
        assert (list(chunks), source.report.skipped) == ([], {})


def test_close_from_a_signal_handler_ends_the_wait(pipe):
    source = streams.open("-", dt=1)
    previous = signal.signal(signal.SIGALRM, lambda *_: source.close())
    try:
        chunks = iter(source)
        assert len(next(chunks).t) == 0
        threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGALRM)).start()
        assert all(len(chunk.t) == 0 for chunk in chunks)
    finally:
        signal.signal(signal.SIGALRM, previous)
    with pytest.raises(streams.SourceError, match="closed before any data"):
        _ = source.dim


@pytest.mark.long
def test_a_fast_writer_is_batched_and_held_back(pipe, monkeypatch):
    monkeypatch.setattr(backlog, "CAPACITY", 50_000)
    text, x = table(150_000)
    held_back = threading.Event()  # The buffer sleeps only when it is full.
    monkeypatch.setattr(backlog, "time", SimpleNamespace(sleep=lambda s: (held_back.set(), time.sleep(s))))

    def send():
        with pipe:
            os.write(pipe.fileno(), b"t,x\n")
            for start in range(0, len(text), 4000):
                pipe.write(text[start : start + 4000].encode())

    writer = threading.Thread(target=send)
    writer.start()
    source = streams.open("-")
    chunks = [next(iter(source))]
    assert held_back.wait(PATIENCE) and writer.is_alive()
    chunks += source
    assert gather(chunks)[0][:, 0].tolist() == x.tolist()
    assert len(chunks) < 500


@pytest.mark.parametrize(
    "bad", ["oops", "3,4,5", "2.5,abc", "abc,1", "2.5,inf", '"2.5,1', "\0\0", "9" * 2**21], ids=range(8)
)
@pytest.mark.parametrize("position", [1, 4])
def test_a_malformed_line_is_counted_and_skipped(piped, bad, position):
    lines = ["t,x", "0,5", "1,3", "2,8", "3,1", "4,4", "5,2"]
    lines.insert(position, bad)
    x, t, source = piped("\n".join(lines) + "\n", time="t")
    assert (x, t) == ([5, 3, 8, 1, 4, 2], [0, 1, 2, 3, 4, 5])
    assert sum(source.report.skipped.values()) == 1


def test_malformed_json(piped):
    text = 'x": 9}\n{"t": 0, "x": 1}\n{"t": 1, "x"\n{"t": 2, "x": [1]}\n{"x": 4, "t": 3}\n{"t": 4, "x": 2}\n'
    x, t, source = piped(text, columns="x")
    assert (x, t, source.report.skipped) == ([1, 4, 2], [0, 3, 4], {"malformed": 3})


def test_late_rows_are_dropped_but_a_restarted_clock_is_followed(piped):
    stamps = [*range(10), 7, 10, 0, 1, 2, 3]
    _, t, source = piped("time,x\n" + "".join(f"{s},{k % 3}\n" for k, s in enumerate(stamps)))
    assert t == [*range(11), 30, 31]
    assert (source.report.skipped, source.report.outages) == ({"out of order or sent again": 3}, 1)


def test_resuming_a_feed(piped):
    text, values = table(30)
    *_, source = piped("t,x\n" + table(20)[0])
    assert piped("t,x\n" + text, source.state_dict())[0] == values[20:].tolist()
    with pytest.raises(streams.SourceError, match="--columns"):
        piped("t,y\n" + text, source.state_dict())

    *_, source = piped("x\n1\n5\n", dt=1)
    _, t, source = piped("x\n2\n7\n", source.state_dict(), dt=1)
    assert (t, source.report.rows, source.report.outages) == ([22, 23], 4, 1)


def test_what_a_feed_cannot_do(piped):
    for text, options, words in [
        ("", {}, "no rows"),
        ("x\n1\n5\n", {}, "--dt"),
        ("t,x\n3,1\n2,5\n1,2\n", {}, "newest first"),
        ("t,x\n0,1\n1,5\n2,2\nx,t\n3,3\n", {}, "columns change"),
        ("x\n1\n", {"dt": 1, "reverse": True}, "--reverse"),
    ]:
        with pytest.raises(streams.SourceError, match=words):
            piped(text, **options)


def test_named_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=["t,x\n0,1\n1,5\n"], daemon=True).start()
    assert gather(streams.open(path))[0].tolist() == [[1], [5]]


def test_speed_holds_each_row_until_it_is_due(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    source = streams.open(write(tmp_path, "time_ms,x\n0,1\n2000,5\n2001,3\n9000,2\n"), speed=2)
    arrivals = [(clock[0], len(chunk.t)) for chunk in source]
    np.testing.assert_allclose([at for at, n in arrivals for _ in range(n)], [0, 1, 1, 4.5], atol=0.11)
    assert np.diff([at for at, _ in arrivals]).max() < 0.6


@pytest.mark.parametrize("header", ["t,x", "t,x,y"])
def test_a_feed_that_starts_with_a_missing_value_keeps_the_column(pipe, header):
    more = ",4" * header.count("y")
    with streams.open("-") as source:
        chunks = iter(source)
        pipe.write(f"{header}\n0,NaN{more}\n".encode())
        assert len(next(chunks).t) == 0
        pipe.write(f"1,2.5{more}\n".encode())
        assert take(chunks, 2)[1] == [0, 1]
        assert source.columns == tuple(header.split(",")[1:])
