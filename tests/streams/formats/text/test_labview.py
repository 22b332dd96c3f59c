"""Each channel of a LabVIEW measurement file has its own clock."""

import numpy as np
import pytest

from tests.streams.support import read, refusal

X = np.random.default_rng(0).normal(size=(60, 2)).round(4)
NOON = 1_577_880_000


def lvm(columns, steps=(0.25, 0.25), starts=(0, 0), clocks=("12:00:00.5", "12:00:00.5"), marks="\t."):
    """``columns`` says which channels have a column of times: No, One or Multi."""
    multi = columns == "Multi"
    stated = {"Date": ["2020/01/01"] * 2, "Time": clocks, "X0": starts, "Delta_X": steps}
    rows = [["LabVIEW Measurement"], ["X_Columns", columns], ["Date", "2019/05/05"], ["***End_of_Header***"]]
    rows += [[key, a, *[""] * multi, b, ""] for key, (a, b) in stated.items()]
    rows += [["***End_of_Header***"], ["X_Value", "a", *["X_Value"] * multi, "b", "Comment"]]
    for k, (a, b) in enumerate(X):
        t = [start + k * step for start, step in zip(starts, steps, strict=True)]
        rows.append(["" if columns == "No" else t[0], a, *t[1:] * multi, b])
    return "".join(marks[0].join(map(str, row)).replace(".", marks[1]) + "\r\n" for row in rows)


@pytest.mark.parametrize("marks", ["\t.", "\t,", ",.", ";,"])
@pytest.mark.parametrize("columns", ["No", "Multi"])
def test_a_channel_is_read_on_its_own_clock(tmp_path, columns, marks):
    text = lvm(columns, steps=(0.25, 0.5), starts=(0, 3), marks=marks)
    x, t, report = read(tmp_path, text, columns="b", timezone="Europe/Berlin")
    np.testing.assert_array_equal(x, X[:, 1:])
    np.testing.assert_array_equal(report.origin + t, NOON - 3600 + 3.5 + np.arange(60) / 2)
    assert report.utc_offset == 3600
    assert "steps of 0.25 s and 0.5 s" in refusal(tmp_path, text)


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
def test_channels_are_read_together_only_on_one_clock(tmp_path, columns):
    x, t, _ = read(tmp_path, lvm(columns))
    np.testing.assert_array_equal(np.c_[x, t], np.c_[X, np.arange(60) / 4])
    assert "start 2 s apart" in refusal(tmp_path, lvm(columns, starts=(0, 2)), columns="a", inputs="b")
    assert "start 1 s apart" in refusal(tmp_path, lvm(columns, clocks=("12:00:00", "12:00:01")))


def test_a_single_column_of_times_is_the_first_channels(tmp_path):
    assert "--dt 0.5" in refusal(tmp_path, lvm("One", steps=(0.25, 0.5)), columns="b")


def test_columns_of_times_are_compared_to_their_ends(tmp_path):
    assert "'16.0' is not the time of" in refusal(tmp_path, lvm("Multi") + "15.0\t1\t16.0\t2\r\n")
