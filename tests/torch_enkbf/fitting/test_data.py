"""The forms of data that ``fit`` takes."""

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from torch_enkbf.fitting import record

OU = enkbf.models.OrnsteinUhlenbeck()


def source(**forcing):
    return streams.Forced(streams.OrnsteinUhlenbeck(-1.0, duration=300, dt=0.05, chunk_size=1000), **forcing)


@pytest.mark.parametrize("memory", [2**26, 30_000])
def test_a_source_an_iterator_and_arrays_agree(memory, monkeypatch):
    monkeypatch.setattr(record, "_MEMORY", memory)
    chunks = source(cycles={12: 2.0}, inputs={"u": 1.0})
    x, t, u = map(torch.cat, zip(*chunks, strict=True))
    wanted = enkbf.fit(x, t=t, u=u)
    assert wanted.names[2] == "input:u"
    assert len(wanted.steps) == 1
    for data in (chunks, iter(chunks), list(chunks)):
        torch.testing.assert_close(enkbf.fit(data).mean, wanted.mean)


class Changing:
    """A source whose length is another at each reading."""

    def __init__(self, *lengths):
        self.lengths = list(lengths)

    def __iter__(self):
        return iter([np.arange(self.lengths.pop(0), dtype=float)])


def test_every_reading_has_the_rows_of_the_first():
    rows = record.Record(Changing(5, 9, 3), keep=False)
    assert [len(x) for _ in range(2) for x, *_ in rows] == [5, 5]
    with pytest.raises(OSError, match=r"iter\(source\)"):
        list(rows)


def test_a_series_with_dates_gets_the_calendar_year_and_its_filter_goes_on():
    pd = pytest.importorskip("pandas")
    days = streams.Forced(streams.OrnsteinUhlenbeck(-0.4, duration=1999, dt=1), cycles={365.2425: 9.0})
    series = pd.Series(
        next(iter(days)).x[:, 0].numpy(), pd.date_range("2012-01-01", periods=2000), name="air"
    )
    result = enkbf.fit(series[:1500])
    assert (result.time_unit, result.names[2]) == ("day", "cycle:365.2425:cos")
    assert any("yearly" in step for step in result.steps)
    later = result.filter(series[1500:])
    assert (later.time, later.outages) == (1999, 0)


@pytest.mark.parametrize("cycles", ["day", [np.timedelta64(1, "D")], 24])
def test_a_given_period_counts_in_the_unit_of_the_times(cycles):
    x = next(iter(source())).x
    assert enkbf.fit(x, 1, time_unit="h", cycles=cycles, model=OU).names[2] == "cycle:24:cos"


def test_inputs_by_name():
    pd = pytest.importorskip("pandas")
    x, _, u = map(torch.cat, zip(*source(inputs={"heater": 2.0}), strict=True))
    frame = pd.DataFrame({"room": x[:, 0].numpy(), "heater": u[:, 0].numpy()})
    assert enkbf.fit(frame, 0.05, u="heater")["input:heater"].mean == pytest.approx(2, rel=0.3)


@pytest.mark.parametrize("x", [np.ones(500), np.arange(3.0), np.arange(500.0)])
def test_data_that_say_nothing_are_not_settled(x):
    assert enkbf.fit(x, 1).status != "settled"


@pytest.mark.parametrize(
    ("data", "arguments", "cure"),
    [
        ("log.csv", {}, "streams.open"),
        (np.zeros(9), {}, "time step"),
        (np.zeros(0), {"dt": 1}, "no samples"),
        (np.full(9, np.nan), {"dt": 1}, "no row"),
        (np.zeros((2, 900)), {"dt": 1}, "transpose"),
        (np.zeros((9, 2)), {"dt": 1, "model": OU}, "2 columns"),
        (np.zeros(9), {"dt": 1, "model": "modes", "diffusion": 1}, "no diffusion"),
        (np.zeros(9), {"dt": 1, "model": 3}, "torch_enkbf.models"),
        (np.zeros(9), {"dt": 1, "cycle": 3}, "cycle"),
        (streams.SensorNoise(streams.OrnsteinUhlenbeck(duration=None), 0.1), {}, "duration"),
        (streams.OrnsteinUhlenbeck(duration=1, batch=2), {}, "one stream"),
    ],
)
def test_bad_input_names_its_cure(data, arguments, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        enkbf.fit(data, **arguments)


def test_a_live_feed_is_refused(tmp_path):
    (tmp_path / "log.csv").write_text("t,x\n0,1\n1,2\n2,1\n")
    with (
        streams.open(tmp_path / "log.csv", follow=True) as feed,
        pytest.raises(ValueError, match="recording"),
    ):
        enkbf.fit(feed)
