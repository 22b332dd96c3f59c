"""A checkpoint that was made under older rules for reading goes on under those."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streams.formats.containers.hdf5 import Hdf5
from streams.times.stamps import Stamps
from tests.torch_enkbf.data.stores import to_hdf

HOURS = pd.date_range("2020-09-01", periods=300, freq="h", unit="ns")
X = np.random.default_rng(0).normal(size=300)
RUN = ("run", "data", "--checkpoint", "state.pt", "--json", "--no-tensorboard")


def calendar(rows, older):
    pd.DataFrame({"date": HOURS, "month": HOURS.month, "x": X})[:rows].to_csv("data", index=False)
    older.setattr("streams.series.time_column.calendar_fields", lambda *_: set())


def nanoseconds(rows, older):
    pd.DataFrame({"t": np.arange(300) * 10**10, "x": X})[:rows].to_csv("data", index=False)
    describe = Stamps._describe_numbers
    older.setattr(Stamps, "_describe_numbers", lambda self, sample, _: describe(self, sample, "ms"))


def store(rows, older):
    to_hdf(pd.DataFrame({"x": X, "on": X > 1}, HOURS)[:rows], Path("data"), "fixed")
    older.setattr(Hdf5, "_as_before", True)


@pytest.mark.long
@pytest.mark.parametrize("write", [calendar, nanoseconds, store])
def test_it_resumes(cli, write, monkeypatch):
    def reading(result):
        return result.json["source"]["columns"], result.json["source"]["time_unit"]

    with monkeypatch.context() as older:
        older.setattr("streams.series.selection.other_kind", lambda *_: None)
        write(200, older)
        before = cli(*RUN)
        write(300, older)
    resumed = cli(*RUN)
    assert resumed.json["samples"] == 300
    assert reading(resumed) == reading(before) != reading(cli(*RUN[:2], *RUN[4:]))
