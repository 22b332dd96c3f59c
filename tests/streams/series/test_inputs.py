import io
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streams
from tests.streams.support import refusal, write

TEXT = "t,heater,room,outside\n0,0,4,-3\n1,1,2,-5\n2,,8,-4\n3,1,1,-9\n"
U = [[-3, 0], [-5, 1], [-4, np.nan], [-9, 1]]


def triples(chunks):
    return [np.concatenate(part) for part in zip(*(c for c in chunks if len(c.t)), strict=True)]


@pytest.mark.parametrize("kind", ["text", "parquet", "pipe"])
@pytest.mark.parametrize("inputs", ["outside,heater", ["Outside", 1]])
def test_inputs_come_third_and_a_missing_one_leaves_the_state(tmp_path, monkeypatch, kind, inputs):
    path = write(tmp_path, TEXT)
    if kind == "parquet":
        pq.write_table(pa.csv.read_csv(path), path)
    monkeypatch.setattr("sys.stdin", io.StringIO(TEXT))
    source = streams.open("-" if kind == "pipe" else path, inputs=inputs, chunk_size=3)
    x, t, u = triples(source)
    np.testing.assert_array_equal(x, [[4], [2], [8], [1]])
    np.testing.assert_array_equal(u, U)
    assert t.tolist() == [0, 1, 2, 3]
    assert (source.columns, source.report.inputs) == (("room",), ("outside", "heater"))
    assert source.report.skipped == {"missing value": 1}


@pytest.mark.parametrize(
    ("options", "states", "inputs"),
    [
        ({"transform": "log"}, np.log([4, 2, 8, 1]), U),
        ({"increments": True}, [0, 4, 6, 14, 15], U[:1] + U),
        ({"reverse": True}, [1, 8, 2, 4], U[::-1]),
    ],
)
def test_inputs_keep_their_values_and_their_rows(tmp_path, options, states, inputs):
    x, _, u = triples(streams.open(write(tmp_path, TEXT), inputs="outside,heater", **options))
    np.testing.assert_array_equal(x[:, 0], states)
    np.testing.assert_array_equal(u, inputs)


def test_inputs_resume_and_must_stay_the_same(tmp_path):
    path = write(tmp_path, TEXT)
    source = streams.open(path, columns="room", inputs="outside", chunk_size=1)
    next(iter(source))
    again = streams.open(path, columns="room", inputs="outside")
    again.load_state_dict(source.state_dict())
    assert triples(again)[2].tolist() == [[-5], [-4], [-9]]
    with pytest.raises(streams.SourceError, match="--inputs was"):
        streams.open(path, columns="room").load_state_dict(source.state_dict())
    assert "named twice" in refusal(tmp_path, TEXT, columns="room", inputs="room")


def test_tracks_have_inputs_and_origins_of_their_own(tmp_path):
    text = "id,date,x,u\na,1970-01-02,1.5,7\nb,1970-01-03,2.5,8\na,1970-01-03,0.5,9\n"
    tracks = streams.Tracks(write(tmp_path, text), "id", inputs="u")
    assert {label: u.tolist() for label, (_, _, u) in tracks} == {"a": [[7], [9]], "b": [[8]]}
    assert (tracks.origin("a"), tracks.origin("b")) == (86_400, 2 * 86_400)


JULY = datetime(2024, 7, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("stamp", "options", "origin", "offset"),
    [
        ("2024-07-0{}", {}, JULY, None),
        ("2024-07-01 00:0{}:00", {}, JULY + 60, None),
        ("2024-07-01T00:0{}:00-03:30", {}, JULY + 60 + 12_600, -12_600),
        ("2024-07-01T00:0{}:00Z", {}, JULY + 60, 0),
        ("2024-07-01 00:0{}", {"timezone": "Europe/Berlin"}, JULY + 60 - 7200, 7200),
        ("202{}-07", {}, datetime(2021, 7, 1, tzinfo=UTC).timestamp(), None),
        ("170000000{}500", {}, 1_700_000_001.5, None),
        ("12:0{}:00", {}, None, None),
        ("{}.5", {}, None, None),
    ],
)
def test_the_origin_is_known_before_and_after_reading(tmp_path, stamp, options, origin, offset):
    text = "time,x\n" + "".join(f"{stamp.format(k)},{k * k}.5\n" for k in (1, 2, 3))
    source = streams.open(write(tmp_path, text), **options)
    before = source.report
    assert next(iter(source)).t[0] == (1.5 if stamp == "{}.5" else 0)
    assert (before.origin, before.utc_offset) == (source.report.origin, source.report.utc_offset)
    assert (before.origin, before.utc_offset) == (origin, offset)
